//! Reads any range of a file through the cache, for the mount.
//!
//! The readahead window is as long as the run already read before the offset, so several readers of one
//! file need no state of their own, and random reads cause none.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::cache::Cache;
use super::content::{BATCH_BYTES, Content, Extent};
use super::ids::{Class, Digest};
use super::partial::Partial;
use super::reader::Reader;
use super::stream::ChunkStream;
use crate::Result;
use crate::base::files::read_exactly;
use crate::base::parallel::Slots;
use crate::base::patience::{Wait, may_wait};
use crate::base::pool::Pool;
use crate::storage::store::StoreUrl;

/// More than any one chunk, so that a random read does not look like a run.
const MIN_RUN_BYTES: u64 = 1 << 20;
/// Each batch that is being read ahead holds [`BATCH_BYTES`] of memory.
const MAX_BATCHES_AHEAD: usize = 12;
static BATCHES_AHEAD: Slots = Slots::new(MAX_BATCHES_AHEAD);
static READAHEAD: Pool = Pool::new("readahead", MAX_BATCHES_AHEAD);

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
            if let Some(bytes) = self.read_cached(content, range.clone())? {
                cache.hits.fetch_add(1, Relaxed);
                return Ok(bytes);
            }
            if let Some(bytes) = self.read_partial(cache, content, range.clone())? {
                return Ok(bytes);
            }
            // That may have been the last part, which made it whole.
            if let Some(bytes) = self.read_cached(content, range.clone())? {
                return Ok(bytes);
            }
        }
        self.read_by_chunks(content, range)
    }

    /// The bytes of `range`, if the cache has the whole file.
    pub(super) fn read_cached(&self, content: &Content, range: Range<u64>) -> Result<Option<Bytes>> {
        let Some(cache) = self.cas.cache().filter(|_| content.chunks.is_some()) else { return Ok(None) };
        let Some((file, stamp)) = cache.large_object(&content.digest)? else { return Ok(None) };
        Ok(read_exactly(&file, range).filter(|_| stamp.still_fits(&file)))
    }

    /// `None` if the range could not be kept in a partial file.
    fn read_partial(
        &self,
        cache: &Arc<Cache>,
        content: &Content,
        range: Range<u64>,
    ) -> Result<Option<Bytes>> {
        let Ok(mut partial) = self.cas.partials.open(cache, content) else { return Ok(None) };
        self.read_ahead(cache, &partial, content, range.start);
        if let Some(bytes) = partial.read(range.clone()) {
            cache.hits.fetch_add(1, Relaxed);
            return Ok(Some(bytes));
        }
        if let Some(bytes) = self.read_cached(content, range.clone())? {
            return Ok(Some(bytes));
        }
        let extents = self.extents_in(content, &range)?;
        if extents.iter().all(|(_, extent)| extent.chunk.is_none()) {
            drop(partial.claim(&extents));
            return Ok(None);
        }
        may_wait(Wait::Content)?;
        cache.misses.fetch_add(1, Relaxed);
        if partial.give_up_if_outsized() {
            let Ok(fresh) = self.cas.partials.open(cache, content) else { return Ok(None) };
            partial = fresh;
        }
        let claim = partial.claim(&extents);
        if !claim.chunks.is_empty() {
            partial.add(&self.placed_chunks(content, &claim.chunks)?);
        }
        drop(claim);
        partial.await_claims(&(extents[0].0..range.end));
        Ok(partial.read(range))
    }

    fn read_ahead(&self, cache: &Cache, partial: &Arc<Partial>, content: &Content, offset: u64) {
        let Some(run) = partial.run_at(offset.saturating_sub(1)) else { return };
        if offset - run.start < MIN_RUN_BYTES {
            return;
        }
        let batches = if matches!(self.cas.store.url(), StoreUrl::Directory(_)) { 3 } else { 12 };
        let window = (4 * (offset - run.start)).min(batches * BATCH_BYTES).min(cache.limit() / 8);
        // Whole, aligned batches, or the window's edge would creep on by one chunk for each request.
        for batch in run.end / BATCH_BYTES..(offset + window).min(content.size).div_ceil(BATCH_BYTES) {
            let Some(slot) = BATCHES_AHEAD.try_take() else { return };
            let range = batch * BATCH_BYTES..(batch + 1) * BATCH_BYTES;
            let Ok(extents) = self.extents_in(content, &range) else { return };
            let claim = partial.claim(&extents);
            if claim.chunks.is_empty() {
                continue;
            }
            let (reader, partial, content) = (self.clone(), partial.clone(), *content);
            READAHEAD.queue(move || {
                // A failure is left for the read that needs these chunks to report.
                if let Ok(chunks) = reader.placed_chunks(&content, &claim.chunks) {
                    partial.add(&chunks);
                }
                drop((claim, slot));
            });
        }
    }

    fn extents_in(&self, content: &Content, range: &Range<u64>) -> Result<Vec<(u64, Extent)>> {
        let mut found = Vec::new();
        for extent in self.extents(content, range.start)? {
            let (offset, extent) = *found.push_mut(extent?);
            if offset + extent.len >= range.end {
                break;
            }
        }
        Ok(found)
    }

    fn read_by_chunks(&self, content: &Content, range: Range<u64>) -> Result<Bytes> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for (offset, extent) in self.extents_in(content, &range)? {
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

    /// A file of several chunks, if the cache has it whole and unaltered.
    pub(crate) fn cached_file(&self, content: &Content) -> Result<Option<File>> {
        let Some(cache) = self.cas.cache().filter(|_| content.chunks.is_some()) else { return Ok(None) };
        Ok(cache.large_object(&content.digest)?.map(|(file, _)| file))
    }

    /// Makes a whole file a cache object, which can be read with neither the store nor the index.
    pub(crate) fn cache_file(&self, content: &Content) -> Result<()> {
        let Some(cache) = self.cas.cache.get().filter(|_| content.size > 0) else { return Ok(()) };
        if content.chunks.is_none() {
            return self.cache_object(Class::Data, content.digest);
        }
        // A partial file that was evicted or altered shows that only when it is added to.
        for _ in 0..2 {
            if self.cached_file(content)?.is_some()
                || self.complete(&*self.cas.partials.open(cache, content)?, content)?
            {
                return Ok(());
            }
        }
        Err(cache.full())
    }

    /// Tells whether the cache kept it all.
    fn complete(&self, partial: &Partial, content: &Content) -> Result<bool> {
        let mut stream = ChunkStream::new(self, content, partial.missing());
        loop {
            let batch = stream.next_batch()?;
            if !partial.add(&batch) {
                return Ok(false);
            }
            if stream.is_at_end() {
                return Ok(true);
            }
        }
    }

    /// Like [`Self::cache_file`], for a page of a directory or of a chunk list.
    pub(crate) fn cache_page(&self, digest: Digest) -> Result<()> {
        self.cache_object(Class::Tree, digest)
    }

    fn cache_object(&self, class: Class, digest: Digest) -> Result<()> {
        match self.cas.cache() {
            Some(cache) if cache.small_object(&digest).is_none() => {
                cache.add_small_object(&digest, &self.object(class, digest)?)
            }
            _ => Ok(()),
        }
    }
}
