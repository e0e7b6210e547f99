//! Writes a file out of an older version of it, and fetches only the chunks which that lacks.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use rangemap::RangeSet;

use super::chunker::for_each_chunk;
use super::content::{Content, Extent};
use super::ids::Digest;
use super::reader::Reader;
use super::stream::ChunkStream;
use crate::base::files::{SparseReader, read_exactly};
use crate::{Error, Result};

impl Reader {
    /// Like [`Self::write_sparse`], but takes each chunk that `old` has from there, wherever it lies.
    pub(crate) fn write_reusing(
        &self,
        content: &Content,
        old: &File,
        new: &File,
        written: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        let (mut offsets, mut missing) = (HashMap::new(), RangeSet::new());
        for_each_chunk(
            self.cas.store.format().chunker,
            &mut SparseReader::new(old, |_| written(0)),
            &mut |offset, chunk| _ = offsets.insert(Digest::of(chunk), offset),
        )?;
        let write = |offset, chunk: &[u8]| {
            new.write_all_at(chunk, offset).map_err(Error::from_io)?;
            written(chunk.len() as u64)
        };
        for extent in self.extents(content, 0)? {
            let (offset, Extent { len, chunk: Some(digest) }) = extent? else { continue };
            let at_hand = offsets.get(&digest).and_then(|&from| read_exactly(old, from..from + len));
            // The old file may have changed since it was cut.
            match at_hand.filter(|chunk| Digest::of(chunk) == digest) {
                Some(chunk) => write(offset, &chunk)?,
                None => missing.insert(offset..offset + len),
            }
        }
        let mut stream = ChunkStream::new(self, content, missing);
        while !stream.is_at_end() {
            stream.next_batch()?.iter().try_for_each(|(offset, chunk)| write(*offset, chunk))?;
        }
        new.set_len(content.size).map_err(Error::from_io)
    }
}
