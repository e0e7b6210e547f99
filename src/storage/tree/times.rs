//! A split's upload times: a second tree of the same names, whose mtimes are those times.
//!
//! They stay out of the split's own tree so that equal trees have equal digests.

use super::build::DirBuilder;
use super::node::{Body, Dir, Entry, Meta, Node, Timestamp, Tree};
use super::path::{MAX_DEPTH, too_deep};
use crate::Result;
use crate::storage::cas::{Reader, Sink};

/// When an entry was uploaded, and the times below it if it is a directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Uploaded {
    pub(crate) at: Timestamp,
    pub(crate) below: Option<Dir>,
}

impl Uploaded {
    fn node(self) -> Node {
        // A FIFO is the shortest entry there is.
        Node::new(Meta::plain(0, self.at), self.below.map_or(Body::Fifo, Body::Dir))
    }

    /// The times of an entry of this directory. What a split took unchanged from its base has none.
    pub(crate) fn child(&self, reader: &Reader, name: &[u8]) -> Result<Self> {
        let node = self.below.map_or(Ok(None), |dir| reader.lookup(&dir, name))?;
        Ok(node
            .map(|node| Self { at: node.meta.mtime, below: node.body.as_dir().copied() })
            .unwrap_or_default())
    }
}

/// Writes the times of a stored directory, `depth` below its root, all of which got its place `at` one time.
pub(crate) fn uniform_times(
    sink: &dyn Sink,
    reader: &Reader,
    dir: &Dir,
    at: Timestamp,
    depth: usize,
) -> Result<Dir> {
    if depth > MAX_DEPTH {
        return Err(too_deep());
    }
    let mut times = DirBuilder::new(sink);
    for entry in reader.entries(dir) {
        let Entry { name, node } = entry?;
        let below =
            node.body.as_dir().map(|below| uniform_times(sink, reader, below, at, depth + 1)).transpose()?;
        times.push(&Entry { name, node: Uploaded { at, below }.node() })?;
    }
    times.finish()
}

/// A tree and its upload times.
#[derive(Clone, Debug)]
pub(crate) struct TimedTree {
    pub(crate) tree: Tree,
    pub(crate) times: Uploaded,
}

/// Writes a directory and, if asked, its directory of times.
pub(crate) struct TimedDirBuilder<'a> {
    entries: DirBuilder<'a>,
    times: Option<DirBuilder<'a>>,
}

impl<'a> TimedDirBuilder<'a> {
    pub(crate) fn new(sink: &'a dyn Sink, with_times: bool) -> Self {
        Self { entries: DirBuilder::new(sink), times: with_times.then(|| DirBuilder::new(sink)) }
    }

    pub(crate) fn push(&mut self, entry: Entry, uploaded: Uploaded) -> Result<()> {
        self.entries.push(&entry)?;
        self.times
            .as_mut()
            .map_or(Ok(()), |times| times.push(&Entry { name: entry.name, node: uploaded.node() }))
    }

    pub(crate) fn finish(self, meta: Meta, at: Timestamp) -> Result<TimedTree> {
        let times = Uploaded { at, below: self.times.map(DirBuilder::finish).transpose()? };
        Ok(TimedTree { tree: Tree { dir: self.entries.finish()?, meta }, times })
    }
}
