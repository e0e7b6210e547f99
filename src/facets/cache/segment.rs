//! One commit of the log. Small values lie in it, so that storing them takes one write.

use bytes::Bytes;

use super::key::{Key, Kind, Sha256};
use super::run::Trees;
use super::table::{Change, Moment, Usage};
use crate::base::wire::{Decoder, Encode, require};
use crate::storage::cas::{Content, Digest, IndexId};
use crate::storage::store::FENCE;
use crate::storage::tree::Dir;
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"FFSCLOG1";
const PUT_SMALL: u8 = 0;
const PUT_PACKED: u8 = 1;
const USE: u8 = 2;
const EVICT: u8 = 3;
const REMOVE: u8 = 4;
/// About what an edit takes in memory.
const EDIT_BYTES: usize = size_of::<Edit>();

#[derive(Clone)]
pub(super) struct Edit {
    pub(super) key: Key,
    pub(super) change: Change,
    /// The bytes of a put that no pack has yet.
    pub(super) small: Option<Bytes>,
}

impl Edit {
    pub(super) fn new(key: Key, change: Change) -> Self {
        Self { key, change, small: None }
    }

    pub(super) fn memory_of(edits: &[Self]) -> usize {
        edits.iter().map(|edit| EDIT_BYTES + edit.small.as_ref().map_or(0, Bytes::len)).sum()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.key.kind as u8);
        out.extend(self.key.id.0);
        let (tag, usage) = match self.change {
            Change::Put(_, usage) if self.small.is_some() => (PUT_SMALL, usage),
            Change::Put(_, usage) => (PUT_PACKED, usage),
            Change::Use(usage) => (USE, usage),
            Change::Evict(usage) => (EVICT, usage),
            Change::Remove => (REMOVE, Usage::default()),
        };
        out.push(tag);
        out.put_uint(usage.used.0);
        out.put_uint(usage.promised.0);
        match (&self.small, self.change) {
            (Some(bytes), _) => out.put_bytes(bytes),
            (None, Change::Put(content, _)) => content.encode(out),
            (None, _) => {}
        }
    }

    fn decode(input: &mut Decoder<'_>, whole: &Bytes) -> Result<Self> {
        let (key, tag) = (Key { kind: decode_kind(input)?, id: Sha256(input.array()?) }, input.byte()?);
        let usage = Usage { used: Moment(input.uint()?), promised: Moment(input.uint()?) };
        let change = match tag {
            PUT_SMALL => {
                let bytes = whole.slice_ref(input.bytes()?);
                return Ok(Self { key, change: Change::Put(one_chunk(&bytes), usage), small: Some(bytes) });
            }
            PUT_PACKED => Change::Put(Content::decode(input)?, usage),
            USE => Change::Use(usage),
            EVICT => Change::Evict(usage),
            REMOVE => Change::Remove,
            _ => return Err(Error::corrupt("an edit is of no known kind")),
        };
        Ok(Self::new(key, change))
    }
}

pub(super) fn one_chunk(bytes: &[u8]) -> Content {
    Content { size: bytes.len() as u64, digest: Digest::of(bytes), chunks: None }
}

fn decode_kind(input: &mut Decoder<'_>) -> Result<Kind> {
    Kind::ALL
        .get(usize::from(input.byte()?))
        .copied()
        .ok_or_else(|| Error::corrupt("a key is of no known kind"))
}

#[derive(Clone, Default)]
pub(super) struct Segment {
    pub(super) edits: Vec<Edit>,
    /// The puts whose content is in packs, once more, as roots for `gc`.
    pub(super) packed: Trees,
    pub(super) hints: Vec<IndexId>,
}

impl Segment {
    pub(super) fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(Edit::memory_of(&self.edits));
        out.extend(MAGIC);
        out.put_uint(self.hints.len() as u64);
        out.extend(self.hints.iter().flat_map(|hint| hint.0));
        out.put_uint(self.packed.0.len() as u64);
        for (kind, dir) in &self.packed.0 {
            out.push(*kind as u8);
            out.extend(dir.root.0.into_iter().chain(dir.shape.0));
            out.put_uint(dir.files);
            out.put_uint(dir.bytes);
        }
        self.edits.iter().for_each(|edit| edit.encode(&mut out));
        out.extend(Digest::of(&out).0);
        out.into()
    }

    pub(super) fn decode(bytes: &Bytes) -> Result<Self> {
        let mut segment = Self::default();
        if bytes == FENCE {
            return Ok(segment);
        }
        let (body, digest) = bytes.split_at(bytes.len().saturating_sub(32));
        require(Digest::of(body).0 == digest, "it fails its digest")?;
        let mut input = Decoder::new(body);
        require(input.array()? == MAGIC, "it is of no known format")?;
        for _ in 0..input.uint::<u32>()? {
            segment.hints.push(IndexId(input.array()?));
        }
        for _ in 0..input.uint::<u32>()? {
            let (kind, root, shape) =
                (decode_kind(&mut input)?, Digest(input.array()?), Digest(input.array()?));
            let dir = Dir { root, shape, files: input.uint()?, bytes: input.uint()?, subdirs: 0, linked: 0 };
            segment.packed.0.insert(kind, dir);
        }
        while input.remaining() > 0 {
            segment.edits.push(Edit::decode(&mut input, bytes)?);
        }
        Ok(segment)
    }
}
