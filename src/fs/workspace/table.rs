//! The inodes of one split in memory, the lock around them, and what of them the journal has not heard yet.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::fs::{File, Metadata};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rocksdb::WriteBatch;
use serde::{Deserialize, Serialize};

use super::file::{FileData, Staged};
use super::ids::{Ino, StagingId};
use super::inode::{Data, Inode};
use super::journal::{Journal, Key};
use super::staging::{Spent, Staging};
use crate::base::id::Token;
use crate::facets::diamond::split::{Attempt, Contents};
use crate::storage::cas::{Content, Digest, IndexId, WriterId};
use crate::storage::tree::{FileName, TreePath};
use crate::{Error, Result};

/// What the journal keeps of a split besides its tree.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) attempt: Attempt,
    /// Every writer that has uploaded for it, and so may have a pin.
    pub(super) writers: Vec<WriterId>,
    pub(super) hints: BTreeSet<IndexId>,
    /// Set before the split is marked done. It may have been, so the split never changes again.
    pub(super) sealed_as: Option<Contents>,
    /// The user and group that started it, unless that was root or the mount's owner.
    #[serde(default)]
    pub(super) guest: Option<(u32, u32)>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Mode {
    Writable,
    /// A seal is under way, or the split missed its commit.
    Frozen,
    /// Sealed or discarded, and gone from the journal.
    Retired,
}

pub(super) struct State {
    pub(super) header: Header,
    pub(super) mode: Mode,
    pub(super) inodes: HashMap<Ino, Inode>,
    /// The last inode number or staging id that was given out.
    pub(super) last_number: u64,
    /// Files that may have something to upload, until the uploader takes note.
    offered: Vec<Ino>,
    /// Staging files to give up once the journal has heard that nothing uses them.
    unused: Vec<(Box<Staged>, Option<Digest>)>,
    unjournaled: Vec<Key>,
    /// Whether the last write to the journal failed.
    behind: bool,
}

impl State {
    pub(super) fn new(header: Header) -> Self {
        let mode = if header.sealed_as.is_some() { Mode::Frozen } else { Mode::Writable };
        let (inodes, offered, unused, unjournaled) = Default::default();
        Self { header, mode, inodes, last_number: 0, offered, unused, unjournaled, behind: false }
    }

    /// Stops changes, and returns the mode before. A retired split stays retired.
    pub(super) fn freeze(&mut self) -> Mode {
        let before = self.mode;
        if before == Mode::Writable {
            self.mode = Mode::Frozen;
        }
        before
    }

    pub(super) fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub(super) fn get(&mut self, ino: Ino) -> Result<&mut Inode> {
        self.inodes.get_mut(&ino).ok_or_else(|| Error::os(libc::ESTALE))
    }

    pub(super) fn file(&mut self, ino: Ino) -> Result<&mut FileData> {
        self.get(ino)?.file()
    }

    pub(super) fn staged(&mut self, ino: Ino) -> Option<&mut Staged> {
        self.file(ino).ok()?.staged.as_deref_mut()
    }

    /// The file, if it is one that a seal would take.
    pub(super) fn named_file(&self, ino: Ino) -> Option<&FileData> {
        self.inodes.get(&ino)?.as_named_file()
    }

    pub(super) fn named_files(&self) -> impl Iterator<Item = (Ino, &FileData)> {
        self.inodes.iter().filter_map(|(ino, inode)| Some((*ino, inode.as_named_file()?)))
    }

    /// The inode, marked to be journaled.
    pub(super) fn edit(&mut self, ino: Ino) -> Result<&mut Inode> {
        if !self.unjournaled.iter().rev().take(4).any(|key| matches!(key, Key::Inode(known) if *known == ino))
        {
            self.unjournaled.push(Key::Inode(ino));
        }
        self.get(ino)
    }

    pub(super) fn edit_header(&mut self) -> &mut Header {
        self.unjournaled.push(Key::Header);
        &mut self.header
    }

    /// Marks a file's changed patches to be journaled.
    pub(super) fn note_patches(&mut self, ino: Ino) -> Result<()> {
        let changed = self.file(ino)?.staged.as_mut().map(|staged| staged.patches.take_changed());
        changed.into_iter().flatten().for_each(|start| self.note_patch(ino, start));
        Ok(())
    }

    pub(super) fn note_patch(&mut self, ino: Ino, start: u64) {
        self.unjournaled.push(Key::Patch(ino, start));
    }

    /// Makes a file be `content` and nothing else. Its staging file is deleted, or cached under a digest.
    pub(super) fn set_content(&mut self, ino: Ino, content: Content, cache_as: Option<Digest>) -> Result<()> {
        let file = self.edit(ino)?.file()?;
        let next = FileData { writers: file.writers, version: file.version, ..FileData::new(content) };
        if let Some(staged) = std::mem::replace(file, next).staged {
            self.give_up(ino, staged, cache_as);
        }
        Ok(())
    }

    fn give_up(&mut self, ino: Ino, mut staged: Box<Staged>, cache_as: Option<Digest>) {
        staged.patches.cut(0);
        staged.patches.take_changed().into_iter().for_each(|start| self.note_patch(ino, start));
        self.unused.push((staged, cache_as));
    }

    pub(super) fn insert(&mut self, inode: Inode) -> Ino {
        let ino = Ino(self.next_number());
        self.inodes.insert(ino, inode);
        self.unjournaled.push(Key::Inode(ino));
        ino
    }

    /// Frees an inode that has neither a name nor a holder.
    pub(super) fn reap(&mut self, ino: Ino) {
        if let Entry::Occupied(inode) = self.inodes.entry(ino)
            && inode.get().names + inode.get().holds == 0
            && let Data::File(FileData { staged: Some(staged), .. }) = inode.remove().data
        {
            self.give_up(ino, staged, None);
        }
    }

    /// Adds an entry to the tree in memory alone.
    pub(super) fn attach(&mut self, dir: Ino, name: &FileName, ino: Ino) -> Result<()> {
        let child = self.get(ino)?;
        child.names += 1;
        let is_dir = child.is_dir();
        let parent = self.get(dir)?.dir()?;
        parent.subdirs += u64::from(is_dir);
        parent.set(name, Some(ino));
        Ok(())
    }

    /// Makes `name` in `dir` stand for `ino`, or for nothing. What it stood for loses a name.
    pub(super) fn set_entry(&mut self, dir: Ino, name: &FileName, ino: Option<Ino>) -> Result<()> {
        if let Some(old) = self.get(dir)?.dir()?.get(name) {
            let child = self.edit(old)?;
            child.names -= 1;
            let was_dir = child.is_dir();
            let parent = self.get(dir)?.dir()?;
            parent.subdirs -= u64::from(was_dir);
            parent.set(name, None);
        }
        self.unjournaled.push(Key::Entry(dir, name.clone()));
        ino.map_or(Ok(()), |ino| self.attach(dir, name, ino))
    }

    pub(super) fn offer_for_upload(&mut self, ino: Ino) {
        if self.mode != Mode::Retired {
            self.offered.push(ino);
        }
    }

    pub(super) fn take_offered(&mut self) -> Vec<Ino> {
        std::mem::take(&mut self.offered)
    }

    /// Writes what has changed as one batch. After a failure it all stays to be written.
    pub(super) fn write_to(&mut self, journal: &Journal) -> Result<()> {
        if self.unjournaled.is_empty() || self.mode == Mode::Retired {
            self.unjournaled.clear();
            return Ok(());
        }
        let mut batch = WriteBatch::default();
        for key in &self.unjournaled {
            match self.value_of(key)? {
                Some(value) => batch.put(key.encode(self.header.attempt.id), value),
                None => batch.delete(key.encode(self.header.attempt.id)),
            }
        }
        self.behind = true;
        journal.write(batch)?;
        self.behind = false;
        self.unjournaled.clear();
        self.unjournaled.shrink_to(16);
        Ok(())
    }

    fn value_of(&self, key: &Key) -> Result<Option<Vec<u8>>> {
        let data = |ino| self.inodes.get(ino).map(|inode| &inode.data);
        Ok(match key {
            Key::Header => {
                Some(serde_json::to_vec(&self.header).map_err(|cause| Error::other(cause.to_string()))?)
            }
            Key::Inode(ino) => self.inodes.get(ino).filter(|inode| inode.names > 0).map(Inode::encode),
            Key::Entry(dir, name) => match data(dir) {
                Some(Data::Dir(dir)) => dir.get(name).map(|ino| ino.to_bytes().into()),
                _ => None,
            },
            Key::Patch(ino, start) => match data(ino) {
                Some(Data::File(FileData { staged: Some(staged), .. })) => {
                    staged.patches.get(*start).map(|patch| patch.encode())
                }
                _ => None,
            },
        })
    }

    /// One path of an inode, found by search, for a message.
    pub(super) fn path_of(&self, ino: Ino) -> TreePath {
        let named_in = |ino: Ino| {
            self.inodes.iter().find_map(|(parent, inode)| {
                let Data::Dir(dir) = &inode.data else { return None };
                dir.after(0).find(|(_, _, child)| *child == ino).map(|(_, name, _)| (*parent, name))
            })
        };
        let names: Vec<_> = std::iter::successors(named_in(ino), |(parent, _)| named_in(*parent)).collect();
        names.iter().rev().fold(TreePath::default(), |path, (_, name)| path.join(name))
    }

    pub(super) fn lost_writes(&self, ino: Ino) -> Error {
        Error::corrupt(format!("writes to {} were lost", self.path_of(ino)))
    }
}

pub(super) struct Table {
    split: Token,
    state: Mutex<State>,
    /// Signalled when a file loses its last writer.
    pub(super) closed: Condvar,
    journal: Arc<Journal>,
    staging: Arc<Staging>,
}

pub(super) type Locked<'a> = MutexGuard<'a, State>;

/// Keeps an inode alive after its last name is gone.
pub(crate) struct Held {
    table: Arc<Table>,
    pub(crate) ino: Ino,
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut state = self.table.lock();
        let Ok(inode) = state.get(self.ino) else { return };
        inode.holds -= 1;
        if inode.names + inode.holds == 0 {
            state.reap(self.ino);
            // If this fails, it stays to be written.
            let _ = self.table.journal(&mut state);
        }
    }
}

impl Table {
    pub(super) fn new(state: State, journal: Arc<Journal>, staging: Arc<Staging>) -> Arc<Self> {
        let split = state.header.attempt.id;
        Arc::new(Self { split, state: Mutex::new(state), closed: Condvar::new(), journal, staging })
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        self.state.lock()
    }

    /// Locks it to change one inode. A file with no name is no part of a seal, and stays writable.
    pub(super) fn lock_to_change(&self, ino: Ino) -> Result<Locked<'_>> {
        let mut state = self.lock();
        if state.get(ino)?.names > 0 {
            self.check_writable(&mut state)?;
        }
        Ok(state)
    }

    pub(super) fn check_writable(&self, state: &mut State) -> Result<()> {
        match state.mode {
            // While the journal is failing, no further change may get ahead of it.
            Mode::Writable if state.behind => self.journal(state),
            Mode::Writable => Ok(()),
            Mode::Frozen | Mode::Retired => Err(Error::os(libc::EROFS)),
        }
    }

    pub(super) fn hold(self: &Arc<Self>, state: &mut State, ino: Ino) -> Result<Held> {
        state.get(ino)?.holds += 1;
        Ok(Held { table: self.clone(), ino })
    }

    /// Tells the journal what has changed, and gives up the staging files that this leaves unused.
    pub(super) fn journal(&self, state: &mut State) -> Result<()> {
        state.write_to(&self.journal)?;
        // Deleting the files of a whole upload here would hold up every request to the split.
        let (mut spent, are_many) = (Vec::new(), state.unused.len() > 1);
        for (staged, cache_as) in state.unused.drain(..) {
            let file = (self.split, staged.id);
            // If a power loss undoes the change, what was synced must come back.
            if state.mode != Mode::Retired && (staged.synced || cache_as.is_some() || are_many) {
                spent.push(Spent { file, cache_as });
            } else {
                self.staging.delete(file);
            }
        }
        if !spent.is_empty() {
            self.staging.throw_away(spent);
        }
        Ok(())
    }

    pub(super) fn sync_journal(&self) -> Result<()> {
        self.journal.sync()
    }

    pub(super) fn empty_trash(&self) -> Result<()> {
        self.staging.empty_trash()
    }

    pub(super) fn create_staging(&self, id: StagingId) -> Result<Arc<File>> {
        self.staging.create((self.split, id))
    }

    /// Call it with the table locked.
    pub(super) fn descriptor(&self, id: StagingId) -> Result<Arc<File>> {
        self.staging.descriptor((self.split, id))
    }

    pub(super) fn metadata(&self, id: StagingId) -> std::io::Result<Metadata> {
        self.staging.metadata((self.split, id))
    }

    pub(super) fn staging_path(&self, id: StagingId) -> PathBuf {
        self.staging.path((self.split, id))
    }

    pub(super) fn sync_staging_names(&self) -> Result<()> {
        self.staging.sync_names(self.split)
    }

    /// Takes a retired split out of the journal, with its staging files. Those of files that are open and
    /// have no name go when they are closed.
    pub(super) fn erase(&self) -> Result<()> {
        self.journal.remove_split(self.split)?;
        let state = self.lock();
        let unnamed = state.inodes.values().filter(|inode| inode.names == 0);
        let still_used: Vec<_> = unnamed.filter_map(Inode::staging_id).collect();
        let last_number = state.last_number;
        drop(state);
        self.staging.sweep(self.split, |id| id.0 > last_number || still_used.contains(&id));
        Ok(())
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // The directory may have outlasted the seal, for files that were open then.
        if self.state.get_mut().mode == Mode::Retired {
            self.staging.sweep(self.split, |_| true);
        }
    }
}
