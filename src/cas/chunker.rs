//! Cuts a file into chunks and holes, at points that only its bytes decide.

use std::collections::VecDeque;
use std::io::Read;
use std::ops::Range;

use super::content::{ChunkList, Content, Extent};
use super::ids::{Class, Digest};
use super::pages::ListBuilder;
use super::writer::Writer;
use crate::base::parallel::{Slots, worker_count};
use crate::store::ChunkSizes;
use crate::{Error, Result};

/// The shortest run of zeros that becomes a hole. Shorter ones compress to almost nothing anyway.
const MIN_HOLE_BYTES: usize = 32 << 10;
const WINDOW_BYTES: usize = 4 << 20;
/// Windows that are hashed and compressed on threads of their own, over all files.
static HELPERS: Slots = Slots::new(8);

#[derive(Clone, Debug, PartialEq)]
enum Piece {
    Data(Range<usize>),
    Hole(usize),
}

fn leading_zeros(bytes: &[u8]) -> usize {
    let blocks = bytes.as_chunks::<64>().0.iter().take_while(|block| **block == [0; 64]).count() * 64;
    blocks + bytes[blocks..].iter().take_while(|byte| **byte == 0).count()
}

/// Where the first hole that begins before `limit` begins.
fn find_hole(bytes: &[u8], limit: usize) -> Option<usize> {
    // Any run that is long enough covers one of these probes.
    let probes = (0..bytes.len().min(limit + MIN_HOLE_BYTES)).step_by(MIN_HOLE_BYTES);
    let mut starts = probes
        .filter(|probe| bytes[*probe] == 0)
        .map(|probe| probe - bytes[..probe].iter().rev().take_while(|byte| **byte == 0).count());
    starts.find(|&start| {
        start < limit
            && bytes[start..].get(..MIN_HOLE_BYTES).is_some_and(|run| leading_zeros(run) == run.len())
    })
}

struct Cutter {
    sizes: ChunkSizes,
    in_hole: bool,
}

impl Cutter {
    /// Cuts as much of `window` as more input could not change, and tells how much that was.
    fn cut(&mut self, window: &[u8], at_end: bool) -> (Vec<Piece>, usize) {
        let ChunkSizes { min, average, max } = self.sizes;
        let (mut pieces, mut at) = (Vec::new(), 0);
        while at < window.len() && (at_end || window.len() - at >= max + MIN_HOLE_BYTES) {
            let rest = &window[at..];
            let zeros = leading_zeros(rest);
            self.in_hole = zeros >= if self.in_hole { 1 } else { MIN_HOLE_BYTES };
            let len = if self.in_hole {
                pieces.push(Piece::Hole(zeros));
                zeros
            } else {
                let data = &rest[..find_hole(rest, max).unwrap_or(max).min(rest.len())];
                let len = fastcdc::v2020::FastCDC::new(data, min, average, max).cut(0, data.len()).1;
                pieces.push(Piece::Data(at..at + len));
                len
            };
            at += len;
        }
        (pieces, at)
    }
}

/// Collects extents into a chunk list, joining holes that windows cut in two.
struct Assembler<'a> {
    list: ListBuilder<'a, Extent>,
    last: Option<Extent>,
    several: bool,
    size: u64,
    data_bytes: u64,
}

impl<'a> Assembler<'a> {
    fn new(writer: &'a Writer) -> Self {
        Self { list: ListBuilder::new(writer), last: None, several: false, size: 0, data_bytes: 0 }
    }

    fn extend(&mut self, extents: Vec<Extent>) -> Result<()> {
        for extent in extents {
            self.size += extent.len;
            self.data_bytes += extent.chunk.map_or(0, |_| extent.len);
            match &mut self.last {
                Some(last) if last.chunk.is_none() && extent.chunk.is_none() => last.len += extent.len,
                Some(last) => {
                    self.list.push(&std::mem::replace(last, extent))?;
                    self.several = true;
                }
                None => self.last = Some(extent),
            }
        }
        Ok(())
    }

    fn finish(mut self, digest: Digest) -> Result<Content> {
        let Some(last) = self.last.filter(|last| self.several || last.chunk.is_none()) else {
            return Ok(Content { size: self.size, digest, chunks: None });
        };
        self.list.push(&last)?;
        let list = ChunkList { root: self.list.finish()?, data_bytes: self.data_bytes };
        Ok(Content { size: self.size, digest, chunks: Some(list) })
    }
}

impl Writer {
    /// Stores a file that is in memory.
    pub(crate) fn put_bytes(&self, bytes: &[u8]) -> Result<Content> {
        let (sizes, digest) = (self.chunk_sizes(), Digest::of(bytes));
        if bytes.len() <= sizes.min && find_hole(bytes, bytes.len()).is_none() {
            if !bytes.is_empty() {
                self.put_objects(Class::Data, &[(digest, bytes)])?;
            }
            return Ok(Content { size: bytes.len() as u64, digest, chunks: None });
        }
        let mut file = Assembler::new(self);
        file.extend(self.put_pieces(bytes, &Cutter { sizes, in_hole: false }.cut(bytes, true).0)?)?;
        file.finish(digest)
    }

    /// Stores a file of any size in bounded memory. `expected_len` only sizes a buffer.
    pub(crate) fn put_stream(&self, source: &mut dyn Read, expected_len: u64) -> Result<Content> {
        let sizes = self.chunk_sizes();
        let capacity = WINDOW_BYTES + sizes.max + MIN_HOLE_BYTES;
        let mut window = Vec::with_capacity(capacity.min(expected_len as usize + 1));
        let mut fill = |window: &mut Vec<u8>| {
            let room = (capacity - window.len()) as u64;
            source.take(room).read_to_end(window).map(|read| (read as u64) < room).map_err(Error::from_io)
        };
        let mut at_end = fill(&mut window)?;
        if at_end {
            return self.put_bytes(&window);
        }
        let (mut cutter, mut hasher) = (Cutter { sizes, in_hole: false }, blake3::Hasher::new());
        let mut file = Assembler::new(self);
        hasher.update(&window);
        std::thread::scope(|scope| {
            let mut storing = VecDeque::new();
            let collect = |thread: std::thread::ScopedJoinHandle<'_, Result<Vec<Extent>>>| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            loop {
                let (pieces, used) = cutter.cut(&window, at_end);
                let mut next = Vec::with_capacity(if at_end { 0 } else { capacity });
                next.extend_from_slice(&window[used..]);
                let slot = HELPERS.take();
                storing.push_back(scope.spawn(move || (self.put_pieces(&window, &pieces), slot).0));
                while (at_end || storing.len() > worker_count())
                    && let Some(oldest) = storing.pop_front()
                {
                    file.extend(collect(oldest)?)?;
                }
                if at_end {
                    return Ok(());
                }
                let carried = next.len();
                at_end = fill(&mut next)?;
                hasher.update(&next[carried..]);
                window = next;
            }
        })?;
        file.finish(Digest(hasher.finalize().into()))
    }

    fn put_pieces(&self, window: &[u8], pieces: &[Piece]) -> Result<Vec<Extent>> {
        let mut chunks = Vec::new();
        let extent = |piece: &Piece| match piece {
            Piece::Hole(len) => Extent { len: *len as u64, chunk: None },
            Piece::Data(range) => {
                let bytes = &window[range.clone()];
                Extent { len: bytes.len() as u64, chunk: Some(chunks.push_mut((Digest::of(bytes), bytes)).0) }
            }
        };
        let extents = pieces.iter().map(extent).collect();
        self.put_objects(Class::Data, &chunks).map(|()| extents)
    }
}
