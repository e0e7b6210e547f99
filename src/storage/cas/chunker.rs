//! Cuts a file into chunks and holes, at points that only its bytes decide.

use std::collections::VecDeque;
use std::io::Read;
use std::ops::{ControlFlow, Range};

use super::content::{ChunkList, Content, Extent};
use super::ids::{Class, Digest};
use super::pages::ListBuilder;
use super::writer::Writer;
use crate::base::parallel::worker_count;
use crate::base::pool::{Pool, Task};
use crate::storage::store::ChunkSizes;
use crate::{Error, Result};

/// The shortest run of zeros that becomes a hole. Shorter ones compress to almost nothing anyway.
const MIN_HOLE_BYTES: usize = 32 << 10;
const WINDOW_BYTES: usize = 4 << 20;
/// Hashes and compresses windows, for all files.
static HELPERS: Pool = Pool::new("compress", 8);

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

/// Cuts `source` as a writer would, and gives `take` each chunk with its offset. Nothing is stored.
pub(super) fn for_each_chunk(
    sizes: ChunkSizes,
    source: &mut dyn Read,
    take: &mut dyn FnMut(u64, &[u8]),
) -> Result<()> {
    let (mut cutter, mut window, mut offset) = (Cutter { sizes, in_hole: false }, Vec::new(), 0);
    loop {
        let read = source.take(WINDOW_BYTES as u64).read_to_end(&mut window).map_err(Error::from_io)?;
        let (pieces, used) = cutter.cut(&window, read < WINDOW_BYTES);
        for piece in pieces {
            if let Piece::Data(range) = piece {
                take(offset + range.start as u64, &window[range]);
            }
        }
        if read < WINDOW_BYTES {
            return Ok(());
        }
        window.drain(..used);
        offset += used as u64;
    }
}

/// Collects extents into a chunk list, joining holes that windows cut in two.
pub(super) struct Assembler {
    list: ListBuilder<Extent>,
    last: Option<Extent>,
    several: bool,
    size: u64,
    data_bytes: u64,
}

impl Assembler {
    pub(super) fn new() -> Self {
        Self { list: ListBuilder::new(), last: None, several: false, size: 0, data_bytes: 0 }
    }

    pub(super) fn extend(&mut self, writer: &Writer, extents: Vec<Extent>) -> Result<()> {
        for extent in extents {
            self.size += extent.len;
            self.data_bytes += extent.chunk.map_or(0, |_| extent.len);
            match &mut self.last {
                Some(last) if last.chunk.is_none() && extent.chunk.is_none() => last.len += extent.len,
                Some(last) => {
                    self.list.push(writer, &std::mem::replace(last, extent))?;
                    self.several = true;
                }
                None => self.last = Some(extent),
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self, writer: &Writer, digest: Digest) -> Result<Content> {
        let Some(last) = self.last.filter(|last| self.several || last.chunk.is_none()) else {
            return Ok(Content { size: self.size, digest, chunks: None });
        };
        self.list.push(writer, &last)?;
        let list = ChunkList { root: self.list.finish(writer)?, data_bytes: self.data_bytes };
        Ok(Content { size: self.size, digest, chunks: Some(list) })
    }
}

/// What it means when a source gives no more.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Final,
    /// The file may still grow, so the work pauses there.
    Provisional,
}

/// A file that is being stored, in bounded memory. It can be put aside between windows.
pub(crate) struct Ingest {
    cutter: Cutter,
    hasher: blake3::Hasher,
    file: Assembler,
    /// Read, but not cut or hashed yet.
    carried: Vec<u8>,
}

impl Ingest {
    pub(crate) fn new(writer: &Writer) -> Self {
        let cutter = Cutter { sizes: writer.chunk_sizes(), in_hole: false };
        Self { cutter, hasher: blake3::Hasher::new(), file: Assembler::new(), carried: Vec::new() }
    }

    /// Stores what `source` gives, until it ends or `pause` says so. Every call must have the same `writer`.
    /// `expected_len` only sizes a buffer.
    pub(crate) fn advance(
        mut self,
        writer: &Writer,
        (source, expected_len, ending): (&mut dyn Read, u64, Ending),
        pause: &dyn Fn() -> bool,
    ) -> Result<ControlFlow<Content, Self>> {
        let (is_first, capacity) = (self.hasher.count() == 0, self.window_capacity());
        self.carried.reserve_exact((capacity - self.carried.len()).min(expected_len as usize + 1));
        let mut at_end = self.fill_window(source)?;
        let is_final = ending == Ending::Final;
        if is_first && at_end && is_final {
            return writer.put_bytes(&self.carried).map(ControlFlow::Break);
        }
        HELPERS.scope(|scope| {
            let mut storing = VecDeque::<Task<Result<Vec<Extent>>>>::new();
            loop {
                let (window, pieces) = self.cut_window(at_end && is_final);
                storing.push_back(scope.start(move || writer.put_pieces(&window, &pieces)));
                let stops = at_end || pause();
                while (stops || storing.len() > worker_count())
                    && let Some(oldest) = storing.pop_front()
                {
                    self.file.extend(writer, oldest.join()?)?;
                }
                if stops {
                    return Result::<()>::Ok(());
                }
                at_end = self.fill_window(source)?;
            }
        })?;
        if !(at_end && is_final) {
            self.carried.shrink_to_fit();
            return Ok(ControlFlow::Continue(self));
        }
        self.file.finish(writer, Digest(self.hasher.finalize().into())).map(ControlFlow::Break)
    }

    fn window_capacity(&self) -> usize {
        WINDOW_BYTES + self.cutter.sizes.max + MIN_HOLE_BYTES
    }

    /// Tells whether the source has ended.
    fn fill_window(&mut self, source: &mut dyn Read) -> Result<bool> {
        let room = self.window_capacity() - self.carried.len();
        let read = source.take(room as u64).read_to_end(&mut self.carried).map_err(Error::from_io)?;
        Ok(read < room)
    }

    /// Takes the window with its pieces, and carries on what more input could still change.
    fn cut_window(&mut self, at_end: bool) -> (Vec<u8>, Vec<Piece>) {
        let (pieces, used) = self.cutter.cut(&self.carried, at_end);
        self.hasher.update(&self.carried[..used]);
        let mut rest = Vec::with_capacity(if at_end { 0 } else { self.window_capacity() });
        rest.extend_from_slice(&self.carried[used..]);
        (std::mem::replace(&mut self.carried, rest), pieces)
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
        let mut file = Assembler::new();
        file.extend(self, self.put_extents(bytes)?)?;
        file.finish(self, digest)
    }

    /// Stores the chunks of `bytes`, and no list of them.
    pub(super) fn put_extents(&self, bytes: &[u8]) -> Result<Vec<Extent>> {
        let (pieces, _) = Cutter { sizes: self.chunk_sizes(), in_hole: false }.cut(bytes, true);
        self.put_pieces(bytes, &pieces)
    }

    /// Stores a file of any size in bounded memory. `expected_len` only sizes a buffer.
    pub(crate) fn put_stream(&self, source: &mut dyn Read, expected_len: u64) -> Result<Content> {
        let whole = Ingest::new(self).advance(self, (source, expected_len, Ending::Final), &|| false)?;
        Ok(whole.break_value().expect("it never pauses"))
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
