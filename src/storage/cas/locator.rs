//! Finds objects: in the local index, then in the index files that a snapshot names, then in all.
//!
//! The likeliest files are searched first, a few at a time, so the cost does not grow with their number.
//! An index file is searched by range requests until reading it whole is cheaper. Whatever is read goes
//! into the local index, which alone gives answers.
//!
//! Lock order: an index file's search, a slot for a large load, the local index.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::ids::{Class, Digest, INDEXES_DIR, IndexId};
use super::index_file::{self, HEAD_BYTES, Header, IndexFile};
use super::local_index::LocalIndex;
use super::pack::Location;
use crate::base::parallel::{Slots, map_requests};
use crate::base::patience::{Wait, may_wait};
use crate::storage::store::Store;
use crate::{ErrorKind, Result};

/// An index file is searched by ranges this often, and once more for each MiB, before it is read whole.
const FREE_PROBES: u64 = 3;
const REMEMBERED_HEADERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// A listing is not atomic, so during a compaction it can miss both the old file and the new.
const LISTINGS: usize = 3;
const MAX_FILES_AT_ONCE: usize = 16;
/// Bounds the memory that decoded index files take.
static LARGE_LOADS: Slots = Slots::new(2);

#[derive(Default)]
struct Searched {
    header: Option<Header>,
    probes: u64,
    /// `gc` has replaced it.
    is_gone: bool,
}

/// An index file that the store has, and its size.
pub(super) type ListedFile = (IndexId, u64);

enum Search {
    Found(Location),
    NotFound,
    /// A file was gone, and then its neighbours most likely are too.
    Stale,
}

pub(super) struct Locator {
    store: Store,
    dir: PathBuf,
    local: OnceLock<LocalIndex>,
    searched: Mutex<LruCache<IndexId, Arc<Mutex<Searched>>>>,
    /// The last listing that a search took, largest first.
    listing: Mutex<Arc<[IndexId]>>,
    /// For each class, the file that had the last object. The next is often its neighbour.
    last_hit: Mutex<[Option<IndexId>; 2]>,
}

impl Locator {
    pub(super) fn new(store: Store, dir: PathBuf) -> Self {
        let (local, listing, last_hit) = Default::default();
        Self { store, dir, local, searched: Mutex::new(LruCache::new(REMEMBERED_HEADERS)), listing, last_hit }
    }

    pub(super) fn local(&self) -> &LocalIndex {
        self.local.get_or_init(|| LocalIndex::open(self.dir.clone()))
    }

    pub(super) fn settle(&self) {
        if let Some(local) = self.local.get() {
            local.settle();
        }
    }

    /// A copy of the object other than those in `tried`, or `None` if no index file names one.
    pub(super) fn find(
        &self,
        class: Class,
        digest: &Digest,
        hints: &[IndexId],
        tried: &[Location],
    ) -> Result<Option<Location>> {
        // The newest copy first: an older one may have been repacked or found damaged.
        let known = || self.local().locations(digest).into_iter().rfind(|at| !tried.contains(at));
        if let Some(at) = known() {
            return Ok(Some(at));
        }
        may_wait(Wait::Content)?;
        let hinted: Vec<_> = hints.iter().copied().filter(|id| id.class() == class).collect();
        let last_hit = self.last_hit.lock()[class.slot()];
        let mut searched = HashSet::new();
        // The hints alone, then the last listing, then new ones.
        for round in 0..LISTINGS + 2 {
            if round > 1 {
                let mut listed = self.list(usize::MAX)?.0;
                self.forget_absences(&listed);
                listed.sort_by_key(|(_, size)| Reverse(*size));
                *self.listing.lock() = listed.into_iter().map(|(id, _)| id).collect();
            }
            let listing = self.listing.lock().clone();
            let files = if round == 0 { hinted.clone() } else { likeliest_first(class, &hinted, &listing) };
            let first = last_hit.filter(|id| files.contains(id));
            let is_new = |id: &IndexId| !searched.contains(id) && !self.local().has_file(*id);
            let files: Vec<_> = first
                .into_iter()
                .chain(files.into_iter().filter(|id| Some(*id) != first))
                .filter(is_new)
                .collect();
            // Only the last listing is searched to its end whatever is missing from it.
            let is_final = round == LISTINGS + 1;
            match self.search_in_waves(&files, digest, &known, is_final)? {
                Search::Found(at) => {
                    self.last_hit.lock()[class.slot()] = self.local().file_listing(at.pack);
                    return Ok(Some(at));
                }
                Search::NotFound => searched.extend(files),
                Search::Stale => {}
            }
        }
        Ok(None)
    }

    /// A file that was missing may have been restored from a backup.
    fn forget_absences(&self, listed: &[ListedFile]) {
        let mut searched = self.searched.lock();
        for (id, _) in listed {
            if searched.peek(id).and_then(|file| file.try_lock()).is_some_and(|file| file.is_gone) {
                searched.pop(id);
            }
        }
    }

    fn search_in_waves(
        &self,
        mut files: &[IndexId],
        digest: &Digest,
        known: &dyn Fn() -> Option<Location>,
        to_the_end: bool,
    ) -> Result<Search> {
        let mut at_once = 1;
        loop {
            if let Some(at) = known() {
                return Ok(Search::Found(at));
            }
            let Some(wave) = files.split_off(..at_once.min(files.len())).filter(|wave| !wave.is_empty())
            else {
                return Ok(Search::NotFound);
            };
            let exist = map_requests(wave, |id| unless_damaged(*id, self.search(*id, digest)))?;
            if exist.contains(&Some(false)) && !to_the_end && known().is_none() {
                return Ok(Search::Stale);
            }
            at_once = MAX_FILES_AT_ONCE.min(2 * at_once);
        }
    }

    /// Writes an index file of `entries` to the store and to the local index.
    pub(super) fn publish(&self, class: Class, entries: &[(Digest, Location)]) -> Result<IndexId> {
        let (id, encoded) = (IndexId::generate(class), index_file::encode(entries));
        self.store.put_immutable(&id.key(), std::slice::from_ref(&encoded))?;
        self.import(id, &encoded).map(|()| id)
    }

    /// At least `enough` of the store's index files, and whether they are all.
    pub(super) fn list(&self, enough: usize) -> Result<(Vec<ListedFile>, bool)> {
        let (listed, is_whole) = self.store.objects().list_some(INDEXES_DIR, enough)?;
        let files = listed.iter().filter_map(|object| Some((IndexId::from_key(&object.key)?, object.size)));
        Ok((files.collect(), is_whole))
    }

    fn import(&self, id: IndexId, encoded: &[u8]) -> Result<()> {
        self.local().add_file(id, &IndexFile::decode(encoded)?, encoded);
        Ok(())
    }

    /// Reads an index file's header, and then the rest if `is_wanted`, given the share of it that is new here.
    pub(super) fn load(&self, id: IndexId, is_wanted: impl Fn(f64) -> bool) -> Result<()> {
        let load = || {
            let Some((header, head)) = self.read_head(id)? else { return Ok(()) };
            let missing = self.local().add_header(id, &header.packs);
            let is_at_hand = head.len() as u64 >= header.file_len();
            if missing > 0 && (is_at_hand || is_wanted(missing as f64 / header.packs.len() as f64)) {
                self.load_rest(id, &header, &head)?;
            }
            Ok(())
        };
        unless_damaged(id, load()).map(drop)
    }

    fn read_head(&self, id: IndexId) -> Result<Option<(Header, Bytes)>> {
        let Some(head) = self.store.objects().get_range(&id.key(), 0..HEAD_BYTES)? else { return Ok(None) };
        Ok(Some((Header::decode(&head)?, head)))
    }

    fn load_rest(&self, id: IndexId, header: &Header, head: &[u8]) -> Result<()> {
        if head.len() as u64 >= header.file_len() {
            return self.import(id, head);
        }
        let _slot = LARGE_LOADS.take();
        let whole = self.store.objects().get_range(&id.key(), 0..header.file_len())?;
        whole.map_or(Ok(()), |whole| self.import(id, &whole))
    }

    /// Brings what this index file says of `digest` into the local index, and tells whether the file exists.
    fn search(&self, id: IndexId, digest: &Digest) -> Result<bool> {
        let searched = self.searched.lock().get_or_insert(id, Arc::default).clone();
        let Searched { header, probes, is_gone } = &mut *searched.lock();
        if *is_gone || self.local().has_file(id) {
            return Ok(!*is_gone);
        }
        let header = match header {
            Some(header) => header,
            None => match self.read_head(id)? {
                None => {
                    *is_gone = true;
                    return Ok(false);
                }
                Some((header, head)) if header.file_len() <= HEAD_BYTES => {
                    return self.load_rest(id, &header, &head).map(|()| true);
                }
                Some((read, _)) if self.local().add_header(id, &read.packs) == 0 => return Ok(true),
                Some((read, _)) => header.insert(read),
            },
        };
        *probes += 1;
        if *probes > FREE_PROBES + (header.file_len() >> 20) {
            self.load_rest(id, header, &[])?;
            return Ok(self.local().has_file(id));
        }
        let (bucket, range) = header.bucket_for(digest);
        if range.is_empty() {
            return Ok(true);
        }
        let bytes = self.store.objects().get_range(&id.key(), range.start as u64..range.end as u64)?;
        *is_gone = bytes.is_none();
        let Some(bytes) = bytes else { return Ok(false) };
        let mut entries = Vec::new();
        header.decode_bucket(bucket, &bytes, &mut entries)?;
        self.local().add_entries(&entries);
        Ok(true)
    }
}

/// The listed files of the class, taking turns between those that are hinted and the largest, which `gc`
/// merged. The other class comes last: a page can have the same bytes as a file.
fn likeliest_first(class: Class, hinted: &[IndexId], largest_first: &[IndexId]) -> Vec<IndexId> {
    let (listed, hinted_set): (HashSet<_>, HashSet<_>) =
        (largest_first.iter().collect(), hinted.iter().collect());
    let mut hinted = hinted.iter().filter(|id| listed.contains(id));
    let unhinted = || largest_first.iter().filter(|id| !hinted_set.contains(id));
    let mut files = Vec::new();
    for large in unhinted().filter(|id| id.class() == class) {
        files.push(*large);
        files.extend(hinted.next());
    }
    files.extend(hinted.chain(unhinted().filter(|id| id.class() != class)));
    files
}

/// One damaged index file must not hide the others.
fn unless_damaged<T>(id: IndexId, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            tracing::warn!("index file {} is damaged: {error}; `facetfs verify` rebuilds it", id.key());
            Ok(None)
        }
        result => result.map(Some),
    }
}
