//! What the remote cache keeps in the store.

use std::collections::BTreeMap;
use std::time::Duration;

use super::head::{CACHE_DIR, HEAD_KEY, Head};
use super::key::Kind;
use super::log::Tail;
use super::run::Trees;
use crate::Result;
use crate::base::units::age;
use crate::storage::cas::IndexId;
use crate::storage::facet::{Facet, Root};
use crate::storage::store::Store;
use crate::storage::tree::{Meta, Snapshot, Tree};

/// By then every server that runs has read the folded segments, and has most likely deleted them too.
const LONGEST_GRACE: Duration = Duration::from_secs(300);

pub(crate) struct Caches;

fn account(kind: Kind) -> String {
    format!("{CACHE_DIR}/{}", kind.name())
}

fn roots_of(trees: &Trees, hints: &[IndexId]) -> impl Iterator<Item = Root> {
    trees.0.iter().map(move |(kind, dir)| Root {
        account: account(*kind),
        name: account(*kind),
        snapshot: Snapshot { tree: Tree { dir: *dir, meta: Meta::default() }, hints: hints.to_vec() },
    })
}

impl Facet for Caches {
    fn directories(&self) -> &'static [&'static str] {
        &[CACHE_DIR]
    }

    /// The whole cache at one position of its log. What comes later has passed through a pinned writer.
    fn roots(&self, store: &Store) -> Result<Vec<Root>> {
        let tail = Tail::read(store)?;
        let Some(head) = &tail.place.head else { return Ok(Vec::new()) };
        let runs = head.runs.iter().flat_map(|run| roots_of(&run.trees, &head.hints));
        let segments = tail.segments().iter().flat_map(|segment| roots_of(&segment.packed, &segment.hints));
        Ok(runs.chain(segments).collect())
    }

    fn unpacked_bytes(&self, store: &Store) -> Result<Vec<(String, u64)>> {
        let mut bytes = BTreeMap::<_, u64>::new();
        for edit in Tail::read(store)?.edits() {
            if let Some(small) = &edit.small {
                *bytes.entry(edit.key.kind).or_default() += small.len() as u64;
            }
        }
        Ok(bytes.into_iter().map(|(kind, bytes)| (account(kind), bytes)).collect())
    }

    /// Folded segments are no roots, so deleting them changes nothing that is counted.
    fn clean(&self, store: &Store, grace: Duration) -> Result<usize> {
        let head = store.read::<Head>(HEAD_KEY)?.filter(|head| age(head.folded) >= grace.min(LONGEST_GRACE));
        head.map_or(Ok(()), |head| head.trim(store)).map(|()| 0)
    }
}
