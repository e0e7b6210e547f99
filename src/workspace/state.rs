//! The tree of one split in memory, and what of it the journal has not heard yet.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use rocksdb::WriteBatch;
use serde::{Deserialize, Serialize};

use super::inode::*;
use super::journal::{Journal, Key};
use crate::cas::{IndexId, WriterId};
use crate::diamond::split::{Attempt, Contents};
use crate::tree::{FileName, Timestamp, TreePath};
use crate::{Error, Result};

/// A file that was fetched back to be changed waits this long before it is uploaded again.
const REOPENED_DELAY: Duration = Duration::from_secs(60);

/// What the journal keeps of a split besides its tree.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) attempt: Attempt,
    /// Every writer that has uploaded for it, and so may have a pin.
    pub(super) writers: Vec<WriterId>,
    pub(super) hints: BTreeSet<IndexId>,
    /// Set before the split is marked done. It may have been, so the split never changes again.
    pub(super) sealed_as: Option<Contents>,
}

#[derive(Clone, Copy, PartialEq)]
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
    /// Files to upload, each with the time from which it is due.
    pub(super) queue: VecDeque<(Ino, Instant)>,
    /// Staging files to delete once the journal is synced.
    pub(super) trash: Vec<StagingId>,
    unjournaled: Vec<Key>,
    /// Whether the last write to the journal failed.
    pub(super) behind: bool,
}

impl State {
    pub(super) fn new(header: Header) -> Self {
        let mode = if header.sealed_as.is_some() { Mode::Frozen } else { Mode::Writable };
        let (inodes, queue, trash, unjournaled) = Default::default();
        Self { header, mode, inodes, last_number: 0, queue, trash, unjournaled, behind: false }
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

    pub(super) fn insert(&mut self, inode: Inode) -> Ino {
        let ino = Ino(self.next_number());
        self.inodes.insert(ino, inode);
        self.unjournaled.push(Key::Inode(ino));
        ino
    }

    /// Adds an entry to the tree in memory alone.
    pub(super) fn attach(&mut self, dir: Ino, name: &FileName, ino: Ino) -> Result<()> {
        let child = self.get(ino)?;
        child.names += 1;
        let is_dir = if let Data::Dir(child) = &mut child.data {
            child.parent = dir;
            true
        } else {
            false
        };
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

    /// Notes that a directory's entries have changed.
    pub(super) fn touch_dir(&mut self, dir: Ino, now: Timestamp) -> Result<()> {
        let inode = self.edit(dir)?;
        (inode.meta.mtime, inode.ctime) = (now, now);
        Ok(())
    }

    /// Queues a file for upload if it is closed, has a name, and is not safe in the store.
    pub(super) fn enqueue(&mut self, ino: Ino) {
        if let Some(Inode { names: 1.., data: Data::File(file), .. }) = self.inodes.get(&ino)
            && file.writers == 0
            && !matches!(file.backing, Backing::Stored(_))
        {
            self.queue.push_back((
                ino,
                Instant::now() + if file.reopened { REOPENED_DELAY } else { Duration::ZERO },
            ));
        }
    }

    /// Writes what has changed as one batch. After a failure it all stays to be written.
    pub(super) fn write_to(&mut self, journal: &Journal) -> Result<()> {
        if self.unjournaled.is_empty() || self.mode == Mode::Retired {
            self.unjournaled.clear();
            return Ok(());
        }
        let mut batch = WriteBatch::default();
        for key in &self.unjournaled {
            let value = match key {
                Key::Header => {
                    Some(serde_json::to_vec(&self.header).map_err(|cause| Error::other(cause.to_string()))?)
                }
                Key::Inode(ino) => self.inodes.get(ino).filter(|inode| inode.names > 0).map(Inode::encode),
                Key::Entry(dir, name) => match self.inodes.get(dir) {
                    Some(Inode { data: Data::Dir(dir), .. }) => {
                        dir.get(name).map(|ino| ino.to_bytes().into())
                    }
                    _ => None,
                },
            };
            let key = key.encode(self.header.attempt.id);
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        self.behind = true;
        journal.write(batch)?;
        self.behind = false;
        self.unjournaled.clear();
        self.unjournaled.shrink_to(16);
        Ok(())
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
}
