//! Reads any range of a file, for the mount.
//!
//! A large file fills a sparse file in the cache as it is read, and becomes a cache object once it is
//! whole. The readahead window is as long as the run already read before the offset, so several readers
//! of one file need no state of their own, and random reads cause none.

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Condvar, Mutex};
use tempfile::NamedTempFile;

use super::cache::Cache;
use super::content::{BATCH_BYTES, Content, Placed};
use super::ids::{Class, Digest};
use super::reader::Reader;
use crate::base::parallel::{self, Slots};
use crate::base::patience;
use crate::store::StoreUrl;
use crate::{Error, Result};

const MAX_PARTIAL_FILES: NonZeroUsize = NonZeroUsize::new(768).unwrap();
/// More than any one chunk, so that a random read does not look like a run.
const MIN_RUN_BYTES: u64 = 1 << 20;
/// Each batch that is being read ahead holds one, and [`BATCH_BYTES`] of memory.
static READAHEAD: Slots = Slots::new(12);

pub(super) struct Partials(Mutex<LruCache<Content, Arc<Partial>>>);

impl Partials {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::new(MAX_PARTIAL_FILES)))
    }

    fn open(&self, cache: &Arc<Cache>, content: &Content) -> Result<Arc<Partial>> {
        let mut files = self.0.lock();
        // A file too large for the cache ends up dropping itself, and starts again where it is read.
        while cache.unfinished() > cache.limit() - cache.limit() / 4 && files.pop_lru().is_some() {}
        let create = || {
            let file = cache.new_file()?;
            file.as_file().set_len(content.size).map_err(Error::from_io)?;
            let (state, arrived) = Default::default();
            Ok(Arc::new(Partial { cache: cache.clone(), content: *content, file, state, arrived }))
        };
        files.try_get_or_insert(*content, create).cloned()
    }
}

struct Partial {
    cache: Arc<Cache>,
    content: Content,
    file: NamedTempFile,
    state: Mutex<Filled>,
    arrived: Condvar,
}

#[derive(Default)]
struct Filled {
    /// Start to end of each run that the file has, holes included.
    runs: BTreeMap<u64, u64>,
    /// The offsets of the chunks that some thread is reading.
    claimed: HashSet<u64>,
    data_bytes: u64,
    reserved: u64,
}

impl Filled {
    fn run_at(&self, offset: u64) -> Option<Range<u64>> {
        self.runs.range(..=offset).next_back().map(|(start, end)| *start..*end).filter(|run| offset < run.end)
    }

    fn covers(&self, range: &Range<u64>) -> bool {
        self.run_at(range.start).is_some_and(|run| run.end >= range.end)
    }

    fn add(&mut self, offset: u64, len: u64) {
        let start =
            offset.checked_sub(1).and_then(|before| self.run_at(before)).map_or(offset, |run| run.start);
        let end = self.runs.remove(&(offset + len)).unwrap_or(offset + len);
        self.runs.insert(start, end);
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        self.cache.release(self.state.get_mut().reserved);
    }
}

impl Partial {
    /// Takes on the chunks in `range` that nobody has or is reading.
    fn claim(&self, reader: &Reader, range: Range<u64>) -> Result<Vec<Placed>> {
        let within =
            |extent: &Result<(u64, _)>| extent.as_ref().map_or(true, |(offset, _)| *offset < range.end);
        let extents: Vec<_> =
            reader.extents(&self.content, range.start)?.take_while(within).collect::<Result<_>>()?;
        let (mut state, mut batch) = (self.state.lock(), Vec::new());
        for (offset, extent) in extents {
            match extent.chunk {
                _ if state.run_at(offset).is_some() => {}
                None => state.add(offset, extent.len),
                Some(digest) if state.claimed.insert(offset) => {
                    batch.push(Placed { offset, len: extent.len, digest })
                }
                Some(_) => {}
            }
        }
        Ok(batch)
    }

    /// Reads claimed chunks into the file. Where the cache has no room, they just stay missing.
    fn fill(&self, reader: &Reader, batch: &[Placed]) -> Result<()> {
        let bytes: u64 = batch.iter().map(|placed| placed.len).sum();
        let reserved = self.cache.reserve(bytes);
        let written = if reserved { self.write(reader, batch) } else { Ok(false) };
        let mut state = self.state.lock();
        state.reserved += if reserved { bytes } else { 0 };
        for placed in batch {
            state.claimed.remove(&placed.offset);
            if matches!(written, Ok(true)) {
                state.add(placed.offset, placed.len);
                state.data_bytes += placed.len;
            }
        }
        self.arrived.notify_all();
        if matches!(written, Ok(true)) && state.data_bytes == self.content.data_bytes() {
            self.cache.release(std::mem::take(&mut state.reserved));
            drop(state);
            self.cache.take_file(&self.content.digest, self.file.path());
            reader.cas.partials.0.lock().pop(&self.content);
        }
        written.map(drop)
    }

    fn write(&self, reader: &Reader, batch: &[Placed]) -> Result<bool> {
        let chunks = reader.placed_chunks(&self.content, batch)?;
        Ok(batch
            .iter()
            .zip(chunks)
            .all(|(placed, chunk)| self.file.as_file().write_all_at(&chunk, placed.offset).is_ok()))
    }

    fn read_ahead(self: &Arc<Self>, reader: &Reader, offset: u64) {
        let Some(run) = self.state.lock().run_at(offset.saturating_sub(1)) else { return };
        if offset - run.start < MIN_RUN_BYTES {
            return;
        }
        let longest =
            if matches!(reader.cas.store.url(), StoreUrl::Directory(_)) { 3 } else { 12 } * BATCH_BYTES;
        let window = (4 * (offset - run.start)).min(longest).min(self.cache.limit() / 8);
        // Whole, aligned batches, or the window's edge would creep on by one chunk for each request.
        for batch in run.end / BATCH_BYTES..(offset + window).min(self.content.size).div_ceil(BATCH_BYTES) {
            let Some(slot) = READAHEAD.try_take() else { return };
            let Ok(batch) = self.claim(reader, batch * BATCH_BYTES..(batch + 1) * BATCH_BYTES) else {
                return;
            };
            if !batch.is_empty() {
                let (partial, reader) = (self.clone(), reader.clone());
                // A failure is left for the read that needs these chunks to report.
                parallel::spawn("readahead", move || drop((partial.fill(&reader, &batch), slot)));
            }
        }
    }

    /// `None` if the range could not be kept in the cache.
    fn read(self: &Arc<Self>, reader: &Reader, range: Range<u64>) -> Result<Option<Bytes>> {
        self.read_ahead(reader, range.start);
        if self.state.lock().covers(&range) {
            self.cache.hits.fetch_add(1, Relaxed);
        } else {
            patience::may_wait()?;
            self.cache.misses.fetch_add(1, Relaxed);
            let batch = self.claim(reader, range.clone())?;
            if !batch.is_empty() {
                self.fill(reader, &batch)?;
            }
            let first = reader
                .extents(&self.content, range.start)?
                .next()
                .transpose()?
                .map_or(0, |(offset, _)| offset);
            let mut state = self.state.lock();
            self.arrived.wait_while(&mut state, |state| {
                state.claimed.iter().any(|at| (first..range.end).contains(at))
            });
            if !state.covers(&range) {
                return Ok(None);
            }
        }
        Ok(read_exactly(self.file.as_file(), range))
    }
}

fn read_exactly(file: &File, range: Range<u64>) -> Option<Bytes> {
    let len = (range.end - range.start) as usize;
    let mut bytes = Vec::with_capacity(len);
    rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), range.start).ok()?;
    (bytes.len() == len).then(|| bytes.into())
}

impl Reader {
    /// Up to `len` bytes at `offset`: fewer only at the end of the file.
    pub(crate) fn read_at(&self, content: &Content, offset: u64, len: u32) -> Result<Bytes> {
        let range = offset..offset.saturating_add(len.into()).min(content.size);
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        if content.chunks.is_none() {
            return Ok(self.single_chunk(content)?.slice(range.start as usize..range.end as usize));
        }
        if let Some(cache) = self.cas.cache.get() {
            if let Some(bytes) =
                self.cached_file(content)?.and_then(|file| read_exactly(&file, range.clone()))
            {
                cache.hits.fetch_add(1, Relaxed);
                return Ok(bytes);
            }
            if let Ok(partial) = self.cas.partials.open(cache, content)
                && let Some(bytes) = partial.read(self, range.clone())?
            {
                return Ok(bytes);
            }
        }
        self.read_uncached(content, range)
    }

    fn read_uncached(&self, content: &Content, range: Range<u64>) -> Result<Bytes> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for extent in self.extents(content, range.start)? {
            let (offset, extent) = extent?;
            if offset >= range.end {
                break;
            }
            let part =
                (range.start.max(offset) - offset) as usize..(range.end - offset).min(extent.len) as usize;
            match extent.chunk {
                None => bytes.resize(bytes.len() + part.len(), 0),
                Some(digest) => bytes.extend_from_slice(
                    &self.single_chunk(&Content { size: extent.len, digest, chunks: None })?[part],
                ),
            }
        }
        Ok(bytes.into())
    }

    /// The whole file in the cache, if it is there with the right length.
    pub(crate) fn cached_file(&self, content: &Content) -> Result<Option<File>> {
        let Some(cache) = self.cas.cache() else { return Ok(None) };
        let Some((file, len)) = cache.object(&content.digest)? else { return Ok(None) };
        if len != content.size {
            cache.remove_object(&content.digest);
            return Ok(None);
        }
        Ok(Some(file))
    }

    /// Makes a whole file a cache object, which can be read with neither the store nor the index.
    pub(crate) fn cache_file(&self, content: &Content) -> Result<()> {
        let Some(cache) = self.cas.cache() else { return Ok(()) };
        if content.size == 0 || self.cached_file(content)?.is_some() {
            return Ok(());
        }
        if content.chunks.is_none() {
            return cache.add_object(&content.digest, &self.single_chunk(content)?);
        }
        let file = cache.new_file()?;
        if !cache.reserve(content.data_bytes()) {
            return Err(cache.full());
        }
        let written = self.write_sparse(content, file.as_file(), &|_| Ok(()));
        cache.release(content.data_bytes());
        written?;
        if cache.take_file(&content.digest, file.path()) { Ok(()) } else { Err(cache.full()) }
    }

    /// Like [`Self::cache_file`], for a page of a directory or of a chunk list.
    pub(crate) fn cache_page(&self, digest: Digest) -> Result<()> {
        let Some(cache) = self.cas.cache() else { return Ok(()) };
        let page = self.object(Class::Tree, digest)?;
        match cache.object(&digest)? {
            Some((_, len)) if len == page.len() as u64 => Ok(()),
            _ => cache.add_object(&digest, &page),
        }
    }
}
