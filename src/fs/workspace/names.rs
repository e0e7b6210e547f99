//! The operations on a split's directories.

use std::sync::Arc;

use super::file::FileData;
use super::ids::Ino;
use super::inode::{Data, DirData, Inode};
use super::space::Space;
use super::table::{Held, Locked, State, Table};
use super::{acl, base};
use crate::base::patience::{Wait, may_wait};
use crate::storage::cas::{Content, Reader};
use crate::storage::tree::{Body, Device, FileName, Meta, Timestamp};
use crate::{Error, Result};

/// As on ext4.
const MAX_LINKS: u32 = 65_000;
const SET_GID: u16 = 0o2000;

pub(crate) enum NewBody {
    File {
        open_for_writing: bool,
    },
    Dir,
    /// A symbolic link or a special file.
    Other(Body),
}

pub(crate) struct NewInode {
    pub(crate) body: NewBody,
    pub(crate) mode: u16,
    pub(crate) umask: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rename {
    Replace,
    NoReplace,
    Exchange,
    /// Leaves a whiteout with this owner and group at the old name, for overlayfs.
    Whiteout(u32, u32),
}

impl NewInode {
    pub(super) fn into_inode(self, parent: &Meta) -> Inode {
        let is_dir = matches!(self.body, NewBody::Dir);
        let mut meta = Meta { uid: self.uid, gid: self.gid, ..Meta::plain(self.mode, Timestamp::now()) };
        if parent.mode & SET_GID != 0 {
            meta.gid = parent.gid;
            meta.mode |= if is_dir { SET_GID } else { 0 };
        }
        if !matches!(self.body, NewBody::Other(Body::Symlink(_))) {
            acl::inherit(&mut meta, parent, is_dir, self.umask);
        }
        let data = match self.body {
            NewBody::File { open_for_writing } => {
                Data::File(FileData { writers: open_for_writing.into(), ..FileData::new(Content::empty()) })
            }
            NewBody::Dir => Data::Dir(DirData::new(None)),
            NewBody::Other(body) => Data::Other(Box::new(body)),
        };
        Inode::new(meta, data)
    }
}

fn entry(state: &mut State, dir: Ino, name: &FileName) -> Result<Option<Ino>> {
    Ok(state.get(dir)?.dir()?.get(name))
}

fn check_free(state: &mut State, dir: Ino, name: &FileName) -> Result<()> {
    match (state.get(dir)?.names, entry(state, dir, name)?) {
        (0, _) => Err(Error::os(libc::ENOENT)),
        (_, Some(_)) => Err(Error::os(libc::EEXIST)),
        _ => Ok(()),
    }
}

fn check_removable(state: &mut State, ino: Ino) -> Result<()> {
    match &state.get(ino)?.data {
        Data::Dir(dir) if !dir.is_empty() => Err(Error::os(libc::ENOTEMPTY)),
        _ => Ok(()),
    }
}

/// Notes that a directory's entries have changed.
fn touch_dir(state: &mut State, dir: Ino, now: Timestamp) -> Result<()> {
    let inode = state.edit(dir)?;
    (inode.meta.mtime, inode.ctime) = (now, now);
    Ok(())
}

pub(crate) struct Names {
    table: Arc<Table>,
    store: Reader,
    space: Arc<Space>,
}

impl Names {
    pub(super) fn new(table: Arc<Table>, store: Reader, space: Arc<Space>) -> Self {
        Self { table, store, space }
    }

    pub(super) fn load(&self, dir: Ino) -> Result<()> {
        self.lock_loaded(&[dir]).map(drop)
    }

    /// Locks the table with these directories loaded. The store is read with the lock released.
    fn lock_loaded(&self, dirs: &[Ino]) -> Result<Locked<'_>> {
        loop {
            let mut state = self.table.lock();
            let mut unloaded = None;
            for ino in dirs {
                unloaded = unloaded.or(state.get(*ino)?.dir()?.unloaded.map(|dir| (*ino, dir)));
            }
            let Some((ino, dir)) = unloaded else { return Ok(state) };
            drop(state);
            // Even from the cache, a large directory takes a while.
            may_wait(Wait::Disk)?;
            let fetched = base::fetch(&self.store, &dir)?;
            let mut state = self.table.lock();
            base::load(&mut state, ino, &fetched)?;
            self.table.journal(&mut state)?;
        }
    }

    pub(crate) fn lookup(&self, dir: Ino, name: &FileName) -> Result<Option<Held>> {
        let mut state = self.lock_loaded(&[dir])?;
        entry(&mut state, dir, name)?.map(|ino| self.table.hold(&mut state, ino)).transpose()
    }

    /// Up to `limit` entries after a position in the listing.
    pub(crate) fn list(&self, dir: Ino, after: u64, limit: usize) -> Result<Vec<(u64, FileName, Held)>> {
        let mut state = self.lock_loaded(&[dir])?;
        let entries: Vec<_> = state
            .get(dir)?
            .dir()?
            .after(after)
            .take(limit)
            .map(|(at, name, ino)| (at, name.clone(), ino))
            .collect();
        Ok(entries
            .into_iter()
            .filter_map(|(at, name, ino)| Some((at, name, self.table.hold(&mut state, ino).ok()?)))
            .collect())
    }

    /// Without a name, the inode lasts only while it is held, unless it is linked.
    pub(crate) fn create(&self, dir: Ino, name: Option<&FileName>, new: NewInode) -> Result<Held> {
        self.space.wait_for(0)?;
        let mut state = self.lock_loaded(&[dir])?;
        self.table.check_writable(&mut state)?;
        name.map_or(Ok(()), |name| check_free(&mut state, dir, name))?;
        let inode = new.into_inode(&state.get(dir)?.meta);
        let (now, ino) = (inode.ctime, state.insert(inode));
        if let Some(name) = name {
            state.set_entry(dir, name, Some(ino))?;
            touch_dir(&mut state, dir, now)?;
        }
        if let Err(error) = self.table.journal(&mut state) {
            // The caller gets no handle, and so will never close one.
            let _ = state.get(ino)?.file().map(|file| file.writers = 0);
            return Err(error);
        }
        self.table.hold(&mut state, ino)
    }

    /// Gives an inode of this split another name.
    pub(crate) fn link(&self, dir: Ino, name: &FileName, ino: Ino) -> Result<()> {
        let (mut state, now) = (self.lock_loaded(&[dir])?, Timestamp::now());
        self.table.check_writable(&mut state)?;
        check_free(&mut state, dir, name)?;
        if state.get(ino)?.names >= MAX_LINKS {
            return Err(Error::os(libc::EMLINK));
        }
        state.set_entry(dir, name, Some(ino))?;
        let inode = state.edit(ino)?;
        (inode.ctime, inode.written) = (now, now);
        touch_dir(&mut state, dir, now)?;
        state.offer_for_upload(ino);
        self.table.journal(&mut state)
    }

    /// Both `unlink` and `rmdir`.
    pub(crate) fn remove(&self, dir: Ino, name: &FileName) -> Result<()> {
        let (mut state, now) = (self.lock_loaded(&[dir])?, Timestamp::now());
        self.table.check_writable(&mut state)?;
        let ino = entry(&mut state, dir, name)?.ok_or_else(|| Error::os(libc::ENOENT))?;
        check_removable(&mut state, ino)?;
        state.set_entry(dir, name, None)?;
        state.edit(ino)?.ctime = now;
        touch_dir(&mut state, dir, now)?;
        state.reap(ino);
        self.table.journal(&mut state)
    }

    /// The kernel has already refused mismatched types, and a move of a directory into itself.
    pub(crate) fn rename(
        &self,
        (from_dir, from): (Ino, &FileName),
        (to_dir, to): (Ino, &FileName),
        how: Rename,
    ) -> Result<()> {
        let (mut state, now) = (self.lock_loaded(&[from_dir, to_dir])?, Timestamp::now());
        self.table.check_writable(&mut state)?;
        let moved = entry(&mut state, from_dir, from)?.ok_or_else(|| Error::os(libc::ENOENT))?;
        let replaced = entry(&mut state, to_dir, to)?;
        let left_behind = match (how, replaced) {
            (Rename::Exchange, None) => return Err(Error::os(libc::ENOENT)),
            (Rename::NoReplace, _) | (_, None) => check_free(&mut state, to_dir, to).map(|()| None)?,
            (_, Some(replaced)) if replaced == moved => return Ok(()),
            (Rename::Exchange, _) => replaced,
            (_, Some(replaced)) => check_removable(&mut state, replaced).map(|()| None)?,
        };
        let left_behind = left_behind.or_else(|| {
            let Rename::Whiteout(uid, gid) = how else { return None };
            let body = Box::new(Body::CharDevice(Device { major: 0, minor: 0 }));
            Some(state.insert(Inode::new(Meta { uid, gid, ..Meta::plain(0, now) }, Data::Other(body))))
        });
        state.set_entry(to_dir, to, Some(moved))?;
        state.set_entry(from_dir, from, left_behind)?;
        for ino in [moved].into_iter().chain(replaced) {
            let inode = state.edit(ino)?;
            inode.ctime = now;
            if ino == moved || how == Rename::Exchange {
                inode.written = now;
            }
        }
        touch_dir(&mut state, from_dir, now)?;
        touch_dir(&mut state, to_dir, now)?;
        replaced.into_iter().for_each(|ino| state.reap(ino));
        self.table.journal(&mut state)
    }
}
