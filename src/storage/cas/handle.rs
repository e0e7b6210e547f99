//! What a process's readers and writers of one store share: its index, and its caches.

use std::any::Any;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::cache::Cache;
use super::ids::Digest;
use super::{damage, frames, locator, memory, partial};
use crate::Result;
use crate::storage::store::Store;

const DECODED_PAGE_BYTES: usize = 40 << 20;

pub(crate) struct Cas {
    pub(super) store: Store,
    pub(super) state_dir: PathBuf,
    pub(super) locator: locator::Locator,
    pub(super) frames: frames::Frames,
    pub(super) pages: memory::MemoryCache<Digest, Arc<dyn Any + Send + Sync>>,
    /// Only a mount keeps what it reads on disk.
    pub(super) cache: OnceLock<Arc<Cache>>,
    pub(super) partials: Arc<partial::Partials>,
    pub(super) damage: damage::DamageNotes,
}

impl Cas {
    pub(crate) fn new(store: Store, state_dir: &Path) -> Arc<Self> {
        Arc::new(Self {
            locator: locator::Locator::new(store.clone(), state_dir.join("index")),
            frames: frames::Frames::new(store.clone()),
            pages: memory::MemoryCache::new(DECODED_PAGE_BYTES),
            cache: OnceLock::new(),
            partials: partial::Partials::new(),
            damage: damage::DamageNotes(state_dir.join("damaged")),
            state_dir: state_dir.to_owned(),
            store,
        })
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn state_dir(&self) -> &Path {
        &self.state_dir
    }

    pub(crate) fn cache_dir(&self) -> PathBuf {
        self.state_dir.join("cache")
    }

    pub(crate) fn enable_cache(&self, limit: u64) -> Result<&Arc<Cache>> {
        let cache = Arc::new(Cache::open(self.cache_dir(), limit)?);
        Ok(self.cache.get_or_init(|| cache))
    }

    pub(crate) fn cache(&self) -> Option<&Cache> {
        self.cache.get().map(Arc::as_ref)
    }

    /// Opens the local index now, so that the first read does not pay for it.
    pub(crate) fn warm_up(&self) {
        self.locator.local();
    }

    /// Shares what this process has learned with the others on this host.
    pub(crate) fn settle(&self) {
        self.locator.settle();
        self.store.save_catalog(false);
    }

    pub(crate) fn close(&self) {
        self.settle();
        self.store.save_catalog(true);
        self.cache().inspect(|cache| cache.close());
    }
}
