//! Rewrites index files: to drop packs that are going, and to keep their number small.

use std::collections::{BTreeSet, HashSet};

use super::copies::Entry;
use super::inventory::{Index, Inventory};
use super::kept::Kept;
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::parallel::map_requests;
use crate::storage::cas::index_file::{self, MAX_INDEX_PACKS};
use crate::storage::cas::{Class, IndexId, PackId};

const ENTRIES_PER_FILE: usize = 400_000;
/// Merging makes snapshots' hints stale, so it waits until there is something to gain.
const MIN_SMALL_FILES: usize = 16;

/// Collects whole packs into index files of a good size.
pub(super) struct IndexWriter<'a> {
    target: &'a Kept,
    class: Class,
    packs: usize,
    entries: Vec<Entry>,
}

impl<'a> IndexWriter<'a> {
    pub(super) fn new(target: &'a Kept, class: Class) -> Self {
        Self { target, class, packs: 0, entries: Vec::new() }
    }

    pub(super) fn add_pack(&mut self, contents: Vec<Entry>) -> Result<()> {
        self.entries.extend(contents);
        self.packs += 1;
        if self.packs == MAX_INDEX_PACKS || self.entries.len() >= ENTRIES_PER_FILE {
            self.flush()
        } else {
            Ok(())
        }
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        self.packs = 0;
        let entries = std::mem::take(&mut self.entries);
        if entries.is_empty() {
            return Ok(());
        }
        let (key, encoded) = (IndexId::generate(self.class).key(), index_file::encode(&entries));
        self.target.store.put_immutable(&key, std::slice::from_ref(&encoded))?;
        self.target.keep(&key, &encoded);
        Ok(())
    }
}

/// Replaces the index files that list a doomed or missing pack, and merges small ones. New files are stored
/// before old ones are deleted. Returns how many were replaced.
pub(super) fn compact(inventory: &Inventory, doomed: &BTreeSet<PackId>) -> Result<usize> {
    let stays = |pack: &PackId| inventory.packs.contains_key(pack) && !doomed.contains(pack);
    let is_small =
        |index: &Index| index.entries < ENTRIES_PER_FILE / 4 && index.packs.len() < MAX_INDEX_PACKS / 4;
    let merging = inventory.indexes.iter().filter(|index| is_small(index)).count() >= MIN_SMALL_FILES;
    let is_replaced = |index: &&Index| !index.packs.iter().all(stays) || (merging && is_small(index));
    let mut replaced = Vec::new();
    for class in Class::ALL {
        let files = || inventory.indexes.iter().filter(|index| index.id.class() == class).filter(is_replaced);
        let packs: HashSet<_> = files().flat_map(|index| &index.packs).copied().filter(stays).collect();
        let mut writer = IndexWriter::new(&inventory.source, class);
        let add = |packs: Vec<_>| packs.into_iter().try_for_each(|entries| writer.add_pack(entries));
        let unreadable = inventory.visit_entries(files(), packs, add)?;
        writer.flush()?;
        replaced.extend(files().map(|index| index.id).filter(|id| !unreadable.contains(id)));
    }
    failpoint("gc.indexes-written")?;
    map_requests(&replaced, |id| inventory.source.store.objects().delete(&id.key()))
        .map(|deleted| deleted.len())
}
