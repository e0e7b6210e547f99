//! Gets frames from memory, the disk cache or the store, reading ahead where requests are dear.
//!
//! Repeated misses in one pack of a bucket widen the request, up to the whole pack.
//!
//! Lock order: a pack's count of misses, a slot for a whole pack, the caches.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::cache::Cache;
use super::frame;
use super::ids::{Class, Digest, PackId};
use super::memory::MemoryCache;
use super::pack::{Location, MAX_PACK_BYTES, decode_within};
use crate::base::parallel::Slots;
use crate::base::patience::{Wait, may_wait};
use crate::storage::store::{Store, StoreUrl};
use crate::{Error, Result};

const DECODED_BYTES: usize = 32 << 20;
/// Holds what was read ahead in a process that has no disk cache.
const STORED_BYTES: usize = 96 << 20;
const TRACKED_PACKS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// Below this, a cache would evict a whole pack's frames before they were used.
const MIN_CACHE_FOR_WHOLE_PACKS: u64 = 128 << 20;
static WHOLE_PACKS: Slots = Slots::new(3);

type FrameKey = (PackId, u32);

pub(super) struct Frames {
    store: Store,
    decoded: MemoryCache<FrameKey, Bytes>,
    stored: MemoryCache<FrameKey, Bytes>,
    /// How often each pack was missed. The lock makes readers of one pack share a wide request.
    misses: Mutex<LruCache<PackId, Arc<Mutex<u32>>>>,
}

impl Frames {
    pub(super) fn new(store: Store) -> Self {
        let (decoded, stored) = (MemoryCache::new(DECODED_BYTES), MemoryCache::new(STORED_BYTES));
        Self { store, decoded, stored, misses: Mutex::new(LruCache::new(TRACKED_PACKS)) }
    }

    /// The object, if its frame is on this host and sound.
    pub(super) fn cached(&self, cache: Option<&Cache>, digest: Digest, at: &Location) -> Option<Bytes> {
        let key = (at.pack, at.frame_offset);
        let raw = self.decoded.get(&key).map(Ok).or_else(|| {
            let stored = cache.map_or_else(|| self.stored.get(&key), |cache| cache.frame(key.0, key.1))?;
            Some(frame::decode(&stored).inspect(|raw| self.decoded.insert(key, raw.clone(), raw.len())))
        })?;
        let object = raw.and_then(|raw| at.extract(&raw, digest)).ok();
        if object.is_none() {
            self.decoded.remove(&key);
            self.stored.remove(&key);
            cache.inspect(|cache| cache.remove_frame(key.0, key.1));
        }
        object
    }

    /// The object from the store. Damage, and a pack that is gone, are errors of kind `Corrupt`.
    pub(super) fn fetch(
        &self,
        cache: Option<&Cache>,
        class: Class,
        digest: Digest,
        at: &Location,
    ) -> Result<Bytes> {
        may_wait(Wait::Content)?;
        cache.inspect(|cache| _ = cache.misses.fetch_add(1, Relaxed));
        if matches!(self.store.url(), StoreUrl::Directory(_)) {
            return self.fetch_range(cache, digest, at, at.frame_range());
        }
        let misses = self.misses.lock().get_or_insert(at.pack, Arc::default).clone();
        // Bounded, so that readers do not queue up behind each other's timeouts in an outage.
        let Some(mut misses) = misses.try_lock_for(std::time::Duration::from_secs(5)) else {
            return self.fetch_range(cache, digest, at, at.frame_range());
        };
        if let Some(object) = self.cached(cache, digest, at) {
            return Ok(object);
        }
        *misses += 1;
        let frame = at.frame_range();
        let span = match (class, *misses) {
            (Class::Data, 1) => 0,
            (Class::Data, 2) => 1 << 20,
            // Gently, because one lookup in a huge directory takes several misses.
            (Class::Tree, count @ ..=5) => 8 << 10 << count,
            _ if cache.is_some_and(|cache| cache.limit() < MIN_CACHE_FOR_WHOLE_PACKS) => 1 << 20,
            _ => {
                let _slot = WHOLE_PACKS.take();
                *misses = 0;
                return self.fetch_range(cache, digest, at, 0..MAX_PACK_BYTES);
            }
        };
        self.fetch_range(cache, digest, at, frame.start..frame.end.max(frame.start + span))
    }

    /// Reads `range`, which begins with a frame and covers the object's, and keeps all its frames.
    fn fetch_range(
        &self,
        cache: Option<&Cache>,
        digest: Digest,
        at: &Location,
        range: Range<u64>,
    ) -> Result<Bytes> {
        let bytes = self.read(at.pack, range.clone())?;
        let raw = decode_within(&bytes, range.start, at)?;
        let object = at.extract(&raw, digest)?;
        let raw = if raw.len() < bytes.len() / 2 { Bytes::copy_from_slice(&raw) } else { raw };
        self.decoded.insert((at.pack, at.frame_offset), raw.clone(), raw.len());
        let mut start = 0;
        while let Some(len) = frame::sound_len(&bytes[start..]) {
            let (offset, stored) = ((range.start + start as u64) as u32, &bytes[start..start + len]);
            match cache {
                Some(cache) => cache.add_frame(at.pack, offset, stored),
                None if offset == at.frame_offset => {}
                None => self.stored.insert((at.pack, offset), Bytes::copy_from_slice(stored), len),
            }
            start += len;
        }
        Ok(object)
    }

    pub(super) fn read(&self, pack: PackId, range: Range<u64>) -> Result<Bytes> {
        let missing = || Error::corrupt("it is missing").with_errno(Some(libc::ENOENT));
        self.store.objects().get_range(&pack.key(), range)?.ok_or_else(missing)
    }
}
