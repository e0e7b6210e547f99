//! Finds objects: in the local index, then in the index files that a snapshot names, then in all.
//!
//! An index file is searched by range requests until reading it whole is cheaper. Whatever is read goes
//! into the local index, which alone gives answers.
//!
//! Lock order: an index file's search, a slot for a large load, the local index.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::ids::{Class, Digest, INDEXES_DIR, IndexId, PackId};
use super::index_file::{self, HEAD_BYTES, Header, IndexFile};
use super::local_index::LocalIndex;
use super::pack::Location;
use crate::base::parallel::{Slots, map_requests};
use crate::base::patience::{Wait, may_wait};
use crate::storage::store::Store;
use crate::{ErrorKind, Result};

/// An index file is searched by ranges this often, and once more for each MiB, before it is read whole.
const FREE_PROBES: u64 = 3;
const REMEMBERED_HEADERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// A listing is not atomic, so during a compaction it can miss both the old file and the new.
const LISTINGS: usize = 3;
/// Bounds the memory that decoded index files take.
static LARGE_LOADS: Slots = Slots::new(2);

#[derive(Default)]
struct Searched {
    header: Option<Header>,
    probes: u64,
}

pub(super) struct Locator {
    store: Store,
    dir: PathBuf,
    local: OnceLock<LocalIndex>,
    searched: Mutex<LruCache<IndexId, Arc<Mutex<Searched>>>>,
}

impl Locator {
    pub(super) fn new(store: Store, dir: PathBuf) -> Self {
        Self { store, dir, local: OnceLock::new(), searched: Mutex::new(LruCache::new(REMEMBERED_HEADERS)) }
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
        let mut candidates: Vec<_> = hints.iter().copied().filter(|id| id.class() == class).collect();
        for listings in 0..=LISTINGS {
            if listings > 0 {
                candidates = self.list()?;
            }
            candidates.retain(|id| self.local().packs_of(*id).is_none());
            map_requests(&candidates, |id| unless_damaged(*id, self.search(*id, digest)))?;
            if let Some(at) = known() {
                return Ok(Some(at));
            }
        }
        Ok(None)
    }

    /// Reads every index file that is not here yet, and tells which one lists each pack.
    pub(super) fn load_all(&self) -> Result<HashMap<PackId, IndexId>> {
        let listed = self.list()?;
        // Entries of collected packs are never removed one by one, so start again once most are stale.
        if self.local().file_count() > 2 * listed.len() + 64 {
            self.local().clear();
        }
        let missing: Vec<_> =
            listed.iter().copied().filter(|id| self.local().packs_of(*id).is_none()).collect();
        map_requests(&missing, |id| unless_damaged(*id, self.load(*id)))?;
        let packs =
            |id| self.local().packs_of(id).unwrap_or_default().into_iter().map(move |pack| (pack, id));
        Ok(listed.into_iter().flat_map(packs).collect())
    }

    /// Writes an index file of `entries` to the store and to the local index.
    pub(super) fn publish(&self, class: Class, entries: &[(Digest, Location)]) -> Result<IndexId> {
        let (id, encoded) = (IndexId::generate(class), index_file::encode(entries));
        self.store.put_immutable(&id.key(), std::slice::from_ref(&encoded))?;
        self.import(id, &encoded).map(|()| id)
    }

    fn list(&self) -> Result<Vec<IndexId>> {
        Ok(self
            .store
            .objects()
            .children(INDEXES_DIR)?
            .iter()
            .filter_map(|name| IndexId::from_key(name))
            .collect())
    }

    fn import(&self, id: IndexId, encoded: &[u8]) -> Result<()> {
        self.local().add_file(id, &IndexFile::decode(encoded)?, encoded);
        Ok(())
    }

    fn load(&self, id: IndexId) -> Result<()> {
        let Some((header, head)) = self.read_head(id)? else { return Ok(()) };
        self.load_rest(id, &header, &head)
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

    /// Brings what this index file says of `digest` into the local index.
    fn search(&self, id: IndexId, digest: &Digest) -> Result<()> {
        let searched = self.searched.lock().get_or_insert(id, Arc::default).clone();
        let Searched { header, probes } = &mut *searched.lock();
        if self.local().packs_of(id).is_some() {
            return Ok(());
        }
        let header = match header {
            Some(header) => header,
            None => match self.read_head(id)? {
                None => return Ok(()),
                Some((header, head)) if header.file_len() <= HEAD_BYTES => {
                    return self.load_rest(id, &header, &head);
                }
                Some((read, _)) => header.insert(read),
            },
        };
        *probes += 1;
        if *probes > FREE_PROBES + (header.file_len() >> 20) {
            return self.load_rest(id, header, &[]);
        }
        let (bucket, range) = header.bucket_for(digest);
        if !range.is_empty()
            && let Some(bytes) =
                self.store.objects().get_range(&id.key(), range.start as u64..range.end as u64)?
        {
            let mut entries = Vec::new();
            header.decode_bucket(bucket, &bytes, &mut entries)?;
            self.local().add_entries(&entries);
        }
        Ok(())
    }
}

/// One damaged index file must not hide the others.
fn unless_damaged(id: IndexId, result: Result<()>) -> Result<()> {
    match result {
        Err(error) if error.kind() == ErrorKind::Corrupt => {
            tracing::warn!("index file {} is damaged: {error}; `facetfs verify` rebuilds it", id.key());
            Ok(())
        }
        result => result,
    }
}
