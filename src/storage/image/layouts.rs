//! Measures directories, and remembers them for all of a store's images on this host.

use std::path::Path;
use std::sync::Arc;

use super::erofs::Inode;
use super::links::Links;
use super::notes::{Notes, Subject};
use super::plan::{Block, Plan, Planner};
use super::span::{Measure, Span};
use crate::base::patience::{Wait, may_wait};
use crate::storage::cas::{Digest, MemoryCache, Reader};
use crate::storage::tree::{Dir, Entry, Node, TreePath};
use crate::{Error, Result};

/// For plans, and as much again for hard links.
const MEMORY_BYTES: usize = 32 << 20;
/// Nothing counts for more than this, or it would be dropped at once and worked out for every read.
const MAX_COUNTED_BYTES: usize = MEMORY_BYTES / 4;
/// A directory with fewer inodes below it is quickly measured again, and gets no note.
const MIN_NOTED_INODES: u64 = 256;

pub(crate) struct Layouts {
    plans: MemoryCache<Digest, Arc<Plan>>,
    links: MemoryCache<Digest, Arc<Links>>,
    notes: Notes,
}

pub(super) fn cannot_hold(path: &TreePath, why: Error) -> Error {
    why.context(format_args!("an EROFS image cannot hold {path}"))
}

impl Layouts {
    pub(crate) fn new(state_dir: &Path) -> Arc<Self> {
        let (plans, links) = (MemoryCache::new(MEMORY_BYTES), MemoryCache::new(MEMORY_BYTES));
        Arc::new(Self { plans, links, notes: Notes::new(state_dir.join("image-sizes")) })
    }

    /// A tree's root and its hard links. These are noted however small, so that a listing needs no store.
    pub(super) fn measure_tree(&self, reader: &Reader, root: &Dir) -> Result<(Measure, Span)> {
        let noted = |subject, measure: &dyn Fn() -> Result<Measure>| match self.notes.get(subject) {
            Some(measure) => Ok(measure),
            None => measure().inspect(|measure| self.notes.put(subject, *measure)),
        };
        let tree = noted(Subject::Directory(root.root), &|| Ok(self.plan(reader, root)?.measure))?;
        if root.linked == 0 {
            return Ok((tree, Span::default()));
        }
        let measure_links = || Ok(Measure { size: 0, below: self.links(reader, root)?.total });
        Ok((tree, noted(Subject::HardLinks(root.root), &measure_links)?.below))
    }

    /// The inode of an entry that is no hard link, and what is below it. `path` is only for messages.
    pub(super) fn measure_node(
        &self,
        reader: &Reader,
        node: Node,
        path: &mut TreePath,
    ) -> Result<(Inode, Span)> {
        let Measure { size, below } = match node.body.as_dir() {
            None => Measure::default(),
            Some(dir) => match self.known_measure(dir) {
                Some(measure) => measure,
                None => self.make_plan(reader, dir, path)?.measure,
            },
        };
        Ok((Inode::new(node, size).map_err(|why| cannot_hold(path, why))?, below))
    }

    fn known_measure(&self, dir: &Dir) -> Option<Measure> {
        self.plans
            .get(&dir.root)
            .map(|plan| plan.measure)
            .or_else(|| self.notes.get(Subject::Directory(dir.root)))
    }

    pub(super) fn plan(&self, reader: &Reader, dir: &Dir) -> Result<Arc<Plan>> {
        self.plans.get(&dir.root).map_or_else(|| self.make_plan(reader, dir, &mut TreePath::default()), Ok)
    }

    fn make_plan(&self, reader: &Reader, dir: &Dir, path: &mut TreePath) -> Result<Arc<Plan>> {
        may_wait(Wait::Chore)?;
        let mut planner = Planner::default();
        for entry in reader.entries(dir) {
            let Entry { name, node } = entry?;
            let mut span = Span::default();
            if node.link.is_none() {
                let (inode, below) = path.within(&name, |path| self.measure_node(reader, node, path))?;
                span = inode.span() + below;
            }
            planner.push(name.as_bytes(), span);
        }
        let plan = Arc::new(planner.finish());
        if plan.measure.below.inodes >= MIN_NOTED_INODES {
            self.notes.put(Subject::Directory(dir.root), plan.measure);
        }
        let bytes = size_of::<Plan>() + plan.blocks.len() * size_of::<Block>();
        self.plans.insert(dir.root, plan.clone(), bytes.min(MAX_COUNTED_BYTES));
        Ok(plan)
    }

    pub(super) fn known_links(&self, root: &Dir) -> Option<Arc<Links>> {
        self.links.get(&root.root)
    }

    /// It reads only the directories that have hard links below them.
    pub(super) fn links(&self, reader: &Reader, root: &Dir) -> Result<Arc<Links>> {
        if let Some(links) = self.known_links(root) {
            return Ok(links);
        }
        may_wait(Wait::Chore)?;
        let mut links = Links::default();
        reader.walk_where(root, &mut TreePath::default(), &|dir| dir.linked > 0, &mut |path, node| {
            node.link.map_or(Ok(()), |link| links.add(link, node)).map_err(|why| cannot_hold(path, why))
        })?;
        let links = Arc::new(links);
        self.links.insert(root.root, links.clone(), links.memory_bytes().min(MAX_COUNTED_BYTES));
        Ok(links)
    }
}
