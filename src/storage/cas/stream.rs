//! Reads a file's chunks in order, while later ones are on their way. None of them is kept on disk.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use rangemap::RangeSet;

use super::content::{BATCH_BYTES, Content, Extent, Placed};
use super::reader::Reader;
use crate::base::patience::{Wait, may_wait};
use crate::base::pool::{Pool, Task};
use crate::storage::store::StoreUrl;
use crate::{Error, Result};

static FETCHERS: Pool = Pool::new("stream", 48);

/// Chunks, each with its offset in the file.
type Batch = Vec<(u64, Bytes)>;

pub(crate) struct ChunkStream {
    reader: Reader,
    content: Content,
    /// The parts of the file whose chunks are still to be asked for.
    unasked: RangeSet<u64>,
    coming: VecDeque<Task<Result<Batch>>>,
    /// What [`Self::read_into`] has been given and has not passed yet.
    at_hand: VecDeque<(u64, Bytes)>,
}

impl ChunkStream {
    /// Fetches only the chunks that `wanted` touches.
    pub(crate) fn new(reader: &Reader, content: &Content, wanted: RangeSet<u64>) -> Self {
        let (coming, at_hand) = Default::default();
        Self { reader: reader.clone(), content: *content, unasked: wanted, coming, at_hand }
    }

    pub(super) fn is_at_end(&self) -> bool {
        self.unasked.is_empty() && self.coming.is_empty()
    }

    /// The next chunks. Holes are left out, so there may be none before the end.
    pub(super) fn next_batch(&mut self) -> Result<Batch> {
        may_wait(Wait::Content)?;
        let ahead = if matches!(self.reader.cas.store.url(), StoreUrl::Directory(_)) { 2 } else { 6 };
        while !self.unasked.is_empty() && self.coming.len() <= ahead {
            let (chunks, reader, content) = (self.plan_batch()?, self.reader.clone(), self.content);
            let fetch = move || reader.placed_chunks(&content, &chunks);
            if self.is_at_end() {
                return fetch();
            }
            self.coming.push_back(FETCHERS.start(fetch));
        }
        self.coming.pop_front().map_or(Ok(Batch::new()), Task::join)
    }

    fn plan_batch(&mut self) -> Result<Vec<Placed>> {
        let (mut chunks, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(wanted) = self.unasked.first().cloned()
        {
            let mut planned_to = wanted.end;
            for extent in self.reader.extents(&self.content, wanted.start)? {
                let (offset, Extent { len, chunk }) = extent?;
                chunks.extend(chunk.map(|digest| Placed { offset, len, digest }));
                bytes += chunk.map_or(0, |_| len);
                planned_to = offset + len;
                if planned_to >= wanted.end || bytes >= BATCH_BYTES {
                    break;
                }
            }
            self.unasked.remove(0..planned_to);
        }
        Ok(chunks)
    }

    /// Fills `buffer` with wanted bytes from `offset`, which must not go back between calls. They come
    /// from the cache if it has the whole file.
    pub(crate) fn read_into(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let end = offset + buffer.len() as u64;
        if let Some(bytes) = self.reader.read_cached(&self.content, offset..end)? {
            buffer.copy_from_slice(&bytes);
            self.unasked.remove(0..end);
            return Ok(());
        }
        buffer.fill(0);
        loop {
            while self.at_hand.is_empty() && !self.is_at_end() {
                self.at_hand = self.next_batch()?.into();
            }
            let Some((start, chunk)) = self.at_hand.front() else { return Ok(()) };
            let chunk_end = start + chunk.len() as u64;
            let (from, to) = (offset.max(*start), end.min(chunk_end));
            if from < to {
                buffer[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&chunk[(from - start) as usize..(to - start) as usize]);
            }
            if chunk_end >= end {
                return Ok(());
            }
            self.at_hand.pop_front();
        }
    }
}

impl Reader {
    /// Gives `take` every chunk in order with its offset. Holes are left out.
    pub(crate) fn stream(
        &self,
        content: &Content,
        take: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if content.chunks.is_none() {
            return take(0, &self.single_chunk(content)?);
        }
        let mut stream = ChunkStream::new(self, content, std::iter::once(0..content.size).collect());
        while !stream.is_at_end() {
            stream.next_batch()?.iter().try_for_each(|(offset, chunk)| take(*offset, chunk))?;
        }
        Ok(())
    }

    /// Fills an empty file, leaving holes as holes. `written` hears of each chunk's length.
    pub(crate) fn write_sparse(
        &self,
        content: &Content,
        file: &File,
        written: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        self.stream(content, &mut |offset, chunk| {
            file.write_all_at(chunk, offset).map_err(Error::from_io)?;
            written(chunk.len() as u64)
        })?;
        if content.data_bytes() < content.size {
            file.set_len(content.size).map_err(Error::from_io)
        } else {
            Ok(())
        }
    }

    /// Writes every byte in order, holes as zeros.
    pub(crate) fn copy_to(&self, content: &Content, out: &mut dyn Write) -> Result<()> {
        let mut position = 0;
        let mut write = |offset: u64, chunk: &[u8]| {
            io::copy(&mut io::Read::take(io::repeat(0), offset - position), out).map_err(Error::from_io)?;
            position = offset + chunk.len() as u64;
            out.write_all(chunk).map_err(Error::from_io)
        };
        self.stream(content, &mut write)?;
        write(content.size, &[])
    }

    /// A whole file in memory, for documents whose size the caller has bounded.
    pub(crate) fn read_all(&self, content: &Content) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.copy_to(content, &mut bytes).map(|()| bytes)
    }
}
