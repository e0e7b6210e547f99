//! Content-addressed storage: objects in packs, the indexes that find them, and this host's caches.
//!
//! An object is a chunk of a file, or a page of a directory or of a chunk list. A [`Writer`] stores
//! objects and a [`Reader`] gets them back, checked against their digests.

mod cache;
mod chunker;
mod content;
mod damage;
pub(crate) mod frame;
mod frames;
mod ids;
pub(crate) mod index_file;
pub(crate) mod ledger;
mod local_index;
mod locator;
mod memory;
pub(crate) mod pack;
mod packer;
mod pages;
mod partial;
pub(crate) mod pin;
mod ranged;
mod reader;
mod stream;
#[cfg(test)]
pub(crate) mod tests;
mod writer;

use std::any::Any;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

pub(crate) use cache::Cache;
pub(crate) use chunker::Ingest;
pub(crate) use content::{Content, Extent};
pub(crate) use ids::{Class, Digest, INDEXES_DIR, IndexId, PACKS_DIR, PackId, WriterId};
#[cfg(any(test, feature = "fuzz"))]
pub(crate) use pages::Page;
pub(crate) use pages::{Cursor, Item, ListBuilder, Sink};
pub(crate) use reader::Reader;
pub(crate) use stream::ChunkStream;
pub(crate) use writer::Writer;

use crate::Result;
use crate::storage::store::Store;

const DECODED_PAGE_BYTES: usize = 40 << 20;

pub(crate) struct Cas {
    store: Store,
    state_dir: PathBuf,
    locator: locator::Locator,
    frames: frames::Frames,
    pages: memory::MemoryCache<Digest, Arc<dyn Any + Send + Sync>>,
    /// Only a mount keeps what it reads on disk.
    cache: OnceLock<Arc<Cache>>,
    partials: Arc<partial::Partials>,
    damage: damage::DamageNotes,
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

    pub(crate) fn reader(self: &Arc<Self>, hints: &[IndexId]) -> Reader {
        Reader { cas: self.clone(), hints: hints.into() }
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

    /// Writes an index file for packs that are in the store, within the limits of [`index_file`].
    pub(crate) fn publish_index(
        &self,
        class: Class,
        entries: &[(Digest, pack::Location)],
    ) -> Result<IndexId> {
        self.locator.publish(class, entries)
    }

    /// Shares what this process has learned with the others on this host.
    pub(crate) fn settle(&self) {
        self.locator.settle();
    }

    pub(crate) fn close(&self) {
        self.settle();
        self.cache().inspect(|cache| cache.close());
    }
}
