//! The operations on a split's directories.

use std::sync::Arc;

use super::inode::*;
use super::state::State;
use super::{Held, Workspace, acl};
use crate::cas::Content;
use crate::tree::{Body, Device, FileName, Meta, Timestamp};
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
            NewBody::File { open_for_writing } => Data::File(FileData {
                writers: open_for_writing.into(),
                ..FileData::new(0, Backing::Stored(Content::empty()))
            }),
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

impl Workspace {
    pub(crate) fn lookup(self: &Arc<Self>, dir: Ino, name: &FileName) -> Result<Option<Held>> {
        let mut state = self.lock_loaded(&[dir])?;
        entry(&mut state, dir, name)?.map(|ino| self.hold(&mut state, ino)).transpose()
    }

    /// Up to `limit` entries after a position in the listing.
    pub(crate) fn list(
        self: &Arc<Self>,
        dir: Ino,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, FileName, Held)>> {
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
            .filter_map(|(at, name, ino)| Some((at, name, self.hold(&mut state, ino).ok()?)))
            .collect())
    }

    /// Without a name, the inode lasts only while it is held, unless it is linked.
    pub(crate) fn create(self: &Arc<Self>, dir: Ino, name: Option<&FileName>, new: NewInode) -> Result<Held> {
        self.shared.wait_for_space(0)?;
        let mut state = self.lock_loaded(&[dir])?;
        self.check_writable(&mut state)?;
        name.map_or(Ok(()), |name| check_free(&mut state, dir, name))?;
        let inode = new.into_inode(&state.get(dir)?.meta);
        let (now, ino) = (inode.ctime, state.insert(inode));
        if let Some(name) = name {
            state.set_entry(dir, name, Some(ino))?;
            state.touch_dir(dir, now)?;
        }
        if let Err(error) = self.journal(&mut state) {
            // The caller gets no handle, and so will never close one.
            let _ = state.get(ino)?.file().map(|file| file.writers = 0);
            return Err(error);
        }
        self.hold(&mut state, ino)
    }

    pub(crate) fn link(&self, dir: Ino, name: &FileName, ino: Ino) -> Result<()> {
        let (mut state, now) = (self.lock_loaded(&[dir])?, Timestamp::now());
        self.check_writable(&mut state)?;
        check_free(&mut state, dir, name)?;
        if state.get(ino)?.names >= MAX_LINKS {
            return Err(Error::os(libc::EMLINK));
        }
        state.set_entry(dir, name, Some(ino))?;
        let inode = state.edit(ino)?;
        (inode.ctime, inode.written) = (now, now);
        state.touch_dir(dir, now)?;
        state.enqueue(ino);
        self.journal(&mut state)
    }

    pub(crate) fn remove(&self, dir: Ino, name: &FileName) -> Result<()> {
        let (mut state, now) = (self.lock_loaded(&[dir])?, Timestamp::now());
        self.check_writable(&mut state)?;
        let ino = entry(&mut state, dir, name)?.ok_or_else(|| Error::os(libc::ENOENT))?;
        check_removable(&mut state, ino)?;
        state.set_entry(dir, name, None)?;
        state.edit(ino)?.ctime = now;
        state.touch_dir(dir, now)?;
        self.journal(&mut state).map(|()| self.reap(&mut state, ino))
    }

    /// The kernel has already refused mismatched types, and a move of a directory into itself.
    pub(crate) fn rename(
        &self,
        (from_dir, from): (Ino, &FileName),
        (to_dir, to): (Ino, &FileName),
        how: Rename,
    ) -> Result<()> {
        let (mut state, now) = (self.lock_loaded(&[from_dir, to_dir])?, Timestamp::now());
        self.check_writable(&mut state)?;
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
        state.touch_dir(from_dir, now)?;
        state.touch_dir(to_dir, now)?;
        self.journal(&mut state).map(|()| replaced.into_iter().for_each(|ino| self.reap(&mut state, ino)))
    }
}
