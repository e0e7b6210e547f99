//! Which packs a writer may reuse: those that an index file in the store lists and the ledger does not name.
//!
//! Not knowing of a pack only costs storing its content again. So a writer starts from what a bounded
//! effort tells it, and learns the rest once it has stored as much as that would cost.
//!
//! Lock order: `unlearned`, `known`.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::handle::Cas;
use super::ids::{Digest, IndexId, PackId};
use super::ledger::Ledger;
use super::locator::ListedFile;
use crate::Result;
use crate::base::parallel::map_requests;

/// The effort at the start: index files listed, files read, and bytes read.
const FIRST_LISTED: usize = 3000;
const FIRST_READ: usize = 24;
const FIRST_BYTES: u64 = 32 << 20;
/// A large file is not read at the start for less than this share of new packs.
const WORTHWHILE_SHARE: f64 = 0.25;
/// What one request is taken to cost.
const REQUEST_BYTES: u64 = 16 << 10;
const NOTHING_TO_LEARN: u64 = u64::MAX;

#[derive(Default)]
struct Known {
    /// The index files that the store was seen to have.
    files: HashSet<IndexId>,
    shunned: HashSet<PackId>,
    /// The packs that were found reusable, and a file that lists each.
    packs: HashMap<PackId, IndexId>,
}

#[derive(Default)]
struct Unlearned {
    files: Vec<ListedFile>,
    is_listing_cut: bool,
}

pub(super) struct Reusable {
    cas: Arc<Cas>,
    known: RwLock<Known>,
    unlearned: Mutex<Unlearned>,
    /// In bytes: what learning the rest would cost, and what was stored without it.
    cost: AtomicU64,
    stored: AtomicU64,
}

impl Reusable {
    /// It knows of no pack yet.
    pub(super) fn new(cas: Arc<Cas>) -> Self {
        let (known, unlearned, stored) = Default::default();
        Self { cas, known, unlearned, cost: AtomicU64::new(NOTHING_TO_LEARN), stored }
    }

    /// Starts again from the store's present state.
    pub(super) fn learn(&self, ledger: &Ledger) -> Result<()> {
        let (locator, mut unlearned) = (&self.cas.locator, self.unlearned.lock());
        let (listed, is_whole) = locator.list(FIRST_LISTED)?;
        let local = locator.local();
        let mut unseen: Vec<_> = listed.iter().copied().filter(|(id, _)| !local.has_header(*id)).collect();
        unseen.sort_by_key(|(_, size)| Reverse(*size));
        let budget = AtomicU64::new(FIRST_BYTES);
        let can_afford = |size| budget.try_update(Relaxed, Relaxed, |left| left.checked_sub(size)).is_ok();
        map_requests(&unseen[..unseen.len().min(FIRST_READ)], |(id, size)| {
            locator.load(*id, |new_share| new_share >= WORTHWHILE_SHARE && can_afford(*size))
        })?;
        let files = listed.iter().map(|(id, _)| *id).collect();
        if is_whole && unseen.len() <= FIRST_READ {
            local.keep_only(&files);
        }
        *self.known.write() = Known { files, shunned: ledger.discouraged().collect(), packs: HashMap::new() };
        self.set_unlearned(&mut unlearned, listed, !is_whole);
        Ok(())
    }

    fn set_unlearned(&self, unlearned: &mut Unlearned, mut files: Vec<ListedFile>, is_listing_cut: bool) {
        files.retain(|(id, _)| !self.cas.locator.local().has_file(*id));
        let cost = files.iter().map(|(_, size)| size + REQUEST_BYTES).sum();
        let is_done = files.is_empty() && !is_listing_cut;
        self.cost.store(if is_done { NOTHING_TO_LEARN } else { cost }, Relaxed);
        *unlearned = Unlearned { files, is_listing_cut };
    }

    fn finish_listing(&self, unlearned: &mut Unlearned) -> Result<()> {
        if unlearned.is_listing_cut {
            let listed = self.cas.locator.list(usize::MAX)?.0;
            self.known.write().files.extend(listed.iter().map(|(id, _)| *id));
            self.set_unlearned(unlearned, listed, false);
        }
        Ok(())
    }

    /// Counts bytes that are about to be stored, and first learns the rest if that is the cheaper by now.
    pub(super) fn before_storing(&self, bytes: u64) -> Result<()> {
        let stored = self.stored.fetch_add(bytes, Relaxed) + bytes;
        if stored <= self.cost.load(Relaxed) {
            return Ok(());
        }
        let mut unlearned = self.unlearned.lock();
        self.finish_listing(&mut unlearned)?;
        if stored > self.cost.load(Relaxed) {
            map_requests(&unlearned.files, |(id, _)| self.cas.locator.load(*id, |_| true))?;
            self.set_unlearned(&mut unlearned, Vec::new(), false);
            self.stored.store(0, Relaxed);
        }
        Ok(())
    }

    /// Whether the store may hold objects that [`Self::find`] does not know of.
    pub(super) fn is_partial(&self) -> bool {
        self.cost.load(Relaxed) != NOTHING_TO_LEARN
    }

    pub(super) fn shun(&self, ledger: &Ledger) {
        let Known { shunned, packs, .. } = &mut *self.known.write();
        shunned.extend(ledger.discouraged());
        packs.retain(|pack, _| !shunned.contains(pack));
    }

    /// For the packs that the writer has just indexed.
    pub(super) fn add(&self, packs: impl Iterator<Item = PackId>, file: IndexId) {
        self.known.write().packs.extend(packs.map(|pack| (pack, file)));
    }

    /// A pack that holds the object and may be reused, and an index file that lists it.
    pub(super) fn find(&self, digest: &Digest) -> Option<(PackId, IndexId)> {
        let known = self.known.read();
        if known.files.is_empty() && known.packs.is_empty() {
            return None;
        }
        drop(known);
        let locations = self.cas.locator.local().locations(digest);
        let newest = || locations.iter().rev().find_map(|at| Some((at.pack, self.file_listing(at.pack)?)));
        newest().or_else(|| {
            // This host has met the object, so the listing may have stopped short of its file.
            let mut unlearned =
                (!locations.is_empty() && self.is_partial()).then(|| self.unlearned.lock())?;
            let listed = self.finish_listing(&mut unlearned);
            unlearned.is_listing_cut = false;
            listed.ok().and_then(|()| newest())
        })
    }

    /// An index file that lists the pack, if it may be reused.
    pub(super) fn file_listing(&self, pack: PackId) -> Option<IndexId> {
        if let Some(file) = self.known.read().packs.get(&pack) {
            return Some(*file);
        }
        let (file, mut known) = (self.cas.locator.local().file_listing(pack)?, self.known.write());
        let is_reusable = known.files.contains(&file) && !known.shunned.contains(&pack);
        is_reusable.then(|| *known.packs.entry(pack).or_insert(file))
    }
}
