//! The nodes that the kernel holds, as a reload hands them over.
//!
//! Each is saved as what it shows and not as where it is, because its path may lead elsewhere by now.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use facetfs_mount::{Kind, Node, NodeId};
use serde::{Deserialize, Serialize};

use super::downcast::downcast;
use super::folder::{Child, FolderNode, Generated};
use super::image::ImageNode;
use super::retraced::Retraced;
use super::sources::View;
use super::split::SplitNode;
use super::stored::{Scope, StoredNode};
use crate::base::id::Token;
use crate::base::units::Time;
use crate::base::wire::{Decoder, require};
use crate::fs::workspace::{Inherited, Ino, SavedSplits, Workspace, Workspaces};
use crate::storage::cas::IndexId;
use crate::storage::host::Host;
use crate::storage::tree::{self, Snapshot, Tree};
use crate::{Error, Result};

#[derive(Serialize, Deserialize)]
pub(crate) struct SavedView {
    started: SystemTime,
    /// The path and the hints of each stored tree, by its id.
    scopes: HashMap<[u8; 16], (String, Vec<IndexId>)>,
    nodes: Vec<([u8; 16], SavedNode)>,
    splits: SavedSplits,
}

#[derive(Serialize, Deserialize)]
enum SavedNode {
    Folder { path: String, accepts_dirs: bool },
    Link { path: String, target: String },
    Text { path: String, bytes: Vec<u8>, mtime: Time },
    Stored { scope: [u8; 16], encoded: Vec<u8> },
    Split { attempt: Token, ino: Ino },
    Image { path: String, encoded_root: Vec<u8>, hints: Vec<IndexId>, mtime: Time },
}

/// A view as another daemon left it.
pub(crate) struct RestoredView {
    pub(crate) view: Arc<View>,
    /// In the order in which they were saved.
    pub(crate) nodes: Vec<Arc<dyn Node>>,
    pub(crate) splits: Inherited,
}

impl SavedView {
    fn describe(
        &mut self,
        node: &dyn Node,
        splits: &mut HashMap<Token, Arc<Workspace>>,
    ) -> Result<SavedNode> {
        if let Some(StoredNode { scope, node, .. }) = downcast(node) {
            self.scopes.entry(scope.id.0).or_insert_with(|| (scope.path.clone(), scope.hints.clone()));
            let mut encoded = Vec::new();
            node.encode(&mut encoded);
            return Ok(SavedNode::Stored { scope: scope.id.0, encoded });
        }
        if let Some(SplitNode { split, held, .. }) = downcast(node) {
            splits.insert(split.attempt.id, split.clone());
            return Ok(SavedNode::Split { attempt: split.attempt.id, ino: held.ino });
        }
        if let Some(FolderNode { path, folder, .. }) = downcast(node) {
            return Ok(SavedNode::Folder { path: path.clone(), accepts_dirs: folder.accepts_dirs() });
        }
        if let Some(ImageNode { path, snapshot, attr, .. }) = downcast(node) {
            let (mut encoded_root, hints) = (Vec::new(), snapshot.hints.clone());
            tree::Node::from(snapshot.tree.clone()).encode(&mut encoded_root);
            return Ok(SavedNode::Image {
                path: path.clone(),
                encoded_root,
                hints,
                mtime: attr.mtime.into(),
            });
        }
        let Generated { path, attr, bytes, .. } =
            downcast(node).ok_or_else(|| Error::other("a kind of node cannot be handed over"))?;
        Ok(match attr.kind {
            Kind::Symlink => {
                SavedNode::Link { path: path.clone(), target: String::from_utf8_lossy(bytes).into() }
            }
            _ => SavedNode::Text { path: path.clone(), bytes: bytes.to_vec(), mtime: attr.mtime.into() },
        })
    }

    /// Like [`View::open`]. It asks nothing of the store, and changes nothing in `journal_dir`.
    pub(crate) fn restore(
        self,
        host: Host,
        journal_dir: Option<&Path>,
        writers: Option<u32>,
    ) -> Result<RestoredView> {
        let mut view = View { started: self.started, ..View::without_splits(host, writers) };
        view.workspaces =
            journal_dir.map(|dir| Workspaces::empty(&view.host, dir, view.shown_owner())).transpose()?;
        let splits = view.workspaces.as_ref().map(|workspaces| workspaces.inherit(self.splits));
        let (splits, view) = (splits.transpose()?.unwrap_or_default(), Arc::new(view));
        let scope = |(id, (path, hints))| (id, Scope::new(&view, NodeId(id), path, hints));
        let scopes: HashMap<_, _> = self.scopes.into_iter().map(scope).collect();
        let mut nodes = Vec::with_capacity(self.nodes.len());
        for (id, saved) in self.nodes {
            let node = saved.restore(NodeId(id), &view, &scopes, &splits)?;
            require(node.id() == NodeId(id), "a node would get another inode number")?;
            nodes.push(node);
        }
        Ok(RestoredView { view, nodes, splits })
    }
}

impl SavedNode {
    fn restore(
        self,
        id: NodeId,
        view: &Arc<View>,
        scopes: &HashMap<[u8; 16], Arc<Scope>>,
        splits: &Inherited,
    ) -> Result<Arc<dyn Node>> {
        match self {
            Self::Folder { path, accepts_dirs } => {
                Child::folder(Retraced::new(path.clone(), accepts_dirs)).into_node(view, path)
            }
            Self::Link { path, target } => Child::Link(target).into_node(view, path),
            Self::Text { path, bytes, mtime } => Child::Text(bytes.into(), mtime).into_node(view, path),
            Self::Stored { scope, encoded } => {
                let scope = scopes.get(&scope).ok_or_else(|| Error::corrupt("a node has no tree"))?.clone();
                Ok(Arc::new(StoredNode { scope, id, node: tree::Node::decode(&mut Decoder::new(&encoded))? }))
            }
            Self::Image { path, encoded_root, hints, mtime } => {
                let tree::Node { meta, body, .. } = tree::Node::decode(&mut Decoder::new(&encoded_root))?;
                let dir = *body.as_dir().ok_or_else(|| Error::corrupt("an image has no tree"))?;
                Child::Image(Snapshot { tree: Tree { dir, meta }, hints }, mtime).into_node(view, path)
            }
            Self::Split { attempt, ino } => {
                let (split, held) = splits.hold(attempt, ino)?;
                Ok(SplitNode::of(split, held, view.host.store.format().id))
            }
        }
    }
}

impl View {
    /// Saves `nodes` and this view's splits, none of which changes until `then` returns.
    pub(crate) fn with_saved<T>(
        &self,
        nodes: &[Arc<dyn Node>],
        then: impl FnOnce(SavedView) -> Result<T>,
    ) -> Result<T> {
        let mut saved = SavedView {
            started: self.started,
            scopes: HashMap::new(),
            nodes: Vec::with_capacity(nodes.len()),
            splits: SavedSplits::default(),
        };
        let mut held = HashMap::new();
        for node in nodes {
            let described = saved.describe(&**node, &mut held)?;
            saved.nodes.push((node.id().0, described));
        }
        match &self.workspaces {
            Some(workspaces) => workspaces.with_saved(held, |splits| then(SavedView { splits, ..saved })),
            None => then(saved),
        }
    }
}
