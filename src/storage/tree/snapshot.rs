//! A tree as a record names it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::node::Tree;
use crate::Result;
use crate::storage::cas::{Cas, IndexId, Reader, Writer, merge_hints};

/// A tree as a record names it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) tree: Tree,
    /// Index files that listed its objects when it was made. Readers look there first.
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
        snapshot.hints = union_of_hints([&snapshot].into_iter().chain(sources));
        Ok(snapshot)
    }

    pub(crate) fn reader(&self, cas: &Arc<Cas>) -> Reader {
        cas.reader(&self.hints)
    }
}

pub(super) fn union_of_hints<'a>(snapshots: impl IntoIterator<Item = &'a Snapshot>) -> Vec<IndexId> {
    merge_hints(&snapshots.into_iter().map(|snapshot| &snapshot.hints[..]).collect::<Vec<_>>())
}
