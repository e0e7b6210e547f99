//! Copies artifacts from one store to another: only what is missing, and content before the record.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use super::find::read;
use super::model::Part;
use super::name::ArtifactRef;
use super::put::{OnSame, Placed, announce, assemble, place, successor};
use super::record::find_strong;
use crate::Result;
use crate::storage::cas::Writer;
use crate::storage::host::Host;

pub(crate) struct Copier<'a> {
    from: &'a Host,
    to: &'a Host,
    with_buildtree: bool,
    /// Made for the first artifact that is missing, because that reads the store's index files.
    writer: OnceCell<Writer>,
}

impl<'a> Copier<'a> {
    pub(crate) fn new(from: &'a Host, to: &'a Host, with_buildtree: bool) -> Self {
        Self { from, to, with_buildtree, writer: OnceCell::new() }
    }

    /// Copies the artifact that `name` leads to, or the optional parts of it that the other store lacks.
    pub(crate) fn copy(&self, name: &ArtifactRef) -> Result<Placed> {
        let left_out: &[Part] = if self.with_buildtree { &[] } else { &[Part::Buildtree] };
        let artifact = read(&self.from.store, name)?.without(left_out);
        let there = find_strong(&self.to.store, artifact.name())?;
        if successor(there.as_ref(), &artifact, OnSame::Complete)?.is_none()
            && let Some(artifact) = there
        {
            return announce(&self.to.store, &artifact).map(|()| Placed { artifact, changed: false });
        }
        // Every part passes through the writer, because the record there may be deleted meanwhile.
        let (writer, mut trees) = (self.writer()?, BTreeMap::new());
        for (part, snapshot) in artifact.parts() {
            writer.adopt_dir(&snapshot.reader(&self.from.cas), &snapshot.tree.dir)?;
            trees.insert(*part, snapshot.tree.clone());
        }
        place(writer, &assemble(writer, artifact.facts, trees)?, OnSame::Complete)
    }

    fn writer(&self) -> Result<&Writer> {
        match self.writer.get() {
            Some(writer) => Ok(writer),
            None => Writer::new(&self.to.cas).map(|writer| self.writer.get_or_init(|| writer)),
        }
    }

    /// The compressed bytes that the other store has gained.
    pub(crate) fn copied_bytes(&self) -> u64 {
        self.writer.get().map_or(0, Writer::stored_bytes)
    }
}
