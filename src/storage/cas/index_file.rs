//! An index file: where the objects of some packs are, sorted by digest.
//!
//! The header ends with a table of buckets, so one object can be found with two range requests.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use super::ids::{Digest, PackId};
use super::pack::Location;
use crate::base::wire::{Decoder, require};
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"FFSINDX1";
pub(crate) const ENTRY_BYTES: usize = 32 + 4 + 16;
const ENTRIES_PER_BUCKET: usize = 128;
pub(crate) const MAX_INDEX_PACKS: usize = 4096;
pub(crate) const MAX_INDEX_ENTRIES: usize = 1 << 20;
const MAX_BUCKET_BITS: u32 = 12;
/// Reading this much always gives the whole header.
pub(super) const HEAD_BYTES: u64 = 128 << 10;

fn bucket_of(digest: &Digest, bits: u32) -> usize {
    usize::from(u16::from_be_bytes([digest.0[0], digest.0[1]])) >> (16 - bits)
}

/// The caller keeps within [`MAX_INDEX_PACKS`] and [`MAX_INDEX_ENTRIES`].
pub(crate) fn encode(entries: &[(Digest, Location)]) -> Bytes {
    let mut entries: Vec<_> = entries.iter().collect();
    entries.sort_unstable();
    let packs: Vec<_> = entries.iter().map(|(_, at)| at.pack).collect::<BTreeSet<_>>().into_iter().collect();
    assert!(
        packs.len() <= MAX_INDEX_PACKS && entries.len() <= MAX_INDEX_ENTRIES,
        "an index file is too large"
    );
    let bits = (entries.len() / ENTRIES_PER_BUCKET).max(1).ilog2().min(MAX_BUCKET_BITS);
    let mut file = Vec::from(MAGIC);
    file.extend([packs.len() as u32, bits].into_iter().flat_map(u32::to_le_bytes));
    file.extend(packs.iter().flat_map(|pack| pack.0));
    let mut body = Vec::with_capacity(entries.len() * ENTRY_BYTES);
    let mut rest = entries.into_iter().peekable();
    for bucket in 0..1 << bits {
        let start = body.len();
        while let Some((digest, at)) = rest.next_if(|(digest, _)| bucket_of(digest, bits) == bucket) {
            body.extend(digest.0);
            body.extend((packs.partition_point(|pack| *pack < at.pack) as u32).to_le_bytes());
            at.encode_place(&mut body);
        }
        file.extend(((body.len() / ENTRY_BYTES) as u32).to_le_bytes());
        file.extend(crc32fast::hash(&body[start..]).to_le_bytes());
    }
    file.extend(crc32fast::hash(&file).to_le_bytes());
    file.append(&mut body);
    file.into()
}

pub(crate) struct Header {
    pub(crate) packs: Vec<PackId>,
    bits: u32,
    /// For each bucket, the number of entries up to its end, and its checksum.
    buckets: Vec<(u32, u32)>,
    len: usize,
}

impl Header {
    pub(crate) fn decode(head: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(head);
        require(input.array()? == MAGIC, "it does not begin like an index file")?;
        let (pack_count, bits) = (input.fixed_u32()? as usize, input.fixed_u32()?);
        require(pack_count <= MAX_INDEX_PACKS, "it names more packs than the limit of 4096")?;
        require(bits <= MAX_BUCKET_BITS, "it has more buckets than the limit of 4096")?;
        let packs = (0..pack_count).map(|_| input.array().map(PackId)).collect::<Result<_>>()?;
        let buckets: Vec<_> =
            (0..1 << bits).map(|_| Ok((input.fixed_u32()?, input.fixed_u32()?))).collect::<Result<_>>()?;
        let checked = head.len() - input.remaining();
        require(input.fixed_u32()? == crc32fast::hash(&head[..checked]), "its header fails its checksum")?;
        require(buckets.is_sorted_by_key(|(end, _)| end), "its buckets are out of order")?;
        let header = Self { packs, bits, buckets, len: checked + 4 };
        require(header.entry_count() <= MAX_INDEX_ENTRIES, "it has more entries than the limit of 1048576")?;
        Ok(header)
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.buckets.last().map_or(0, |(end, _)| *end as usize)
    }

    pub(super) fn file_len(&self) -> u64 {
        (self.len + self.entry_count() * ENTRY_BYTES) as u64
    }

    /// The bucket that would hold `digest`, and its bytes in the file.
    pub(super) fn bucket_for(&self, digest: &Digest) -> (usize, Range<usize>) {
        let bucket = bucket_of(digest, self.bits);
        (bucket, self.bucket_range(bucket))
    }

    fn bucket_range(&self, bucket: usize) -> Range<usize> {
        let start = bucket.checked_sub(1).map_or(0, |before| self.buckets[before].0);
        self.len + start as usize * ENTRY_BYTES..self.len + self.buckets[bucket].0 as usize * ENTRY_BYTES
    }

    /// Decodes the whole `file` of this header, holding only one bucket at a time.
    pub(crate) fn for_each_entry(&self, file: &[u8], mut take: impl FnMut(Digest, Location)) -> Result<()> {
        require(self.file_len() == file.len() as u64, "it has the wrong length")?;
        let mut entries = Vec::new();
        for bucket in 0..self.buckets.len() {
            self.decode_bucket(bucket, &file[self.bucket_range(bucket)], &mut entries)?;
            entries.drain(..).for_each(|(digest, at)| take(digest, at));
        }
        Ok(())
    }

    pub(super) fn decode_bucket(
        &self,
        bucket: usize,
        bytes: &[u8],
        out: &mut Vec<(Digest, Location)>,
    ) -> Result<()> {
        require(crc32fast::hash(bytes) == self.buckets[bucket].1, "a bucket fails its checksum")?;
        let mut input = Decoder::new(bytes);
        while input.remaining() > 0 {
            let digest = Digest(input.array()?);
            let pack = self.packs.get(input.fixed_u32()? as usize);
            let pack = *pack.ok_or_else(|| Error::corrupt("an entry names no pack"))?;
            out.push((digest, Location::decode_place(pack, &mut input)?));
        }
        Ok(())
    }
}

/// A whole index file, decoded.
pub(crate) struct IndexFile {
    pub(crate) packs: Vec<PackId>,
    pub(crate) entries: Vec<(Digest, Location)>,
}

impl IndexFile {
    pub(crate) fn decode(file: &[u8]) -> Result<Self> {
        let header = Header::decode(file)?;
        let mut entries = Vec::with_capacity(header.entry_count().min(file.len() / ENTRY_BYTES));
        header.for_each_entry(file, |digest, at| entries.push((digest, at)))?;
        Ok(Self { packs: header.packs, entries })
    }
}
