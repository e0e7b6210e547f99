//! A least-recently-used map that is bounded by bytes.

use std::hash::Hash;

use lru::LruCache;
use parking_lot::Mutex;

type Entries<K, V> = LruCache<K, (V, usize)>;

pub(crate) struct MemoryCache<K, V> {
    limit: usize,
    /// The entries, and the sum of their sizes.
    state: Mutex<(Entries<K, V>, usize)>,
}

impl<K: Hash + Eq, V: Clone> MemoryCache<K, V> {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, state: Mutex::new((LruCache::unbounded(), 0)) }
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        self.state.lock().0.get(key).map(|(value, _)| value.clone())
    }

    pub(crate) fn insert(&self, key: K, value: V, bytes: usize) {
        const BOOKKEEPING_BYTES: usize = 160;
        let (entries, used) = &mut *self.state.lock();
        *used += bytes + BOOKKEEPING_BYTES;
        *used -= entries.put(key, (value, bytes + BOOKKEEPING_BYTES)).map_or(0, |(_, bytes)| bytes);
        while *used > self.limit
            && let Some((_, (_, bytes))) = entries.pop_lru()
        {
            *used -= bytes;
        }
    }

    pub(super) fn remove(&self, key: &K) {
        let (entries, used) = &mut *self.state.lock();
        *used -= entries.pop(key).map_or(0, |(_, bytes)| bytes);
    }
}
