//! A file's bytes by reference: its chunks and holes.

use serde::{Deserialize, Serialize};

use super::ids::Digest;
use super::pages::Item;
use crate::Result;
use crate::base::wire::{Decoder, Encode, require};
use crate::storage::store::MAX_CHUNK_BYTES;

/// About how much of a large file one request reads.
pub(super) const BATCH_BYTES: u64 = 4 << 20;
/// Holes are reported in whole blocks of this size, as a disk file system reports them.
pub(super) const BLOCK_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Content {
    pub(crate) size: u64,
    /// The BLAKE3 of all the bytes, however they are cut.
    pub(crate) digest: Digest,
    /// Absent if the file is empty or is one chunk, which then has the file's digest.
    #[serde(default)]
    pub(crate) chunks: Option<ChunkList>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct ChunkList {
    pub(crate) root: Digest,
    /// The bytes that are not in holes.
    pub(crate) data_bytes: u64,
}

impl Content {
    pub(crate) fn empty() -> Self {
        Self { size: 0, digest: Digest::of(&[]), chunks: None }
    }

    pub(crate) fn data_bytes(&self) -> u64 {
        self.chunks.map_or(self.size, |list| list.data_bytes)
    }

    /// `st_blocks`, in units of 512 bytes.
    pub(crate) fn blocks(&self) -> u64 {
        self.data_bytes().div_ceil(BLOCK_BYTES) * (BLOCK_BYTES / 512)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_uint(self.size << 1 | u64::from(self.chunks.is_some()));
        if self.size > 0 {
            out.extend(self.digest.0);
        }
        if let Some(list) = self.chunks {
            out.extend(list.root.0);
            out.put_uint(list.data_bytes);
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let head: u64 = input.uint()?;
        if head == 0 {
            return Ok(Self::empty());
        }
        let (size, digest) = (head >> 1, Digest(input.array()?));
        if head & 1 == 0 {
            require(size <= MAX_CHUNK_BYTES as u64, "a chunk is larger than the limit of 4 MiB")?;
            return Ok(Self { size, digest, chunks: None });
        }
        let list = ChunkList { root: Digest(input.array()?), data_bytes: input.uint()? };
        require(size > 0 && list.data_bytes <= size, "a file's sizes disagree")?;
        Ok(Self { size, digest, chunks: Some(list) })
    }
}

/// A stretch of a file: a chunk, or zeros that take no space.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Extent {
    pub(crate) len: u64,
    pub(crate) chunk: Option<Digest>,
}

impl Item for Extent {
    const TAG: u8 = b'L';
    const KEYED: bool = false;

    fn key(&self) -> &[u8] {
        &[]
    }

    fn weight(&self) -> u64 {
        self.len
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_uint(self.len << 1 | u64::from(self.chunk.is_some()));
        out.extend(self.chunk.iter().flat_map(|digest| digest.0));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let head: u64 = input.uint()?;
        let (len, chunk) = (head >> 1, (head & 1 == 1).then(|| input.array().map(Digest)).transpose()?);
        require(
            chunk.is_none() || len <= MAX_CHUNK_BYTES as u64,
            "a chunk is larger than the limit of 4 MiB",
        )?;
        Ok(Self { len, chunk })
    }
}

/// A chunk and where it belongs in its file.
#[derive(Clone, Copy)]
pub(super) struct Placed {
    pub(super) offset: u64,
    pub(super) len: u64,
    pub(super) digest: Digest,
}
