//! The read-only nodes of a tree in the store.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;
use facetfs_mount::{AddEntry, Answer, Attr, Failure, Kind, Node, NodeId};

use super::failure::OrErrno;
use super::sources::View;
use super::xattrs::{OWN_XATTRS, content_xattr};
use crate::base::id::derive_bytes;
use crate::storage::cas::{Content, IndexId, Reader};
use crate::storage::store::StoreId;
use crate::storage::tree::{self, Body, Dir, MAX_NAME_BYTES, Meta, Timestamp};

/// What all the nodes of one tree share.
pub(super) struct Scope {
    pub(super) id: NodeId,
    pub(super) path: String,
    pub(super) hints: Vec<IndexId>,
    reader: Reader,
    store: StoreId,
    shown_owner: Option<(u32, u32)>,
}

impl Scope {
    pub(super) fn new(view: &View, id: NodeId, path: String, hints: Vec<IndexId>) -> Arc<Self> {
        let (reader, store) = (view.host.cas.reader(&hints), view.host.store.format().id);
        Arc::new(Self { id, path, hints, reader, store, shown_owner: view.shown_owner() })
    }
}

pub(super) struct StoredNode {
    pub(super) scope: Arc<Scope>,
    pub(super) id: NodeId,
    pub(super) node: tree::Node,
}

/// The attributes that follow from metadata and a body alone.
pub(super) fn attr_of(meta: &Meta, body: Option<&Body>, shown_owner: Option<(u32, u32)>) -> Attr {
    let (kind, size, device) = match body {
        None | Some(Body::Dir(_)) => (Kind::Dir, 4096, None),
        Some(Body::File(content)) => (Kind::File, content.size, None),
        Some(Body::Symlink(target)) => (Kind::Symlink, target.len() as u64, None),
        Some(Body::Fifo) => (Kind::Fifo, 0, None),
        Some(Body::Socket) => (Kind::Socket, 0, None),
        Some(Body::CharDevice(device)) => (Kind::CharDevice, 0, Some(device)),
        Some(Body::BlockDevice(device)) => (Kind::BlockDevice, 0, Some(device)),
    };
    let ((uid, gid), time) = (shown_owner.unwrap_or((meta.uid, meta.gid)), Timestamp::into(meta.mtime));
    let (blocks, device) = (
        body.and_then(Body::as_file).map_or(0, Content::blocks),
        device.map_or((0, 0), |d| (d.major, d.minor)),
    );
    Attr {
        kind,
        mode: meta.mode,
        links: 1,
        uid,
        gid,
        device,
        size,
        blocks,
        atime: time,
        mtime: time,
        ctime: time,
    }
}

impl StoredNode {
    pub(super) fn top(
        view: &View,
        id: NodeId,
        path: String,
        node: tree::Node,
        hints: Vec<IndexId>,
    ) -> Arc<dyn Node> {
        Arc::new(Self { scope: Scope::new(view, id, path, hints), id, node })
    }

    fn child(&self, name: &[u8], node: tree::Node) -> Arc<dyn Node> {
        let id = match node.link {
            Some(link) => derive_bytes(&[&self.scope.id.0, b"link", &link.group]),
            None => derive_bytes(&[&self.id.0, name]),
        };
        Arc::new(Self { scope: self.scope.clone(), id: NodeId(id), node })
    }

    pub(super) fn parts(&self) -> (&Reader, &Body) {
        (&self.scope.reader, &self.node.body)
    }

    pub(super) fn find(&self, name: &[u8]) -> crate::Result<Option<Arc<dyn Node>>> {
        let found = self.node.body.as_dir().map_or(Ok(None), |dir| self.scope.reader.lookup(dir, name))?;
        Ok(found.map(|node| self.child(name, node)))
    }

    pub(super) fn content(&self) -> Answer<&Content> {
        self.node.body.as_file().ok_or(Failure::Errno(libc::EINVAL))
    }

    fn dir(&self) -> Answer<&Dir> {
        self.node.body.as_dir().ok_or(Failure::Errno(libc::ENOTDIR))
    }

    fn subject(&self) -> String {
        match self.content() {
            Ok(content) => format!("file {} in /{}", content.digest, self.scope.path),
            Err(_) => format!("a directory in /{}", self.scope.path),
        }
    }
}

impl Node for StoredNode {
    fn id(&self) -> NodeId {
        self.id
    }

    fn attr(&self) -> Answer<Attr> {
        let links = match &self.node.body {
            Body::Dir(dir) => u32::try_from(dir.subdirs.saturating_add(2)).unwrap_or(1),
            _ => self.node.link.map_or(1, |link| link.count),
        };
        Ok(Attr { links, ..attr_of(&self.node.meta, Some(&self.node.body), self.scope.shown_owner) })
    }

    fn is_immutable(&self) -> bool {
        true
    }

    fn lookup(&self, name: &[u8]) -> Answer<Option<Arc<dyn Node>>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Failure::Errno(libc::ENAMETOOLONG));
        }
        self.find(name).or_errno(|| self.subject())
    }

    fn list(&self, after: u64, add: AddEntry<'_>) -> Answer<()> {
        for (position, entry) in (after + 1..).zip(self.scope.reader.entries_from(self.dir()?, after)) {
            let tree::Entry { name, node } = entry.or_errno(|| self.subject())?;
            if !add(position, name.as_bytes(), self.child(name.as_bytes(), node)) {
                break;
            }
        }
        Ok(())
    }

    fn read_link(&self) -> Answer<Vec<u8>> {
        if let Body::Symlink(target) = &self.node.body {
            Ok(target.to_vec())
        } else {
            Err(Failure::Errno(libc::EINVAL))
        }
    }

    fn read(&self, offset: u64, len: u32) -> Answer<Bytes> {
        self.scope.reader.read_at(self.content()?, offset, len).or_errno(|| self.subject())
    }

    fn backing_file(&self) -> Answer<Option<File>> {
        self.scope.reader.cached_file(self.content()?).or_errno(|| self.subject())
    }

    fn seek(&self, offset: u64, hole: bool) -> Answer<Option<u64>> {
        self.scope.reader.seek(self.content()?, offset, hole).or_errno(|| self.subject())
    }

    fn xattr(&self, name: &[u8]) -> Answer<Option<Vec<u8>>> {
        let made_up = self.content().ok().and_then(|content| content_xattr(self.scope.store, content, name));
        Ok(made_up.or_else(|| self.node.meta.xattrs.get(name).cloned()))
    }

    fn xattr_names(&self) -> Answer<Vec<Vec<u8>>> {
        Ok(self.node.meta.xattrs.keys().filter(|name| !name.starts_with(OWN_XATTRS)).cloned().collect())
    }
}
