//! Modes, owners, times and extended attributes in a split.

use std::os::unix::fs::MetadataExt;

use super::inode::*;
use super::{Workspace, acl};
use crate::cas::Content;
use crate::tree::{Body, MAX_XATTR_BYTES, Meta, Timestamp, Xattrs, xattr_bytes};
use crate::{Error, Result};

const CAPABILITY: &[u8] = b"security.capability";
const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// An inode as `stat` shows it.
pub(crate) struct Status {
    pub(crate) shape: Shape,
    /// Without the xattrs.
    pub(crate) meta: Meta,
    pub(crate) atime: Timestamp,
    pub(crate) ctime: Timestamp,
    pub(crate) links: u32,
    pub(crate) owner_from_base: bool,
}

pub(crate) enum Shape {
    File { size: u64, blocks: u64 },
    Dir,
    Other(Body),
}

#[derive(Default)]
pub(crate) struct AttributeChanges {
    pub(crate) mode: Option<u16>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) size: Option<u64>,
    pub(crate) atime: Option<Timestamp>,
    pub(crate) mtime: Option<Timestamp>,
    pub(crate) clear_set_id: bool,
}

/// Tells whether the caller is root or belongs to a group.
pub(crate) type InGroup<'a> = &'a dyn Fn(u32) -> bool;

/// Drops what a change of content or owner must not leave in force. Tells whether there was any.
pub(super) fn drop_privileges(meta: &mut Meta, clear_set_id: bool, in_group: InGroup<'_>) -> bool {
    let before = meta.mode;
    if clear_set_id {
        // Without group execute, the set-gid bit grants nothing, and a member may keep it.
        let harmless = meta.mode & SET_GID == 0 || (meta.mode & GROUP_EXECUTE == 0 && in_group(meta.gid));
        meta.mode &= !(SET_UID | if harmless { 0 } else { SET_GID });
    }
    meta.xattrs.remove(CAPABILITY).is_some() || meta.mode != before
}

impl Workspace {
    pub(crate) fn status(&self, ino: Ino) -> Result<Status> {
        let mut state = self.state.lock();
        let inode = state.get(ino)?;
        let (shape, links) = match &inode.data {
            Data::File(file) => (Shape::File { size: file.size, blocks: self.blocks(file) }, inode.names),
            Data::Dir(_) if inode.names == 0 => (Shape::Dir, 0),
            Data::Dir(dir) => (Shape::Dir, u32::try_from(dir.subdirs + 2).unwrap_or(1)),
            Data::Other(body) => (Shape::Other((**body).clone()), inode.names),
        };
        let meta = Meta { xattrs: Xattrs::new(), ..inode.meta };
        Ok(Status {
            shape,
            meta,
            atime: inode.atime,
            ctime: inode.ctime,
            links,
            owner_from_base: inode.owner_from_base,
        })
    }

    fn blocks(&self, file: &FileData) -> u64 {
        let metadata = match (file.backing, &file.open) {
            (Backing::Stored(content) | Backing::Borrowed(content), _) => return content.blocks(),
            (Backing::Staged(_), Some(open)) => open.metadata(),
            (Backing::Staged(id), None) => self.staging_path(id).metadata(),
        };
        metadata.map_or(file.size.div_ceil(512), |metadata| metadata.blocks())
    }

    /// What a file is in the store, if it is whole there.
    pub(crate) fn content(&self, ino: Ino) -> Option<Content> {
        self.state.lock().get(ino).and_then(Inode::file).ok()?.content()
    }

    pub(crate) fn change(&self, ino: Ino, changes: &AttributeChanges, in_group: InGroup<'_>) -> Result<()> {
        let mut state = match changes.size {
            Some(size) => self.truncate(ino, size)?,
            None => self.lock_to_change(ino)?,
        };
        let (inode, now) = (state.edit(ino)?, Timestamp::now());
        let new_owner = changes.uid.is_some() || changes.gid.is_some();
        if !inode.is_dir() && (new_owner || changes.size.is_some() || changes.clear_set_id) {
            drop_privileges(&mut inode.meta, changes.clear_set_id, in_group);
        }
        changes.mode.inspect(|mode| acl::set_mode(&mut inode.meta, *mode));
        if new_owner && std::mem::take(&mut inode.owner_from_base) {
            // The half that is not being set stays as it was shown.
            (inode.meta.uid, inode.meta.gid) =
                self.shared.shown_owner.unwrap_or((inode.meta.uid, inode.meta.gid));
        }
        inode.meta.uid = changes.uid.unwrap_or(inode.meta.uid);
        inode.meta.gid = changes.gid.unwrap_or(inode.meta.gid);
        inode.atime = changes.atime.unwrap_or(inode.atime);
        inode.meta.mtime = changes.mtime.or(changes.size.map(|_| now)).unwrap_or(inode.meta.mtime);
        inode.ctime = now;
        if let Ok(file) = inode.file() {
            file.times_pending = false;
        }
        self.journal(&mut state)
    }

    pub(crate) fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.state.lock().get(ino)?.meta.xattrs.get(name).cloned())
    }

    pub(crate) fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        Ok(self.state.lock().get(ino)?.meta.xattrs.keys().cloned().collect())
    }

    /// `None` removes it. `flags` are those of `setxattr(2)`.
    pub(crate) fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        flags: i32,
        in_group: InGroup<'_>,
    ) -> Result<()> {
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        let namespace =
            [&b"user."[..], b"trusted.", b"security."].into_iter().find(|prefix| name.starts_with(prefix));
        let mut state = self.lock_to_change(ino)?;
        let mut meta = state.get(ino)?.meta.clone();
        match (value, meta.xattrs.contains_key(name)) {
            _ if namespace.is_none() && !is_acl => return Err(Error::os(libc::EOPNOTSUPP)),
            _ if namespace == Some(name) => return Err(Error::os(libc::EINVAL)),
            (Some(acl), _) if name == acl::ACCESS => {
                acl::set_access(&mut meta, acl)?;
                if meta.mode & SET_GID != 0 && !in_group(meta.gid) {
                    meta.mode &= !SET_GID;
                }
            }
            (None, false) if !is_acl => return Err(Error::os(libc::ENODATA)),
            (Some(_), false) if flags & libc::XATTR_REPLACE != 0 => return Err(Error::os(libc::ENODATA)),
            (Some(_), true) if flags & libc::XATTR_CREATE != 0 => return Err(Error::os(libc::EEXIST)),
            (Some(value), _) => drop(meta.xattrs.insert(name.into(), value.into())),
            (None, _) => drop(meta.xattrs.remove(name)),
        }
        // The second bound is the most that `listxattr` can return.
        if xattr_bytes(&meta.xattrs) > MAX_XATTR_BYTES
            || meta.xattrs.keys().map(|name| name.len() + 1).sum::<usize>() > 64 << 10
        {
            return Err(Error::os(libc::ENOSPC));
        }
        let inode = state.edit(ino)?;
        (inode.meta, inode.ctime) = (meta, Timestamp::now());
        self.journal(&mut state)
    }
}
