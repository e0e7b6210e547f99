//! Looks into trees.

use super::node::{Body, Dir, Entry, Node, Tree};
use super::path::TreePath;
use crate::Result;
use crate::storage::cas::{Class, Reader, Writer};

impl Reader {
    pub(crate) fn lookup(&self, dir: &Dir, name: &[u8]) -> Result<Option<Node>> {
        Ok(self.find_item::<Entry>(dir.root, name)?.map(|entry| entry.node))
    }

    /// The node at `path`. Symbolic links are not followed.
    pub(crate) fn resolve(&self, tree: &Tree, path: &TreePath) -> Result<Option<Node>> {
        path.names().iter().try_fold(Some(Node::from(tree.clone())), |node, name| {
            node.as_ref()
                .and_then(|node| node.body.as_dir())
                .map_or(Ok(None), |dir| self.lookup(dir, name.as_bytes()))
        })
    }

    /// A directory's entries in name order.
    pub(crate) fn entries(&self, dir: &Dir) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        self.entries_from(dir, 0)
    }

    pub(crate) fn entries_from(&self, dir: &Dir, skip: u64) -> impl Iterator<Item = Result<Entry>> + use<'_> {
        self.items_from(dir.root, skip).map(|item| item.map(|(_, entry)| entry))
    }

    /// Calls `visit` with everything below `dir`, in name order and parents first.
    pub(crate) fn walk(
        &self,
        dir: &Dir,
        visit: &mut dyn FnMut(&TreePath, &Node) -> Result<()>,
    ) -> Result<()> {
        self.walk_where(dir, &mut TreePath::default(), &|_| true, visit)
    }

    /// Like [`Self::walk`], from `path`, and only into the directories that `enter` accepts.
    pub(crate) fn walk_where(
        &self,
        dir: &Dir,
        path: &mut TreePath,
        enter: &dyn Fn(&Dir) -> bool,
        visit: &mut dyn FnMut(&TreePath, &Node) -> Result<()>,
    ) -> Result<()> {
        self.entries(dir).try_for_each(|entry| {
            let Entry { name, node } = entry?;
            path.within(&name, |path| {
                visit(path, &node)?;
                let below = node.body.as_dir().filter(|below| enter(below));
                below.map_or(Ok(()), |below| self.walk_where(below, path, enter, visit))
            })
        })
    }
}

impl Writer {
    /// Takes on a whole directory by reference, as [`Writer::adopt`] does one object.
    pub(crate) fn adopt_dir(&self, source: &Reader, dir: &Dir) -> Result<()> {
        let adopt_pages = |dir: &Dir| {
            source.visit_pages::<Entry>(dir.root, &mut |page, _| self.adopt(source, Class::Tree, page))
        };
        adopt_pages(dir)?;
        source.walk(dir, &mut |_, node| match &node.body {
            Body::Dir(dir) => adopt_pages(dir),
            Body::File(content) => self.adopt_content(source, content),
            _ => Ok(()),
        })
    }
}
