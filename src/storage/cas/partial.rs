//! Large files that the cache has only in part.
//!
//! Each is a sparse file that fills as it is read, and becomes a cache object once it is whole. No
//! descriptor is kept, so any process can evict it. One that is gone or was altered is given up, and the
//! next read starts another.
//!
//! Lock order: a file's state, the list of files.

use std::collections::HashSet;
use std::fs::File;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Condvar, Mutex};
use rangemap::RangeSet;
use tempfile::TempPath;

use super::cache::{BLOCK_BYTES, Cache, Stamp, is_due_for_touch};
use super::content::{Content, Extent, Placed};
use crate::base::files::read_exactly;
use crate::{Error, Result};

const MAX_FILES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(super) struct Partials(Mutex<LruCache<Content, Arc<Partial>>>);

impl Partials {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(LruCache::new(MAX_FILES))))
    }

    pub(super) fn open(self: &Arc<Self>, cache: &Arc<Cache>, content: &Content) -> Result<Arc<Partial>> {
        let create = || {
            let (file, path) = cache.new_partial_file(&content.digest)?.into_parts();
            let stamp =
                file.set_len(content.size).and_then(|()| Stamp::renew(&file)).map_err(Error::from_io)?;
            let (present, claimed) = Default::default();
            let state = Mutex::new(State { present, claimed, data_bytes: 0, stamp: Some(stamp), writers: 0 });
            let (list, cache, content) = (Arc::downgrade(self), cache.clone(), *content);
            Ok(Arc::new(Partial { list, cache, content, path, state, arrived: Condvar::new() }))
        };
        self.0.lock().try_get_or_insert(*content, create).cloned()
    }
}

pub(super) struct Partial {
    list: Weak<Partials>,
    cache: Arc<Cache>,
    content: Content,
    path: TempPath,
    state: Mutex<State>,
    arrived: Condvar,
}

struct State {
    /// What the file has, holes included.
    present: RangeSet<u64>,
    /// The offsets of the chunks that some thread is fetching.
    claimed: HashSet<u64>,
    data_bytes: u64,
    /// As our last write left it. `None` once it is given up, or has become an object.
    stamp: Option<Stamp>,
    /// While there are any, the stamp says nothing.
    writers: u32,
}

/// Chunks that one thread has taken on. Dropping it wakes those who wait for them.
pub(super) struct Claim {
    partial: Arc<Partial>,
    pub(super) chunks: Vec<Placed>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.partial.state.lock();
        for chunk in &self.chunks {
            state.claimed.remove(&chunk.offset);
        }
        self.partial.arrived.notify_all();
    }
}

impl Partial {
    /// The unbroken run of bytes that the file has around `offset`.
    pub(super) fn run_at(&self, offset: u64) -> Option<Range<u64>> {
        self.state.lock().present.get(&offset).cloned()
    }

    pub(super) fn has(&self, range: &Range<u64>) -> bool {
        self.run_at(range.start).is_some_and(|run| run.end >= range.end)
    }

    pub(super) fn missing(&self) -> RangeSet<u64> {
        self.state.lock().present.gaps(&(0..self.content.size)).collect()
    }

    /// Takes on those of `extents` that nobody has or is fetching.
    pub(super) fn claim(self: &Arc<Self>, extents: &[(u64, Extent)]) -> Claim {
        let (mut state, mut chunks) = (self.state.lock(), Vec::new());
        for &(offset, Extent { len, chunk }) in extents {
            match chunk {
                _ if state.present.contains(&offset) => {}
                None => state.present.insert(offset..offset + len),
                Some(digest) if state.claimed.insert(offset) => chunks.push(Placed { offset, len, digest }),
                Some(_) => {}
            }
        }
        Claim { partial: self.clone(), chunks }
    }

    /// Waits until no chunk that begins in `range` is being fetched.
    pub(super) fn await_claims(&self, range: &Range<u64>) {
        let is_awaited = |state: &mut State| state.claimed.iter().any(|offset| range.contains(offset));
        self.arrived.wait_while(&mut self.state.lock(), is_awaited);
    }

    /// `None` unless the file has all of `range`, unaltered.
    pub(super) fn read(&self, range: Range<u64>) -> Option<Bytes> {
        if !self.has(&range) {
            return None;
        }
        let file = File::open(&self.path).ok();
        let bytes = file.as_ref().and_then(|file| read_exactly(file, range));
        // Afterwards, so that a change during the read shows too.
        self.check(&mut self.state.lock(), file.as_ref()).then_some(bytes)?
    }

    /// Adds chunks, each with its offset, and tells whether they were kept.
    pub(super) fn add(&self, chunks: &[(u64, Bytes)]) -> bool {
        let blocks = |(offset, chunk): &(u64, Bytes)| {
            (offset + chunk.len() as u64).div_ceil(BLOCK_BYTES) - offset / BLOCK_BYTES
        };
        let Some(_grant) = self.cache.grant(chunks.iter().map(blocks).sum::<u64>() * BLOCK_BYTES, &self.path)
        else {
            return false;
        };
        let (file, mut state) = (File::options().write(true).open(&self.path).ok(), self.state.lock());
        let sound = self.check(&mut state, file.as_ref());
        let Some(file) = file.filter(|_| sound) else { return false };
        state.writers += 1;
        drop(state);
        let written = chunks.iter().all(|(offset, chunk)| file.write_all_at(chunk, *offset).is_ok());
        let mut state = self.state.lock();
        state.writers -= 1;
        state.stamp = state.stamp.and_then(|_| Stamp::renew(&file).ok());
        if !written || state.stamp.is_none() {
            return false;
        }
        for (offset, chunk) in chunks {
            state.data_bytes += if state.present.contains(offset) { 0 } else { chunk.len() as u64 };
            state.present.insert(*offset..offset + chunk.len() as u64);
        }
        self.finish_if_whole(&mut state)
    }

    /// Tells whether the bytes are still in the cache.
    fn finish_if_whole(&self, state: &mut State) -> bool {
        if state.data_bytes < self.content.data_bytes() {
            return true;
        }
        let kept = self.cache.make_object(&self.content.digest, &self.path);
        self.retire(state);
        kept
    }

    /// Starts afresh with a file that can never be whole, before it has pushed everything else out.
    pub(super) fn give_up_if_outsized(&self) -> bool {
        let (mut state, limit) = (self.state.lock(), self.cache.limit());
        let outsized = self.content.data_bytes() > limit && state.data_bytes > limit / 2;
        if outsized {
            self.retire(&mut state);
        }
        outsized
    }

    /// Tells whether `file`, if it could be opened, is as we left it. If not, it is given up.
    fn check(&self, state: &mut State, file: Option<&File>) -> bool {
        match (state.stamp, file.and_then(|file| Some((file, file.metadata().ok()?)))) {
            (Some(_), Some(_)) if state.writers > 0 => {}
            (Some(stamp), Some((file, metadata))) if Stamp::of(&metadata) == stamp => {
                if is_due_for_touch(&metadata) {
                    state.stamp = Stamp::renew(file).ok();
                }
            }
            _ => self.retire(state),
        }
        state.stamp.is_some()
    }

    fn retire(&self, state: &mut State) {
        state.stamp = None;
        let _ = std::fs::remove_file(&self.path);
        if let Some(list) = self.list.upgrade() {
            let mut list = list.0.lock();
            if list.peek(&self.content).is_some_and(|listed| std::ptr::eq(&**listed, self)) {
                list.pop(&self.content);
            }
        }
    }
}
