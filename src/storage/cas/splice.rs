//! Makes a file of stored files and new bytes. It shares the stored files' chunks, however small they are.

use super::chunker::Assembler;
use super::content::{Content, Extent};
use super::ids::Digest;
use super::reader::Reader;
use super::writer::Writer;
use crate::Result;

/// New bytes are cut into chunks this many at a time.
const MAX_PENDING_BYTES: usize = 4 << 20;
const ZEROS: [u8; 4096] = [0; 4096];

pub(crate) struct Splice<'a> {
    writer: &'a Writer,
    file: Assembler,
    hasher: blake3::Hasher,
    /// New bytes that are hashed and not stored yet.
    pending: Vec<u8>,
}

impl<'a> Splice<'a> {
    pub(crate) fn new(writer: &'a Writer) -> Self {
        Self { writer, file: Assembler::new(), hasher: blake3::Hasher::new(), pending: Vec::new() }
    }

    pub(crate) fn size(&self) -> u64 {
        self.hasher.count()
    }

    pub(crate) fn push_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.hasher.update(bytes);
        self.pending.extend(bytes);
        if self.pending.len() < MAX_PENDING_BYTES { Ok(()) } else { self.store_pending() }
    }

    /// After a stored file they are a hole, which spares a chunk.
    pub(crate) fn push_zeros(&mut self, len: u64) -> Result<()> {
        for start in (0..len).step_by(ZEROS.len()) {
            let zeros = &ZEROS[..(len - start).min(ZEROS.len() as u64) as usize];
            if self.pending.is_empty() {
                self.hasher.update(zeros);
                self.file.extend(self.writer, vec![Extent { len: zeros.len() as u64, chunk: None }])?;
            } else {
                self.push_bytes(zeros)?;
            }
        }
        Ok(())
    }

    /// The file is read, because the new one is named by the hash of all its bytes.
    pub(crate) fn push_file(&mut self, source: &Reader, content: &Content) -> Result<()> {
        self.store_pending()?;
        self.writer.adopt_content(source, content)?;
        source.copy_to(content, &mut self.hasher)?;
        source.extents(content, 0)?.try_for_each(|extent| self.file.extend(self.writer, vec![extent?.1]))
    }

    fn store_pending(&mut self) -> Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        self.file.extend(self.writer, self.writer.put_extents(&std::mem::take(&mut self.pending))?)
    }

    pub(crate) fn finish(mut self) -> Result<Content> {
        self.store_pending()?;
        self.file.finish(self.writer, Digest(self.hasher.finalize().into()))
    }
}
