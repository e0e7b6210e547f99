//! Rewrites index files: to drop packs that are going, and to keep their number small.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use super::inventory::{Index, Inventory, by_pack};
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::parallel::map_requests;
use crate::base::units::age;
use crate::storage::cas::index_file::MAX_INDEX_PACKS;
use crate::storage::cas::pack::Location;
use crate::storage::cas::{Class, Digest, PackId};
use crate::storage::host::Host;

const ENTRIES_PER_FILE: usize = 400_000;
/// Merging makes snapshots' hints stale, so it waits until there is much to gain.
const MIN_SMALL_FILES: usize = 64;

/// Collects whole packs into index files of a good size.
pub(super) struct IndexWriter<'a> {
    host: &'a Host,
    class: Class,
    packs: usize,
    entries: Vec<(Digest, Location)>,
}

impl<'a> IndexWriter<'a> {
    pub(super) fn new(host: &'a Host, class: Class) -> Self {
        Self { host, class, packs: 0, entries: Vec::new() }
    }

    pub(super) fn add_pack(&mut self, contents: impl IntoIterator<Item = (Digest, Location)>) -> Result<()> {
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
        if entries.is_empty() { Ok(()) } else { self.host.cas.publish_index(self.class, &entries).map(drop) }
    }
}

/// Replaces the index files that list a doomed or missing pack, and merges small ones that are older
/// than `grace`. New files are stored before old ones are deleted. Returns how many were replaced.
pub(super) fn compact(
    host: &Host,
    inventory: &Inventory,
    doomed: &BTreeSet<PackId>,
    grace: Duration,
) -> Result<usize> {
    let stays = |pack: &PackId| inventory.packs.contains_key(pack) && !doomed.contains(pack);
    let is_small = |index: &Index| {
        index.entries < ENTRIES_PER_FILE / 4
            && index.packs.len() < MAX_INDEX_PACKS / 4
            && age(index.written) >= grace
    };
    let merging = inventory.indexes.iter().filter(|index| is_small(index)).count() >= MIN_SMALL_FILES;
    let replaced: Vec<_> = inventory
        .indexes
        .iter()
        .filter(|index| !index.packs.iter().all(stays) || (merging && is_small(index)))
        .collect();
    for class in Class::ALL {
        let of_class = replaced.iter().filter(|index| index.id.class() == class);
        let packs: HashSet<_> = of_class.flat_map(|index| &index.packs).filter(|pack| stays(pack)).collect();
        let mut writer = IndexWriter::new(host, class);
        for (_, copies) in by_pack(inventory.copies.iter().filter(|copy| packs.contains(&copy.at.pack))) {
            writer.add_pack(copies.iter().map(|copy| (copy.digest, copy.at)))?;
        }
        writer.flush()?;
    }
    failpoint("gc.indexes-written")?;
    map_requests(&replaced, |index| host.store.objects().delete(&index.id.key())).map(|deleted| deleted.len())
}
