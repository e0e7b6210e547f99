//! Works out which packs are needed: pins first, then roots, then the index files.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;

use super::inventory::{Inventory, list_packs};
use super::kept::Kept;
use super::mark::Marker;
use super::pins;
use super::roots::all_roots;
use crate::base::failpoint::failpoint;
use crate::storage::cas::ledger::{Fate, LEDGER_KEY, Ledger};
use crate::storage::cas::pin::PinRecord;
use crate::storage::cas::{INDEXES_DIR, PackId};
use crate::storage::facet::{Facets, Root};
use crate::storage::host::Host;
use crate::storage::store::Store;
use crate::{Error, ErrorKind, Result};

const TRIES: usize = 5;

/// What the listings of a survey showed, in the order in which they were taken.
pub(super) struct Listings {
    packs: Vec<PackId>,
    pub(super) pins: Vec<PinRecord>,
    /// Those of each facet.
    roots: Vec<Vec<Root>>,
}

pub(super) struct Survey {
    pub(super) ledger: Ledger,
    pub(super) listings: Listings,
    pub(super) inventory: Inventory,
    /// Packs that existed before the pins were read, and that no pin covers.
    pub(super) unpinned: BTreeSet<PackId>,
    /// For each copy, whether it is the one that is to stay of an object that a root reaches.
    pub(super) is_keeper: Vec<bool>,
    /// The stored bytes of the keepers in each pack that has any.
    pub(super) kept_bytes: BTreeMap<PackId, u64>,
}

/// Runs `look` again where it found damage that another collector's work could explain.
pub(super) fn despite_collectors<T>(
    store: &Store,
    look: impl Fn() -> Result<T>,
    looks_damaged: impl Fn(&T) -> bool,
) -> Result<T> {
    for _ in 1..TRIES {
        let (before, result) = (Activity::read(store)?, look());
        let damaged = result.as_ref().map_or_else(|error| error.kind() == ErrorKind::Corrupt, &looks_damaged);
        if !damaged || !Activity::read(store)?.shows_collection_since(&before) {
            return result;
        }
    }
    look()
}

/// What a collector changes when it moves or deletes anything.
struct Activity {
    ledger_generation: u64,
    indexes: Vec<String>,
}

impl Activity {
    fn read(store: &Store) -> Result<Self> {
        let ledger_generation = store.slot::<Ledger>(LEDGER_KEY)?.generation();
        Ok(Self { ledger_generation, indexes: store.objects().children(INDEXES_DIR)? })
    }

    fn shows_collection_since(&self, before: &Self) -> bool {
        self.ledger_generation != before.ledger_generation
            || before.indexes.iter().any(|name| self.indexes.binary_search(name).is_err())
    }
}

impl Survey {
    pub(super) fn take(host: &Host, facets: Facets) -> Result<Self> {
        despite_collectors(&host.store, || Self::take_once(host, facets), |_| false)
    }

    fn take_once(host: &Host, facets: Facets) -> Result<Self> {
        let store = &host.store;
        let (ledger, packs) = (Ledger::read(store)?, list_packs(store)?.into_keys().collect());
        let pins = pins::read(store)?;
        failpoint("gc.pins-read")?;
        Self::of(host, ledger, Listings { packs, pins, roots: all_roots(store, facets)? })
    }

    /// The survey after this run's own changes, for condemning only. It lists again only the facets from
    /// `first_cleaned` on: a pack that is condemned wrongly is reprieved before it can be deleted.
    pub(super) fn again(self, host: &Host, facets: Facets, first_cleaned: usize) -> Result<Self> {
        let mut listings = { self }.listings;
        for (roots, facet) in listings.roots.iter_mut().zip(facets).skip(first_cleaned) {
            *roots = facet.roots(&host.store)?;
        }
        match Self::of(host, Ledger::read(&host.store)?, listings) {
            // Another collector may have taken what a root had then.
            Err(error) if error.kind() == ErrorKind::Corrupt => Self::take(host, facets),
            survey => survey,
        }
    }

    fn of(host: &Host, ledger: Ledger, listings: Listings) -> Result<Self> {
        let (Listings { packs, pins, roots }, inventory) = (&listings, Inventory::read(Kept::on(host))?);
        let writers: HashSet<_> = pins.iter().map(|pin| pin.writer).collect();
        let reused: HashSet<_> = pins.iter().flat_map(|pin| &pin.reused).collect();
        let unpinned = packs
            .iter()
            .copied()
            .filter(|pack| !writers.contains(&pack.writer()) && !reused.contains(pack))
            .filter(|pack| inventory.packs.contains_key(pack))
            .collect();

        let (mut marker, mut reached) =
            (Marker::new(&inventory, roots.iter().flatten())?, vec![false; inventory.copies.len()]);
        for root in roots.iter().flatten() {
            let walked =
                marker.walk(&root.snapshot.reader(&host.cas), &root.snapshot.tree.dir, &mut |object| {
                    reached[object] = true
                });
            walked.map_err(|error| error.context(format_args!("cannot read {}", root.name)))?;
        }
        drop(marker);
        let (mut is_keeper, mut kept_bytes) = (reached, BTreeMap::new());
        for copies in inventory.objects() {
            if std::mem::take(&mut is_keeper[copies.start]) {
                let keeper = choose_keeper(&inventory, &ledger, copies)?;
                let copy = &inventory.copies[keeper];
                *kept_bytes.entry(inventory.pack_of(copy)).or_default() += u64::from(copy.stored_len);
                is_keeper[keeper] = true;
            }
        }
        Ok(Self { ledger, listings, inventory, unpinned, is_keeper, kept_bytes })
    }

    /// Whether neither a pin nor a root needs the pack.
    pub(super) fn is_dead(&self, pack: &PackId) -> bool {
        self.unpinned.contains(pack) && !self.kept_bytes.contains_key(pack)
    }

    pub(super) fn size_of<'a>(&self, packs: impl IntoIterator<Item = &'a PackId>) -> u64 {
        packs.into_iter().filter_map(|pack| self.inventory.packs.get(pack)).sum()
    }
}

/// Of equally good copies, that in the largest pack, so that small packs that were combined stay dead.
fn choose_keeper(inventory: &Inventory, ledger: &Ledger, copies: Range<usize>) -> Result<usize> {
    let objections = |at: usize| {
        let pack = inventory.pack_of(&inventory.copies[at]);
        let (size, fate) = (inventory.packs.get(&pack)?, ledger.packs.get(&pack));
        let order =
            (ledger.damaged.contains(&pack), ledger.may_delete(&pack), fate.is_some(), Reverse(*size), pack);
        (fate != Some(&Fate::Doomed)).then_some((order, at))
    };
    let first = inventory.pack_of(&inventory.copies[copies.start]);
    let best = copies.filter_map(objections).min().map(|(_, at)| at);
    best.ok_or_else(|| Error::corrupt(format!("pack {} is missing", first.key())))
}
