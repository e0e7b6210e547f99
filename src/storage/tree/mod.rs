//! Trees: Merkle directories with full POSIX metadata, and the algorithms on them.

mod build;
mod codec;
mod diff;
mod links;
mod merge;
mod node;
mod overlay;
mod path;
mod read;
#[cfg(test)]
mod tests;
mod times;
mod zip;

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use build::{Draft, build_dir};
pub(crate) use diff::diff;
pub(crate) use links::settle_links;
pub(crate) use merge::{Dispute, Side, merge};
pub(crate) use node::*;
pub(crate) use overlay::overlay;
pub(crate) use path::{MAX_DEPTH, TreePath, too_deep};
pub(crate) use times::{TimedDirBuilder, TimedTree, Uploaded};

use crate::Result;
use crate::storage::cas::{Cas, IndexId, Reader, Writer};

pub(crate) const CONFLICTS_DIR: &str = ".conflicts";
pub(crate) const CHECKPOINTS_DIR: &str = ".checkpoints";

/// Whether uploads and seals leave this name out of the root of a bundle or a split.
pub(crate) fn is_reserved_at_root(name: &FileName) -> bool {
    [CONFLICTS_DIR, CHECKPOINTS_DIR, ".datamon"].iter().any(|reserved| reserved.as_bytes() == name.as_bytes())
}

/// A tree as a record names it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) tree: Tree,
    /// The index files that listed its objects when it was made. Readers look there first.
    pub(crate) hints: Vec<IndexId>,
}

impl Snapshot {
    /// Flushes `writer`, through which all of `tree` has passed.
    pub(crate) fn of(writer: &Writer, tree: Tree) -> Result<Self> {
        Ok(Self { tree, hints: writer.hints()? })
    }

    /// Like [`Self::of`], for a tree that also takes directories whole from `sources`.
    pub(crate) fn drawing_on<'a>(
        writer: &Writer,
        tree: Tree,
        sources: impl IntoIterator<Item = &'a Self>,
    ) -> Result<Self> {
        let mut snapshot = Self::of(writer, tree)?;
        let sources: Vec<_> = sources.into_iter().collect();
        snapshot.hints = union_of_hints(sources.into_iter().chain([&snapshot]));
        Ok(snapshot)
    }

    pub(crate) fn reader(&self, cas: &Arc<Cas>) -> Reader {
        cas.reader(&self.hints)
    }
}

fn union_of_hints<'a>(snapshots: impl IntoIterator<Item = &'a Snapshot>) -> Vec<IndexId> {
    snapshots
        .into_iter()
        .flat_map(|snapshot| &snapshot.hints)
        .copied()
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}
