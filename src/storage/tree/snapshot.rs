//! A tree as a record names it.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::node::Tree;
use crate::Result;
use crate::storage::cas::{Cas, IndexId, Reader, Writer};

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

pub(super) fn union_of_hints<'a>(snapshots: impl IntoIterator<Item = &'a Snapshot>) -> Vec<IndexId> {
    snapshots
        .into_iter()
        .flat_map(|snapshot| &snapshot.hints)
        .copied()
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}
