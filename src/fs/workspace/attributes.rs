//! Modes, owners, times and extended attributes in a split.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use super::acl;
use super::file::FileData;
use super::ids::Ino;
use super::inode::{Data, Inode, Owner};
use super::table::Table;
use crate::storage::tree::{Body, MAX_XATTR_BYTES, Meta, Timestamp, Xattrs, xattr_bytes};
use crate::{Error, Result};

pub(super) const CAPABILITY: &[u8] = b"security.capability";
const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// An inode as `stat` shows it.
pub(crate) struct Status {
    pub(crate) shape: Shape,
    /// Without the xattrs, and with the owner that is shown.
    pub(crate) meta: Meta,
    pub(crate) atime: Timestamp,
    pub(crate) ctime: Timestamp,
    pub(crate) links: u32,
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
    pub(crate) atime: Option<Timestamp>,
    pub(crate) mtime: Option<Timestamp>,
    pub(crate) clear_set_id: bool,
}

/// Tells whether the caller is root or belongs to a group.
pub(crate) type InGroup<'a> = &'a dyn Fn(u32) -> bool;

/// A change of content or owner must not leave them in force. Tells whether there were any.
pub(super) fn drop_capabilities(meta: &mut Meta) -> bool {
    meta.xattrs.remove(CAPABILITY).is_some()
}

fn mode_without_set_id(meta: &Meta, in_group: InGroup<'_>) -> u16 {
    // Without group execute, the set-gid bit grants nothing, and a member may keep it.
    let harmless = meta.mode & SET_GID == 0 || (meta.mode & GROUP_EXECUTE == 0 && in_group(meta.gid));
    meta.mode & !(SET_UID | if harmless { 0 } else { SET_GID })
}

pub(crate) struct Attributes {
    table: Arc<Table>,
    /// Who is shown for [`Owner::Base`], unless that is the recorded owner, and who for [`Owner::Lent`].
    mount_owner: Option<(u32, u32)>,
    guest: Option<(u32, u32)>,
}

impl Attributes {
    pub(super) fn new(table: Arc<Table>, mount_owner: Option<(u32, u32)>, guest: Option<(u32, u32)>) -> Self {
        Self { table, mount_owner, guest }
    }

    fn shown_owner(&self, inode: &Inode) -> (u32, u32) {
        let instead = match inode.owner {
            Owner::Own => None,
            Owner::Base => self.mount_owner,
            Owner::Lent => self.guest,
        };
        instead.unwrap_or((inode.meta.uid, inode.meta.gid))
    }

    pub(crate) fn status(&self, ino: Ino) -> Result<Status> {
        let mut state = self.table.lock();
        let inode = state.get(ino)?;
        let (shape, links) = match &inode.data {
            Data::File(file) => (Shape::File { size: file.size, blocks: self.blocks(file) }, inode.names),
            Data::Dir(_) if inode.names == 0 => (Shape::Dir, 0),
            Data::Dir(dir) => (Shape::Dir, u32::try_from(dir.subdirs + 2).unwrap_or(1)),
            Data::Other(body) => (Shape::Other((**body).clone()), inode.names),
        };
        let (uid, gid) = self.shown_owner(inode);
        let meta = Meta { uid, gid, xattrs: Xattrs::new(), ..inode.meta };
        Ok(Status { shape, meta, atime: inode.atime, ctime: inode.ctime, links })
    }

    fn blocks(&self, file: &FileData) -> u64 {
        let stored = file.stored.blocks().min(file.bytes_from_store().div_ceil(4096) * 8);
        let staged = file.staged.as_ref().map_or(0, |staged| {
            self.table.metadata(staged.id).map_or(file.size.div_ceil(512), |metadata| metadata.blocks())
        });
        // So that nothing takes a file with lost writes for one hole, and skips it.
        (stored + staged).max((!file.lost.is_empty()).into())
    }

    /// For a change of content by someone who may not keep them. Tells whether there were any to drop.
    pub(crate) fn drop_set_id(&self, ino: Ino, in_group: InGroup<'_>) -> Result<bool> {
        let mut state = self.table.lock_to_change(ino)?;
        let meta = &state.get(ino)?.meta;
        let mode = mode_without_set_id(meta, in_group);
        if mode == meta.mode {
            return Ok(false);
        }
        state.edit(ino)?.meta.mode = mode;
        self.table.journal(&mut state).map(|()| true)
    }

    /// Sets what `changes` has, and moves the ctime.
    pub(crate) fn change(&self, ino: Ino, changes: &AttributeChanges, in_group: InGroup<'_>) -> Result<()> {
        let mut state = self.table.lock_to_change(ino)?;
        let (inode, now) = (state.edit(ino)?, Timestamp::now());
        let new_owner = changes.uid.is_some() || changes.gid.is_some();
        if !inode.is_dir() && (new_owner || changes.clear_set_id) {
            drop_capabilities(&mut inode.meta);
        }
        if !inode.is_dir() && changes.clear_set_id {
            inode.meta.mode = mode_without_set_id(&inode.meta, in_group);
        }
        // A guest must not be able to make a program that runs as the recorded owner.
        let gains_set_id =
            changes.mode.is_some_and(|mode| mode & !inode.meta.mode & (SET_UID | SET_GID) != 0);
        if new_owner || (gains_set_id && inode.owner == Owner::Lent) {
            // What is not being set stays as it was shown.
            (inode.meta.uid, inode.meta.gid) = self.shown_owner(inode);
            inode.owner = Owner::Own;
        }
        changes.mode.inspect(|mode| acl::set_mode(&mut inode.meta, *mode));
        inode.meta.uid = changes.uid.unwrap_or(inode.meta.uid);
        inode.meta.gid = changes.gid.unwrap_or(inode.meta.gid);
        inode.atime = changes.atime.unwrap_or(inode.atime);
        inode.meta.mtime = changes.mtime.unwrap_or(inode.meta.mtime);
        inode.ctime = now;
        if let Ok(file) = inode.file() {
            file.times_pending = false;
        }
        self.table.journal(&mut state)
    }

    pub(crate) fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.table.lock().get(ino)?.meta.xattrs.get(name).cloned())
    }

    pub(crate) fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        Ok(self.table.lock().get(ino)?.meta.xattrs.keys().cloned().collect())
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
        let mut state = self.table.lock_to_change(ino)?;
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
        self.table.journal(&mut state)
    }
}
