//! The directories that facetfs makes up from records, and the links and text files in them.
//!
//! A node's id is derived from its path and from what it shows, so changed content is a new inode and
//! the kernel may cache every inode without limit.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use facetfs_mount::{Access, AddEntry, Answer, Attr, Failure, Kind, NewNode, Node, NodeId};
use parking_lot::Mutex;

use super::failure::OrErrno;
use super::image::ImageNode;
use super::sources::View;
use super::split::SplitNode;
use super::stored::StoredNode;
use super::xattrs::DIGEST_XATTR;
use crate::base::id::derive_bytes;
use crate::base::parallel::map_requests;
use crate::base::patience::{Wait, may_wait};
use crate::base::units::Time;
use crate::base::yaml::to_portable_yaml;
use crate::fs::workspace::{Workspace, position_of};
use crate::storage::cas::{IndexId, Reader};
use crate::storage::tree::{self, MAX_NAME_BYTES, Snapshot};
use crate::{Error, Result};

const TEXT_MODE: u16 = 0o444;

/// A directory whose entries come from records. It holds names only, and reads `view.records` afresh
/// on every call. A call may be repeated, so only `make_dir` may change anything.
pub(crate) trait Folder: Send + Sync + 'static {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>>;

    /// The names to try in a listing. Those that have no child are left out of it.
    fn names(&self, view: &View) -> Result<Vec<String>>;

    /// The children that `--pin` and `prefetch` of this directory take in.
    fn names_to_pin(&self, view: &View) -> Result<Vec<String>> {
        self.names(view)
    }

    /// The stored directories that lookups in it read, which a pin must hold too.
    fn stored_dirs(&self, _view: &View) -> Result<Vec<(Reader, tree::Dir)>> {
        Ok(Vec::new())
    }

    /// Whether `mkdir` means something here.
    fn accepts_dirs(&self) -> bool {
        false
    }

    /// Makes a child. It runs on a thread that may wait.
    fn make_dir(&self, _view: &View, _name: &str, _new: &NewNode) -> Result<()> {
        Err(Error::os(libc::EROFS))
    }
}

pub(crate) enum Child {
    Folder(Box<dyn Folder>),
    /// A symbolic link. One that facetfs makes up must be relative.
    Link(String),
    /// A generated file, and its mtime.
    Text(Bytes, Time),
    /// A file that is in memory, with its mode and mtime.
    Bytes(Bytes, u16, Time),
    /// A file or tree in the store, and where to look for it first.
    Stored(tree::Node, Vec<IndexId>),
    /// A stored tree as an EROFS image, and the mtime of that.
    Image(Snapshot, Time),
    Split(Arc<Workspace>),
}

impl Child {
    pub(crate) fn folder(folder: impl Folder) -> Self {
        Self::Folder(Box::new(folder))
    }

    pub(crate) fn snapshot(snapshot: Snapshot) -> Self {
        Self::Stored(snapshot.tree.into(), snapshot.hints)
    }

    pub(crate) fn yaml(value: &impl serde::Serialize, mtime: Time) -> Result<Self> {
        Ok(Self::Text(to_portable_yaml(value)?.into(), mtime))
    }

    /// `path` is from the root of the whole tree, with no leading slash.
    pub(super) fn into_node(self, view: &Arc<View>, path: String) -> Result<Arc<dyn Node>> {
        let id = |kind: &[u8], shown: &[u8]| NodeId(derive_bytes(&[path.as_bytes(), kind, shown]));
        let made_up = |kind, mode, size: usize, time: SystemTime| Attr {
            kind,
            mode,
            // Also for a directory, where 1 tells `find` that the count of subdirectories is unknown.
            links: 1,
            uid: view.owner.0,
            gid: view.owner.1,
            device: (0, 0),
            size: size as u64,
            blocks: 0,
            atime: time,
            mtime: time,
            ctime: time,
        };
        Ok(match self {
            Self::Folder(folder) => {
                let mut attr = made_up(Kind::Dir, 0o755, 4096, view.started);
                if let Some(group) = view.writers.filter(|_| folder.accepts_dirs()) {
                    (attr.mode, attr.gid) = (0o775, group);
                }
                Arc::new(FolderNode {
                    id: id(b"folder", b""),
                    view: view.clone(),
                    path,
                    attr,
                    folder,
                    listing: Mutex::default(),
                })
            }
            Self::Link(target) => {
                let attr = made_up(Kind::Symlink, 0o777, target.len(), view.started);
                Arc::new(Generated { id: id(b"link", target.as_bytes()), path, attr, bytes: target.into() })
            }
            Self::Text(bytes, mtime) => return Self::Bytes(bytes, TEXT_MODE, mtime).into_node(view, path),
            Self::Bytes(bytes, mode, mtime) => {
                let attr = made_up(Kind::File, mode, bytes.len(), mtime.into());
                Arc::new(Generated {
                    id: id(if mode == TEXT_MODE { b"text" } else { b"program" }, &bytes),
                    path,
                    attr: Attr { blocks: attr.size.div_ceil(512), ..attr },
                    bytes,
                })
            }
            Self::Stored(node, hints) => {
                let mut encoded = Vec::new();
                node.encode(&mut encoded);
                StoredNode::top(view, id(b"stored", &encoded), path, node, hints)
            }
            Self::Image(snapshot, mtime) => {
                let mut encoded = Vec::new();
                tree::Node::from(snapshot.tree.clone()).encode(&mut encoded);
                let attr = made_up(Kind::File, 0, 0, mtime.into());
                Arc::new(ImageNode::new(view, id(b"image", &encoded), path, snapshot, attr))
            }
            Self::Split(workspace) => SplitNode::root(workspace, view.host.store.format().id)?,
        })
    }
}

pub(super) struct Generated {
    id: NodeId,
    pub(super) path: String,
    pub(super) attr: Attr,
    pub(super) bytes: Bytes,
}

impl Node for Generated {
    fn id(&self) -> NodeId {
        self.id
    }

    fn attr(&self) -> Answer<Attr> {
        Ok(self.attr)
    }

    fn read_link(&self) -> Answer<Vec<u8>> {
        Ok(self.bytes.to_vec())
    }

    fn read(&self, offset: u64, len: u32) -> Answer<Bytes> {
        let clamp = |at: u64| at.min(self.attr.size) as usize;
        Ok(self.bytes.slice(clamp(offset)..clamp(offset.saturating_add(len.into()))))
    }

    fn xattr(&self, name: &[u8]) -> Answer<Option<Vec<u8>>> {
        let wanted = name == DIGEST_XATTR && self.attr.kind == Kind::File;
        Ok(wanted.then(|| blake3::hash(&self.bytes).to_string().into()))
    }
}

/// Names with their positions, in that order.
type Listing = Arc<[(u64, String)]>;

pub(super) struct FolderNode {
    id: NodeId,
    view: Arc<View>,
    pub(super) path: String,
    attr: Attr,
    pub(super) folder: Box<dyn Folder>,
    /// Kept between the requests of one listing.
    listing: Mutex<Option<Listing>>,
}

impl FolderNode {
    pub(super) fn names_to_pin(&self) -> Result<Vec<String>> {
        self.folder.names_to_pin(&self.view)
    }

    pub(super) fn stored_dirs(&self) -> Result<Vec<(Reader, tree::Dir)>> {
        self.folder.stored_dirs(&self.view)
    }

    pub(super) fn child(&self, name: &str) -> Result<Option<Arc<dyn Node>>> {
        let path = if self.path.is_empty() { name.to_owned() } else { format!("{}/{name}", self.path) };
        self.folder.child(&self.view, name)?.map(|child| child.into_node(&self.view, path)).transpose()
    }

    fn list_from(&self, after: u64, add: AddEntry<'_>) -> Result<()> {
        /// About what one reply holds.
        const NAMES_AT_ONCE: usize = 32;
        let kept = self.listing.lock().clone().filter(|_| after > 0);
        let listing = if let Some(kept) = kept {
            kept
        } else {
            let mut names: Vec<_> = self
                .folder
                .names(&self.view)?
                .into_iter()
                .map(|name| (position_of(name.as_bytes()), name))
                .collect();
            names.sort_unstable();
            names.dedup();
            self.listing.lock().insert(names.into()).clone()
        };
        for names in
            listing[listing.partition_point(|(position, _)| *position <= after)..].chunks(NAMES_AT_ONCE)
        {
            for ((position, name), node) in
                names.iter().zip(map_requests(names, |(_, name)| self.child(name))?)
            {
                if node.is_some_and(|node| !add(*position, name.as_bytes(), node)) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn make_dir(&self, name: &[u8], new: &NewNode) -> Result<Arc<dyn Node>> {
        use crate::ErrorKind::{BadInput, Conflict, Denied, NotFound};
        may_wait(Wait::Store)?;
        let name = String::from_utf8_lossy(name);
        let made = self.folder.make_dir(&self.view, &name, new);
        self.view.expire_records();
        made.map_err(|error| {
            let errno = match error.kind() {
                BadInput => error.errno().unwrap_or(libc::EINVAL),
                Conflict => error.errno().unwrap_or(libc::EROFS),
                NotFound => libc::ENOENT,
                Denied => libc::EACCES,
                _ => return error,
            };
            tracing::info!("mkdir in /{} is refused: {error}", self.path);
            Error::os(errno)
        })?;
        self.child(&name)?.ok_or_else(|| Error::os(libc::ENOENT))
    }

    fn subject(&self) -> String {
        format!("/{}", self.path)
    }
}

impl Node for FolderNode {
    fn id(&self) -> NodeId {
        self.id
    }

    fn attr(&self) -> Answer<Attr> {
        Ok(self.attr)
    }

    fn is_volatile(&self) -> bool {
        true
    }

    fn lookup(&self, name: &[u8]) -> Answer<Option<Arc<dyn Node>>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Failure::Errno(libc::ENAMETOOLONG));
        }
        str::from_utf8(name).map_or(Ok(None), |name| self.child(name)).or_errno(|| self.subject())
    }

    fn list(&self, after: u64, add: AddEntry<'_>) -> Answer<()> {
        self.list_from(after, add).or_errno(|| self.subject())
    }

    fn create(&self, name: Option<&[u8]>, new: &NewNode, _: Access) -> Answer<Arc<dyn Node>> {
        let name = name
            .filter(|_| new.kind == Kind::Dir && self.folder.accepts_dirs())
            .ok_or(Failure::Errno(libc::EROFS))?;
        self.make_dir(name, new).or_errno(|| self.subject())
    }
}
