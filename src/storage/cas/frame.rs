//! A frame: the unit of compression and of reading. It holds one large object or several small ones.
//!
//! Frames carry their own length and checksum, so any run of them can be split and checked alone.

use std::cell::RefCell;

use bytes::Bytes;
use zstd::zstd_safe::{CCtx, DCtx};

use crate::base::wire::{Decoder, require};
use crate::storage::store::MAX_CHUNK_BYTES;
use crate::{Error, Result};

/// Checksum, codec, stored length and raw length.
const HEADER_BYTES: usize = 13;
pub(super) const MAX_FRAME_BYTES: usize = HEADER_BYTES + MAX_CHUNK_BYTES;
const RAW: u8 = 0;
const ZSTD: u8 = 1;
/// On source code, level 3 saves only 5% more space, and is slower.
const ZSTD_LEVEL: i32 = 1;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// Whether a sample from all over `raw` has bytes as evenly spread as compressed data has.
fn looks_random(raw: &[u8]) -> bool {
    const PIECES: usize = 32;
    const PIECE_BYTES: usize = 128;
    if raw.len() < 128 << 10 {
        return false;
    }
    let mut counts = [0_usize; 256];
    for piece in raw.chunks_exact(raw.len() / PIECES) {
        piece[..PIECE_BYTES].iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    }
    // Chi-squared over 256 values has a mean of 255 and a deviation of 23 for random bytes.
    let expected = PIECES * PIECE_BYTES / 256;
    counts.iter().map(|count| count.abs_diff(expected).pow(2)).sum::<usize>() / expected < 340
}

pub(super) fn encode(raw: &[u8]) -> Bytes {
    let mut frame = Vec::with_capacity(HEADER_BYTES + raw.len());
    frame.resize(HEADER_BYTES, 0);
    // Output that does not fit in the size of the input is an error, and means "store it raw".
    let compress = |context: &mut CCtx<'_>| {
        let mut after_header = std::io::Cursor::new(&mut frame);
        after_header.set_position(HEADER_BYTES as u64);
        context.compress(&mut after_header, raw, ZSTD_LEVEL)
    };
    let worthwhile = !looks_random(raw)
        && COMPRESSOR.with_borrow_mut(compress).is_ok_and(|len| len < raw.len() - raw.len() / 32);
    if worthwhile {
        frame.shrink_to_fit();
    } else {
        frame.truncate(HEADER_BYTES);
        frame.extend_from_slice(raw);
    }
    let stored = (frame.len() - HEADER_BYTES) as u32;
    frame[4] = if worthwhile { ZSTD } else { RAW };
    frame[5..9].copy_from_slice(&stored.to_le_bytes());
    frame[9..13].copy_from_slice(&(raw.len() as u32).to_le_bytes());
    let checksum = crc32fast::hash(&frame[4..]);
    frame[..4].copy_from_slice(&checksum.to_le_bytes());
    frame.into()
}

struct Header {
    codec: u8,
    frame_len: usize,
    raw_len: usize,
}

fn check(bytes: &[u8]) -> Result<Header> {
    let mut input = Decoder::new(bytes);
    let (checksum, codec) = (input.fixed_u32()?, input.byte()?);
    let (stored_len, raw_len) = (input.fixed_u32()? as usize, input.fixed_u32()? as usize);
    require(stored_len.max(raw_len) <= MAX_CHUNK_BYTES, "a frame is larger than the limit of 4 MiB")?;
    input.take(stored_len)?;
    let frame_len = HEADER_BYTES + stored_len;
    require(crc32fast::hash(&bytes[4..frame_len]) == checksum, "a frame fails its checksum")?;
    Ok(Header { codec, frame_len, raw_len })
}

/// The length of the whole, undamaged frame that `bytes` begin with.
pub(super) fn sound_len(bytes: &[u8]) -> Option<usize> {
    check(bytes).ok().map(|header| header.frame_len)
}

/// The objects' bytes in the frame that `bytes` begin with.
pub(crate) fn decode(bytes: &Bytes) -> Result<Bytes> {
    let header = check(bytes)?;
    let payload = bytes.slice(HEADER_BYTES..header.frame_len);
    let raw = match header.codec {
        RAW => payload,
        ZSTD => {
            let mut raw = Vec::with_capacity(header.raw_len);
            DECOMPRESSOR
                .with_borrow_mut(|context| context.decompress(&mut raw, &payload))
                .map_err(|_| Error::corrupt("a frame does not decompress"))?;
            raw.into()
        }
        codec => return Err(Error::corrupt(format!("a frame has the unknown codec {codec}"))),
    };
    require(raw.len() == header.raw_len, "a frame has the wrong length")?;
    Ok(raw)
}
