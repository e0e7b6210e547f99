//! Finds a file's chunks and holes.

use bytes::Bytes;

use super::content::{BLOCK_BYTES, Content, Extent, Placed};
use super::ids::{Class, Digest};
use super::reader::Reader;
use crate::{Error, Result};

fn wrong_length(content: &Content) -> Error {
    Error::corrupt(format!("the chunks of file {} do not add up to its size", content.digest))
}

impl Reader {
    /// The extents from the one that covers `offset` on, each with its own offset.
    pub(super) fn extents(
        &self,
        content: &Content,
        offset: u64,
    ) -> Result<impl Iterator<Item = Result<(u64, Extent)>>> {
        let only = Extent { len: content.size, chunk: Some(content.digest) };
        let single = (content.chunks.is_none() && offset < content.size).then_some(Ok((0, only)));
        if let Some(list) = content.chunks
            && self.page::<Extent>(list.root)?.weight() != content.size
        {
            return Err(wrong_length(content));
        }
        Ok(single
            .into_iter()
            .chain(content.chunks.map(|list| self.items_from(list.root, offset)).into_iter().flatten()))
    }

    /// The bytes of a file that has no chunk list.
    pub(super) fn single_chunk(&self, content: &Content) -> Result<Bytes> {
        let bytes = if content.size == 0 { Bytes::new() } else { self.object(Class::Data, content.digest)? };
        if bytes.len() as u64 == content.size { Ok(bytes) } else { Err(wrong_length(content)) }
    }

    /// The bytes of some of a file's chunks, each with its offset.
    pub(super) fn placed_chunks(&self, content: &Content, batch: &[Placed]) -> Result<Vec<(u64, Bytes)>> {
        if content.chunks.is_none() {
            return Ok(vec![(0, self.single_chunk(content)?)]);
        }
        let chunks = self.chunks(&batch.iter().map(|placed| placed.digest).collect::<Vec<_>>())?;
        if chunks.iter().zip(batch).any(|(chunk, placed)| chunk.len() as u64 != placed.len) {
            return Err(wrong_length(content));
        }
        Ok(batch.iter().map(|placed| placed.offset).zip(chunks).collect())
    }

    /// `SEEK_HOLE` or `SEEK_DATA`: the next such offset, or `None` where `lseek` says ENXIO.
    pub(crate) fn seek(&self, content: &Content, from: u64, hole: bool) -> Result<Option<u64>> {
        if from >= content.size {
            return Ok(None);
        }
        if content.data_bytes() < content.size {
            for extent in self.extents(content, from)? {
                let (offset, extent) = extent?;
                let end = offset + extent.len;
                let blocks = offset.next_multiple_of(BLOCK_BYTES)..if end == content.size {
                    end
                } else {
                    end - end % BLOCK_BYTES
                };
                match (hole, extent.chunk) {
                    (true, None) if from < blocks.end && !blocks.is_empty() => {
                        return Ok(Some(from.max(blocks.start)));
                    }
                    (true, _) => {}
                    (false, None) if blocks.contains(&from) => {
                        return Ok(Some(blocks.end).filter(|at| *at < content.size));
                    }
                    (false, _) => break,
                }
            }
        }
        Ok(Some(if hole { content.size } else { from }))
    }

    /// Calls `visit` with every object that a file is made of.
    pub(crate) fn visit_content(
        &self,
        content: &Content,
        visit: &mut dyn FnMut(Class, Digest) -> Result<()>,
    ) -> Result<()> {
        match content.chunks {
            None if content.size == 0 => Ok(()),
            None => visit(Class::Data, content.digest),
            Some(list) => self.visit_pages::<Extent>(list.root, &mut |digest, page| {
                visit(Class::Tree, digest)?;
                page.items()
                    .iter()
                    .filter_map(|extent| extent.chunk)
                    .try_for_each(|chunk| visit(Class::Data, chunk))
            }),
        }
    }
}
