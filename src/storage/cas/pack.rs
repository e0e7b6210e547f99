//! A pack: frames, then a trailer that lists their objects, so that an index can be rebuilt from it.

use std::ops::Range;

use bytes::Bytes;

use super::frame::{self, MAX_FRAME_BYTES};
use super::ids::{Class, Digest, PackId};
use crate::base::wire::{Decoder, Encode, require};
use crate::storage::store::Store;
use crate::{Error, Result};

const TARGET_BYTES: usize = 16 << 20;
/// Tiny objects fill the trailer, and the writer's memory, long before they fill the pack.
const TARGET_OBJECTS: usize = 128 << 10;
pub(crate) const MAX_PACK_BYTES: u64 = 64 << 20;
const MAGIC: [u8; 8] = *b"FFSPACK1";
/// The trailer's length, its digest and the magic.
const FOOTER_BYTES: usize = 4 + 32 + 8;

/// Where one copy of an object is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Location {
    pub(crate) pack: PackId,
    pub(crate) frame_offset: u32,
    pub(crate) frame_len: u32,
    /// The object's place in the decoded frame.
    pub(crate) offset: u32,
    pub(crate) len: u32,
}

impl Location {
    pub(crate) fn frame_range(&self) -> Range<u64> {
        self.frame_offset.into()..u64::from(self.frame_offset) + u64::from(self.frame_len)
    }

    /// The object in its decoded frame, if the bytes there have this digest.
    pub(crate) fn extract(&self, frame: &Bytes, digest: Digest) -> Result<Bytes> {
        let range = self.offset as usize..self.offset as usize + self.len as usize;
        require(
            frame.get(range.clone()).is_some_and(|bytes| Digest::of(bytes) == digest),
            "a chunk fails its digest",
        )?;
        Ok(frame.slice(range))
    }

    pub(super) fn encode_place(&self, out: &mut Vec<u8>) {
        for field in [self.frame_offset, self.frame_len, self.offset, self.len] {
            out.extend(field.to_le_bytes());
        }
    }

    pub(super) fn decode_place(pack: PackId, input: &mut Decoder<'_>) -> Result<Self> {
        let (frame_offset, frame_len) = (input.fixed_u32()?, input.fixed_u32()?);
        require((1..=MAX_FRAME_BYTES).contains(&(frame_len as usize)), "a frame's length is out of range")?;
        Ok(Self { pack, frame_offset, frame_len, offset: input.fixed_u32()?, len: input.fixed_u32()? })
    }
}

/// An encoded frame, with the digests and lengths of its objects in order.
pub(super) struct Frame {
    pub(super) bytes: Bytes,
    pub(super) objects: Vec<(Digest, u32)>,
}

pub(super) struct PackBuilder {
    pub(super) id: PackId,
    parts: Vec<Bytes>,
    len: usize,
    trailer: Vec<u8>,
    contents: Vec<(Digest, Location)>,
}

impl PackBuilder {
    pub(super) fn new(id: PackId, class: Class) -> Self {
        Self { id, parts: Vec::new(), len: 0, trailer: vec![class as u8], contents: Vec::new() }
    }

    /// Adds a frame and returns its offset.
    pub(super) fn push(&mut self, frame: Frame) -> u32 {
        let (frame_offset, frame_len) = (self.len as u32, frame.bytes.len() as u32);
        self.trailer.put_uint(frame_len.into());
        self.trailer.put_uint(frame.objects.len() as u64);
        let mut offset = 0;
        for (digest, len) in frame.objects {
            self.trailer.extend(digest.0);
            self.trailer.put_uint(len.into());
            self.contents.push((digest, Location { pack: self.id, frame_offset, frame_len, offset, len }));
            offset += len;
        }
        self.len += frame.bytes.len();
        self.parts.push(frame.bytes);
        frame_offset
    }

    pub(super) fn is_full(&self) -> bool {
        self.len >= TARGET_BYTES || self.contents.len() >= TARGET_OBJECTS
    }

    /// The pack's bytes in parts, and its contents.
    pub(super) fn finish(mut self) -> (Vec<Bytes>, Vec<(Digest, Location)>) {
        let (len, digest) = (self.trailer.len() as u32, Digest::of(&self.trailer));
        self.trailer.extend(len.to_le_bytes().into_iter().chain(digest.0).chain(MAGIC));
        self.parts.push(self.trailer.into());
        (self.parts, self.contents)
    }
}

/// What a pack says that it holds.
pub(crate) struct Trailer {
    pub(crate) class: Class,
    pub(crate) contents: Vec<(Digest, Location)>,
}

impl Trailer {
    /// Reads the trailer of a pack of `size` bytes, or gives `None` if the pack is gone.
    pub(crate) fn read(store: &Store, pack: PackId, size: u64) -> Result<Option<Self>> {
        const FIRST_GUESS: u64 = 128 << 10;
        let tail = |len: u64| store.objects().get_range(&pack.key(), size.saturating_sub(len)..size.max(1));
        let read = || {
            require(size <= MAX_PACK_BYTES, "it is larger than the limit of 64 MiB")?;
            let Some(mut bytes) = tail(FIRST_GUESS)? else { return Ok(None) };
            let needed = (Self::footer(&bytes)?.0 + FOOTER_BYTES) as u64;
            if needed > FIRST_GUESS {
                let Some(longer) = tail(needed)? else { return Ok(None) };
                bytes = longer;
            }
            Self::decode(pack, size, &bytes).map(Some)
        };
        read().map_err(|error: Error| error.context(format_args!("pack {}", pack.key())))
    }

    fn footer(tail: &[u8]) -> Result<(usize, Digest)> {
        let mut input = Decoder::new(&tail[tail.len().saturating_sub(FOOTER_BYTES)..]);
        let (len, digest) = (input.fixed_u32()? as usize, Digest(input.array()?));
        require(input.array()? == MAGIC, "it does not end like a pack")?;
        Ok((len, digest))
    }

    /// Decodes the trailer from `tail`, the last bytes of a pack of `size` bytes.
    pub(crate) fn decode(pack: PackId, size: u64, tail: &[u8]) -> Result<Self> {
        require(size <= MAX_PACK_BYTES, "it is larger than the limit of 64 MiB")?;
        let (len, digest) = Self::footer(tail)?;
        let start = tail
            .len()
            .checked_sub(len + FOOTER_BYTES)
            .ok_or_else(|| Error::corrupt("its trailer is cut short"))?;
        let trailer = &tail[start..start + len];
        require(Digest::of(trailer) == digest, "its trailer fails its digest")?;
        let mut input = Decoder::new(trailer);
        let class = Class::from_byte(input.byte()?).ok_or_else(|| Error::corrupt("its class is unknown"))?;
        let (mut contents, mut frame_offset) = (Vec::new(), 0_u32);
        while input.remaining() > 0 {
            let frame_len: u32 = input.uint()?;
            require(
                (1..=MAX_FRAME_BYTES).contains(&(frame_len as usize)),
                "a frame's length is out of range",
            )?;
            let mut offset = 0_u32;
            for _ in 0..input.uint::<u32>()? {
                let (digest, len) = (Digest(input.array()?), input.uint()?);
                contents.push((digest, Location { pack, frame_offset, frame_len, offset, len }));
                offset = offset.saturating_add(len);
                require(offset as usize <= MAX_FRAME_BYTES, "a frame is larger than the limit of 4 MiB")?;
            }
            frame_offset = frame_offset.saturating_add(frame_len);
        }
        require(u64::from(frame_offset) + (len + FOOTER_BYTES) as u64 == size, "its frames do not fill it")?;
        Ok(Self { class, contents })
    }
}

/// Decodes the frame of `at` from bytes that were read at `start` in its pack.
pub(crate) fn decode_within(bytes: &Bytes, start: u64, at: &Location) -> Result<Bytes> {
    let skip = (u64::from(at.frame_offset) - start) as usize;
    frame::decode(&bytes.slice(skip.min(bytes.len())..))
}
