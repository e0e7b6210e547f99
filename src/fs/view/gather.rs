//! Follows paths through the view, and finds all that serving a path takes from the store.

use std::collections::HashSet;
use std::sync::Arc;

use facetfs_mount::{Kind, Node, NodeId};

use super::downcast::downcast;
use super::folder::{Child, FolderNode};
use super::image::ImageNode;
use super::sources::View;
use super::stored::StoredNode;
use super::top::Top;
use crate::base::parallel::map_requests;
use crate::base::units::format_size;
use crate::storage::cas::{Content, Digest, Extent, Item, Reader};
use crate::storage::tree::{Body, Entry, FileName, TreePath};
use crate::{Error, ErrorKind, Result};

const MAX_LINKS_FOLLOWED: usize = 40;

/// The nodes from the top of the tree down to some node, each with its path.
type Trail = Vec<(TreePath, Arc<dyn Node>)>;

/// Like [`Node::lookup`], with the cause of a failure.
fn step(dir: &dyn Node, name: &[u8]) -> Result<Option<Arc<dyn Node>>> {
    match (downcast::<FolderNode>(dir), downcast::<StoredNode>(dir)) {
        (Some(folder), _) => str::from_utf8(name).map_or(Ok(None), |name| folder.child(name)),
        (_, Some(stored)) => stored.find(name),
        _ => Ok(dir.lookup(name).ok().flatten()),
    }
}

fn link_target(node: &dyn Node) -> Option<Vec<u8>> {
    node.attr().ok().filter(|attr| attr.kind == Kind::Symlink).and_then(|_| node.read_link().ok())
}

impl View {
    /// The node at `path` with links followed, and its path without any.
    pub(crate) fn resolve(self: &Arc<Self>, path: &TreePath) -> Result<(TreePath, Arc<dyn Node>)> {
        self.follow(&path.to_bytes(), &mut |_| Ok(()))
    }

    /// Resolves a path that may hold `..`, and shows `passed` each directory that is searched.
    fn follow(
        self: &Arc<Self>,
        path: &[u8],
        passed: &mut dyn FnMut(&dyn Node) -> Result<()>,
    ) -> Result<(TreePath, Arc<dyn Node>)> {
        let missing = || {
            Error::not_found(format!("the mount has no {}", crate::base::text::show(path)))
                .hint("give a path from the top of the mount, such as repos/NAME")
        };
        let components =
            |path: &[u8]| path.split(|byte| *byte == b'/').rev().map(<[u8]>::to_vec).collect::<Vec<_>>();
        let mut trail: Trail =
            vec![(TreePath::default(), Child::folder(Top).into_node(self, String::new())?)];
        let (mut pending, mut links) = (components(path), 0);
        while let Some(name) = pending.pop() {
            let (dir_path, dir) = &trail[trail.len() - 1];
            match &name[..] {
                b"" | b"." => continue,
                b".." if trail.len() > 1 => drop(trail.pop()),
                _ => {
                    passed(&**dir)?;
                    let node = step(&**dir, &name)?.ok_or_else(missing)?;
                    match link_target(&*node) {
                        None => trail.push((dir_path.join(&FileName::new(&name)?), node)),
                        Some(target) if target.starts_with(b"/") || links == MAX_LINKS_FOLLOWED => {
                            return Err(missing());
                        }
                        Some(target) => {
                            links += 1;
                            pending.extend(components(&target));
                        }
                    }
                }
            }
        }
        trail.pop().ok_or_else(missing)
    }
}

/// The pages and files that some paths of a view are made of.
#[derive(Default)]
pub(crate) struct Gathered {
    pages: Vec<(Reader, Digest)>,
    files: Vec<(Reader, Content)>,
    /// Of the pages and of the whole files, which is what the cache names them by.
    pub(crate) digests: HashSet<Digest>,
    visited: HashSet<NodeId>,
}

impl Gathered {
    /// Adds all that is at `path`, and the files that links in it lead to.
    pub(crate) fn add(&mut self, view: &Arc<View>, path: &TreePath) -> Result<()> {
        let (path, node) = self.follow(view, &path.to_bytes())?;
        self.add_node(view, &path, &*node)
    }

    fn follow(&mut self, view: &Arc<View>, path: &[u8]) -> Result<(TreePath, Arc<dyn Node>)> {
        view.follow(path, &mut |dir| self.add_listing(dir))
    }

    /// Adds the pages that a lookup in `node` reads.
    fn add_listing(&mut self, node: &dyn Node) -> Result<()> {
        let dirs = match (downcast::<FolderNode>(node), downcast::<StoredNode>(node).map(StoredNode::parts)) {
            (Some(folder), _) => folder.stored_dirs()?,
            (_, Some((reader, Body::Dir(dir)))) => vec![(reader.clone(), *dir)],
            _ => Vec::new(),
        };
        for (reader, dir) in dirs {
            if !self.digests.contains(&dir.root) {
                self.add_pages::<Entry>(&reader, dir.root)?;
            }
        }
        Ok(())
    }

    fn add_node(&mut self, view: &Arc<View>, path: &TreePath, node: &dyn Node) -> Result<()> {
        if !self.visited.insert(node.id()) {
            return Ok(());
        }
        if let Some(folder) = downcast::<FolderNode>(node) {
            self.add_listing(node)?;
            for name in folder.names_to_pin()? {
                let Some(child) = folder.child(&name)? else { continue };
                let path = path.join(&FileName::new(&name)?);
                match link_target(&*child) {
                    Some(_) => self.add_link(view, &path, true)?,
                    None => self.add_node(view, &path, &*child)?,
                }
            }
        } else if let Some((reader, body)) = downcast::<StoredNode>(node).map(StoredNode::parts) {
            self.add_body(view, reader, path, body)?;
            if let Body::Dir(dir) = body {
                reader.walk_where(dir, &mut path.clone(), &|_| true, &mut |path, node| {
                    self.add_body(view, reader, path, &node.body)
                })?;
            }
        } else if let Some(ImageNode { snapshot, .. }) = downcast(node) {
            let reader = snapshot.reader(&view.host.cas);
            self.add_pages::<Entry>(&reader, snapshot.tree.dir.root)?;
            reader.walk(&snapshot.tree.dir, &mut |_, node| match &node.body {
                // The mount does not follow the links in an image.
                Body::Symlink(_) => Ok(()),
                body => self.add_body(view, &reader, path, body),
            })?;
        }
        Ok(())
    }

    fn add_body(&mut self, view: &Arc<View>, reader: &Reader, path: &TreePath, body: &Body) -> Result<()> {
        match body {
            Body::Dir(dir) => self.add_pages::<Entry>(reader, dir.root),
            // A user's link to a directory could lead anywhere, such as to the top of the mount.
            Body::Symlink(_) => self.add_link(view, path, false),
            Body::File(content) if content.size > 0 => {
                if self.digests.insert(content.digest) {
                    self.files.push((reader.clone(), *content));
                }
                content.chunks.map_or(Ok(()), |list| self.add_pages::<Extent>(reader, list.root))
            }
            _ => Ok(()),
        }
    }

    fn add_link(&mut self, view: &Arc<View>, path: &TreePath, to_dirs_too: bool) -> Result<()> {
        match self.follow(view, &path.to_bytes()) {
            Ok((path, node)) if to_dirs_too || node.attr().is_ok_and(|attr| attr.kind == Kind::File) => {
                self.add_node(view, &path, &*node)
            }
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    fn add_pages<T: Item>(&mut self, reader: &Reader, root: Digest) -> Result<()> {
        reader.visit_pages::<T>(root, &mut |digest, _| {
            self.pages.extend(self.digests.insert(digest).then(|| (reader.clone(), digest)));
            Ok(())
        })
    }

    /// Puts all of it in the cache, where reading it needs neither the store nor the index.
    pub(crate) fn fetch(&self, cache_limit: u64) -> Result<()> {
        let bytes: u64 = self.files.iter().map(|(_, content)| content.blocks() * 512).sum::<u64>()
            + 4096 * self.pages.len() as u64;
        if bytes > cache_limit {
            let (bytes, limit) = (format_size(bytes), format_size(cache_limit));
            return Err(Error::bad_input(format!("it takes {bytes}, and the cache is limited to {limit}"))
                .hint("raise --cache-size"));
        }
        self.pages.iter().try_for_each(|(reader, digest)| reader.cache_page(*digest))?;
        // A few runs of neighbours at a time, because neighbours share frames.
        let runs: Vec<_> = self.files.chunks(self.files.len().div_ceil(4).max(1)).collect();
        map_requests(&runs, |run| run.iter().try_for_each(|(reader, content)| reader.cache_file(content)))
            .map(drop)
    }
}
