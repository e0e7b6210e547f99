//! One stored tree on a mount point of its own: as it is, or as the image that the kernel mounts in its place.

use std::sync::Arc;

use bytes::Bytes;
use facetfs_mount::Node;

use super::downcast::downcast;
use super::folder::{Child, Folder};
use super::image::ImageNode;
use super::mounted::Mounted;
use super::sources::View;
use super::stored::StoredNode;
use crate::base::mounts::ATTACHED_IMAGE;
use crate::storage::image::{Image, cut_image};
use crate::storage::tree::{Snapshot, Tree, TreePath};
use crate::{Error, Result};

/// The name of [`cut_image`], beside the image of the tree.
pub(crate) const CUT_IMAGE: &str = "cut.erofs";

pub(crate) struct StoredTree {
    view: Arc<View>,
    /// With links followed.
    pub(crate) path: TreePath,
    snapshot: Snapshot,
}

struct Images {
    snapshot: Snapshot,
    cut: Bytes,
}

impl Folder for Images {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        Ok(match name {
            ATTACHED_IMAGE => Some(Child::Image(self.snapshot.clone(), view.started.into())),
            CUT_IMAGE => Some(Child::Text(self.cut.clone(), view.started.into())),
            _ => None,
        })
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok([ATTACHED_IMAGE, CUT_IMAGE].map(String::from).into())
    }
}

fn snapshot_of(node: &dyn Node) -> Option<Snapshot> {
    if let Some(ImageNode { snapshot, .. }) = downcast(node) {
        return Some(snapshot.clone());
    }
    let StoredNode { scope, node, .. } = downcast(node)?;
    let tree = Tree { dir: *node.body.as_dir()?, meta: node.meta.clone() };
    Some(Snapshot { tree, hints: scope.hints.clone() })
}

impl StoredTree {
    pub(crate) fn find(view: &Arc<View>, path: &TreePath) -> Result<Self> {
        let (path, node) = view.resolve(path)?;
        let snapshot = snapshot_of(&*node).ok_or_else(|| {
            Error::bad_input(format!("cannot attach {path}: it is not a directory that the store holds"))
                .hint("name a bundle, a label, an artifact's files, or a directory in one of those")
        })?;
        Ok(Self { view: view.clone(), path, snapshot })
    }

    pub(crate) fn root(&self) -> Result<Arc<dyn Node>> {
        Child::snapshot(self.snapshot.clone()).into_node(&self.view, self.path.to_string())
    }

    /// A directory with the tree's image. It fails with `BadInput` if EROFS cannot hold the tree.
    pub(crate) fn images(&self) -> Result<Mounted> {
        /// More than the kernel reads while it mounts.
        const HEAD_BYTES: u32 = 8 << 10;
        let (view, snapshot) = (self.view.clone(), self.snapshot.clone());
        // Now, when a failure can name its cause, and the wait for the store can be interrupted.
        Image::open(&view.layouts, snapshot.reader(&view.host.cas), snapshot.tree.clone())?
            .read_at(0, HEAD_BYTES)?;
        let folder = Child::folder(Images { snapshot, cut: cut_image()?.into() });
        Ok(Mounted { root: folder.into_node(&view, self.path.to_string())?, view, handle_notes: None })
    }
}
