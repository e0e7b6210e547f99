//! A stored tree as one file: its EROFS image.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use facetfs_mount::{Answer, Attr, Node, NodeId};

use super::failure::OrErrno;
use super::sources::View;
use crate::storage::image::Image;
use crate::storage::tree::Snapshot;

pub(super) struct ImageNode {
    id: NodeId,
    view: Arc<View>,
    pub(super) path: String,
    pub(super) snapshot: Snapshot,
    /// Without the size and the mode, which follow from the whole tree.
    pub(super) attr: Attr,
    image: OnceLock<Image>,
}

impl ImageNode {
    pub(super) fn new(view: &Arc<View>, id: NodeId, path: String, snapshot: Snapshot, attr: Attr) -> Self {
        Self { id, view: view.clone(), path, snapshot, attr, image: OnceLock::new() }
    }

    /// It is opened when it is first used, so that a listing and a reload need no store.
    fn image(&self) -> Answer<&Image> {
        if let Some(image) = self.image.get() {
            return Ok(image);
        }
        let reader = self.snapshot.reader(&self.view.host.cas);
        let image = Image::open(&self.view.layouts, reader, self.snapshot.tree.clone());
        image.map(|image| self.image.get_or_init(|| image)).or_errno(|| self.subject())
    }

    fn subject(&self) -> String {
        format!("/{}", self.path)
    }
}

impl Node for ImageNode {
    fn id(&self) -> NodeId {
        self.id
    }

    fn attr(&self) -> Answer<Attr> {
        let image = self.image()?;
        // Whoever reads the image reads every file in it, whatever that file's mode.
        let mode = if image.is_public() { 0o444 } else { 0o400 };
        Ok(Attr { mode, size: image.size(), blocks: image.size() / 512, ..self.attr })
    }

    fn is_costly_to_stat(&self) -> bool {
        true
    }

    fn is_immutable(&self) -> bool {
        true
    }

    fn read(&self, offset: u64, len: u32) -> Answer<Bytes> {
        self.image()?.read_at(offset, len).or_errno(|| self.subject())
    }
}
