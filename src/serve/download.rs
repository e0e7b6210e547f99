//! Finds an entry, and gives out its bytes no faster than the client takes them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Shared;
use super::offload::{REQUESTS, TRANSFERS, offload};
use super::refusal::Answer;
use crate::facets::cache::{Key, Kind, SMALL_BYTES, Value};

/// A few downloads at a time take larger pieces, and have them read ahead. The others hold one small piece.
static WIDE_DOWNLOADS: Semaphore = Semaphore::const_new(16);
const WIDE_PIECE_BYTES: u64 = 1 << 20;
const WIDE_PIECES: usize = 4;

pub(super) type Pieces = BoxStream<'static, Answer<Bytes>>;

struct Download {
    shared: Arc<Shared>,
    value: Value,
    unasked: Range<u64>,
    coming: VecDeque<BoxFuture<'static, Answer<Bytes>>>,
    wide: Option<SemaphorePermit<'static>>,
}

impl Shared {
    /// For blobs and plain values. Only the latter can change, and so need a look at the log each time.
    pub(super) async fn find(&self, key: Key) -> Answer<Option<Value>> {
        let mut found = if key.kind == Kind::Blobs { self.cache.known(key) } else { None };
        if found.is_none() {
            let cache = self.cache.clone();
            found = offload(&REQUESTS, move || cache.current(key)).await?;
        }
        self.metrics.count_lookup(key.kind, found.is_some());
        self.cache.note_use(key);
        Ok(found)
    }

    /// The first piece is read here, so that an entry which has gone is a miss and not a broken response.
    pub(super) async fn download(self: &Arc<Self>, value: Value, range: Range<u64>) -> Answer<Pieces> {
        let mut download =
            Download { shared: self.clone(), value, unasked: range, coming: VecDeque::new(), wide: None };
        let first = download.next().await?;
        let rest = stream::try_unfold(download, async |mut download| {
            Ok(download.next().await?.map(|piece| (piece, download)))
        });
        Ok(stream::iter(first.map(Ok)).chain(rest).boxed())
    }
}

impl Download {
    async fn next(&mut self) -> Answer<Option<Bytes>> {
        if self.wide.is_none() && self.unasked.end - self.unasked.start > SMALL_BYTES as u64 {
            self.wide = WIDE_DOWNLOADS.try_acquire().ok();
        }
        let (len, count) =
            if self.wide.is_some() { (WIDE_PIECE_BYTES, WIDE_PIECES) } else { (SMALL_BYTES as u64, 1) };
        while self.coming.len() < count && !self.unasked.is_empty() {
            self.ask(len.min(self.unasked.end - self.unasked.start) as u32);
        }
        let Some(coming) = self.coming.pop_front() else { return Ok(None) };
        let piece = coming.await?;
        self.shared.metrics.sent_bytes.fetch_add(piece.len() as u64, Relaxed);
        Ok(Some(piece))
    }

    fn ask(&mut self, len: u32) {
        let offset = self.unasked.start;
        self.unasked.start += u64::from(len);
        // This thread may not wait, so the read fails unless the bytes are near.
        if self.value.size() <= SMALL_BYTES as u64
            && let Ok(piece) = self.value.read_at(offset, len)
        {
            return self.coming.push_back(ready(Ok(piece)).boxed());
        }
        let (cache, value) = (self.shared.cache.clone(), self.value.clone());
        self.coming.push_back(offload(&TRANSFERS, move || cache.read_at(&value, offset, len)).boxed());
    }
}
