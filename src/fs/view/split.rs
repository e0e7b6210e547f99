//! The nodes of a writable split. They translate, and `workspace` does the work.

use std::sync::Arc;

use bytes::Bytes;
use facetfs_mount::{Access, AddEntry, Answer, Attr, Caller, Changes, Failure, Kind, NewNode, Node, NodeId};

use super::downcast::downcast;
use super::failure::OrErrno;
use super::stored::{StoredNode, attr_of};
use super::xattrs::{DIGEST_XATTR, OWN_XATTRS, content_xattr};
use crate::Result;
use crate::base::id::derive_bytes;
use crate::base::process::groups_of;
use crate::fs::workspace::{AttributeChanges, Held, Ino, NewBody, NewInode, Rename, Shape, Workspace};
use crate::storage::store::StoreId;
use crate::storage::tree::{Body, Device, FileName};

/// About what one reply to a listing holds.
const ENTRIES_AT_ONCE: usize = 32;

pub(super) struct SplitNode {
    pub(super) split: Arc<Workspace>,
    pub(super) held: Held,
    id: NodeId,
    store: StoreId,
}

pub(super) fn new_inode(new: &NewNode, access: Access) -> NewInode {
    let device = Device { major: new.device.0, minor: new.device.1 };
    let body = match new.kind {
        Kind::File => NewBody::File { open_for_writing: access == Access::Write },
        Kind::Dir => NewBody::Dir,
        Kind::Symlink => NewBody::Other(Body::Symlink(new.target.clone().into())),
        Kind::Fifo => NewBody::Other(Body::Fifo),
        Kind::Socket => NewBody::Other(Body::Socket),
        Kind::CharDevice => NewBody::Other(Body::CharDevice(device)),
        Kind::BlockDevice => NewBody::Other(Body::BlockDevice(device)),
    };
    NewInode { body, mode: new.mode, umask: new.umask, uid: new.caller.uid, gid: new.caller.gid }
}

fn in_group(caller: Caller) -> impl Fn(u32) -> bool {
    move |gid| caller.uid == 0 || caller.gid == gid || groups_of(caller.pid).contains(&gid)
}

impl SplitNode {
    pub(super) fn root(split: Arc<Workspace>, store: StoreId) -> Result<Arc<dyn Node>> {
        split.root().map(|held| Self::of(split, held, store))
    }

    pub(super) fn of(split: Arc<Workspace>, held: Held, store: StoreId) -> Arc<dyn Node> {
        let id = NodeId(derive_bytes(&[&split.attempt.id.0, &held.ino.to_bytes()]));
        Arc::new(Self { split, held, id, store })
    }

    fn child(&self, held: Held) -> Arc<dyn Node> {
        Self::of(self.split.clone(), held, self.store)
    }

    fn call<T>(&self, work: impl FnOnce(&Workspace, Ino) -> Result<T>) -> Answer<T> {
        work(&self.split, self.held.ino).or_errno(|| self.split.attempt.split.to_string())
    }

    /// The inode of another node in this split. Between splits, as between file systems, it is EXDEV.
    fn sibling(&self, other: &dyn Node) -> Answer<Ino> {
        let other = downcast::<Self>(other).filter(|other| Arc::ptr_eq(&other.split, &self.split));
        other.map(|other| other.held.ino).ok_or(Failure::Errno(libc::EXDEV))
    }
}

impl Node for SplitNode {
    fn id(&self) -> NodeId {
        self.id
    }

    fn attr(&self) -> Answer<Attr> {
        let status = self.call(|split, ino| split.attributes.status(ino))?;
        let attr = |body| attr_of(&status.meta, body, None);
        let attr = match &status.shape {
            Shape::File { size, blocks } => {
                Attr { kind: Kind::File, size: *size, blocks: *blocks, ..attr(None) }
            }
            Shape::Dir => attr(None),
            Shape::Other(body) => attr(Some(body)),
        };
        Ok(Attr { links: status.links, atime: status.atime.into(), ctime: status.ctime.into(), ..attr })
    }

    fn lookup(&self, name: &[u8]) -> Answer<Option<Arc<dyn Node>>> {
        Ok(self
            .call(|split, dir| split.names.lookup(dir, &FileName::new(name)?))?
            .map(|held| self.child(held)))
    }

    fn list(&self, mut after: u64, add: AddEntry<'_>) -> Answer<()> {
        loop {
            let entries = self.call(|split, dir| split.names.list(dir, after, ENTRIES_AT_ONCE))?;
            let Some((last, ..)) = entries.last() else { return Ok(()) };
            after = *last;
            if !entries
                .into_iter()
                .all(|(position, name, held)| add(position, name.as_bytes(), self.child(held)))
            {
                return Ok(());
            }
        }
    }

    fn read_link(&self) -> Answer<Vec<u8>> {
        match self.call(|split, ino| split.attributes.status(ino))?.shape {
            Shape::Other(Body::Symlink(target)) => Ok(target.into()),
            _ => Err(Failure::Errno(libc::EINVAL)),
        }
    }

    fn read(&self, offset: u64, len: u32) -> Answer<Bytes> {
        self.call(|split, ino| split.reader.read(ino, offset, len))
    }

    fn seek(&self, offset: u64, hole: bool) -> Answer<Option<u64>> {
        self.call(|split, ino| split.reader.seek(ino, offset, hole))
    }

    fn xattr(&self, name: &[u8]) -> Answer<Option<Vec<u8>>> {
        self.call(|split, ino| match split.reader.content(ino) {
            _ if !name.starts_with(OWN_XATTRS) => split.attributes.xattr(ino, name),
            Some(content) => Ok(content_xattr(self.store, &content, name)),
            None if name == DIGEST_XATTR => {
                Ok(split.reader.hash_now(ino)?.map(|digest| digest.to_string().into()))
            }
            None => Ok(None),
        })
    }

    fn xattr_follows_content(&self, name: &[u8]) -> bool {
        name.starts_with(OWN_XATTRS)
    }

    fn xattr_names(&self) -> Answer<Vec<Vec<u8>>> {
        Ok(self
            .call(|split, ino| split.attributes.xattr_names(ino))?
            .into_iter()
            .filter(|name| !name.starts_with(OWN_XATTRS))
            .collect())
    }

    fn sync(&self) -> Answer<()> {
        self.call(|split, ino| split.sync(ino))
    }

    fn open_for_writing(&self) -> Answer<()> {
        self.call(|split, ino| split.editor.open(ino))
    }

    fn close_for_writing(&self) {
        let _ = self.call(|split, ino| split.editor.close(ino));
    }

    /// [`Self::drop_set_id`] has come first.
    fn write(&self, offset: u64, bytes: &[u8], _: bool) -> Answer<()> {
        self.call(|split, ino| split.editor.write(ino, offset, bytes))
    }

    fn write_back(&self, offset: u64, bytes: &[u8]) -> Answer<()> {
        self.call(|split, ino| split.editor.write_back(ino, offset, bytes))
    }

    fn drop_set_id(&self, caller: Caller) -> Answer<bool> {
        self.call(|split, ino| split.attributes.drop_set_id(ino, &in_group(caller)))
    }

    fn allocate(&self, offset: u64, len: u64, mode: i32) -> Answer<()> {
        self.call(|split, ino| split.editor.allocate(ino, offset, len, mode))
    }

    fn copy_from(&self, source: &dyn Node, offset: u64, len: u64) -> Answer<Option<u64>> {
        let in_split =
            || downcast::<Self>(source).and_then(|source| source.split.reader.content(source.held.ino));
        let content = downcast::<StoredNode>(source)
            .and_then(|source| source.content().ok().copied())
            .or_else(in_split);
        content.map_or(Ok(None), |content| {
            self.call(|split, ino| split.editor.copy_reference(ino, content, offset, len))
        })
    }

    fn change(&self, changes: &Changes, caller: Caller) -> Answer<()> {
        let Changes { mode, uid, gid, size, atime, mtime, clear_set_id } = *changes;
        if let Some(size) = size {
            if clear_set_id {
                self.drop_set_id(caller)?;
            }
            self.call(|split, ino| split.editor.truncate(ino, size))?;
        }
        let (atime, mtime) = (atime.map(Into::into), mtime.map(Into::into));
        let changes = AttributeChanges { mode, uid, gid, atime, mtime, clear_set_id };
        self.call(|split, ino| split.attributes.change(ino, &changes, &in_group(caller)))
    }

    fn set_xattr(&self, name: &[u8], value: Option<&[u8]>, flags: i32, caller: Caller) -> Answer<()> {
        if name.starts_with(OWN_XATTRS) {
            return Err(Failure::Errno(libc::EPERM));
        }
        self.call(|split, ino| split.attributes.set_xattr(ino, name, value, flags, &in_group(caller)))
    }

    fn create(&self, name: Option<&[u8]>, new: &NewNode, access: Access) -> Answer<Arc<dyn Node>> {
        let held = self.call(|split, dir| {
            split.names.create(dir, name.map(FileName::new).transpose()?.as_ref(), new_inode(new, access))
        })?;
        Ok(self.child(held))
    }

    fn link(&self, name: &[u8], target: &dyn Node) -> Answer<()> {
        let target = self.sibling(target)?;
        self.call(|split, dir| split.names.link(dir, &FileName::new(name)?, target))
    }

    fn remove(&self, name: &[u8]) -> Answer<()> {
        self.call(|split, dir| split.names.remove(dir, &FileName::new(name)?))
    }

    fn rename(
        &self,
        name: &[u8],
        to_dir: &dyn Node,
        to_name: &[u8],
        flags: u32,
        caller: Caller,
    ) -> Answer<()> {
        let how = match flags {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            // The kernel has checked RENAME_NOREPLACE, which may come with it.
            _ if flags & libc::RENAME_WHITEOUT != 0 => Rename::Whiteout(caller.uid, caller.gid),
            _ => return Err(Failure::Errno(libc::EINVAL)),
        };
        downcast::<Self>(to_dir).ok_or(Failure::Errno(libc::EROFS))?;
        let to_dir = self.sibling(to_dir)?;
        self.call(|split, dir| {
            split.names.rename((dir, &FileName::new(name)?), (to_dir, &FileName::new(to_name)?), how)
        })
    }
}
