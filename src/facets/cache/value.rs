//! An entry's bytes, wherever they are.

use bytes::Bytes;

use super::key::Key;
use super::segment::{Edit, one_chunk};
use super::table::{Change, Usage};
use crate::Result;
use crate::storage::cas::{Class, Content, IndexId, Reader, Writer};

/// A value of up to this size goes into the log itself, and later into a pack as one chunk.
pub(crate) const SMALL_BYTES: usize = 256 << 10;

#[derive(Clone)]
enum Source {
    Held(Bytes),
    Packed(Reader),
}

#[derive(Clone)]
pub(crate) struct Value {
    pub(crate) key: Key,
    pub(crate) content: Content,
    source: Source,
}

impl Value {
    pub(super) fn of(key: Key, bytes: Bytes) -> Self {
        Self::held(key, one_chunk(&bytes), bytes)
    }

    pub(super) fn held(key: Key, content: Content, bytes: Bytes) -> Self {
        Self { key, content, source: Source::Held(bytes) }
    }

    pub(super) fn packed(key: Key, content: Content, reader: Reader) -> Self {
        Self { key, content, source: Source::Packed(reader) }
    }

    pub(crate) fn size(&self) -> u64 {
        self.content.size
    }

    /// Its bytes, if they are in memory.
    pub(crate) fn at_hand(&self) -> Option<&Bytes> {
        if let Source::Held(bytes) = &self.source { Some(bytes) } else { None }
    }

    pub(crate) fn hints(&self) -> &[IndexId] {
        if let Source::Packed(reader) = &self.source { reader.hints() } else { &[] }
    }

    /// Up to `len` bytes: fewer only at the end. The cache's own `read_at` also deals with damage.
    pub(crate) fn read_at(&self, offset: u64, len: u32) -> Result<Bytes> {
        match &self.source {
            Source::Held(bytes) => {
                let start = offset.min(self.size()) as usize;
                Ok(bytes.slice(start..bytes.len().min(start + len as usize)))
            }
            Source::Packed(reader) => reader.read_at(&self.content, offset, len),
        }
    }

    /// Stores it, or takes it by reference.
    pub(super) fn pass_through(&self, writer: &Writer) -> Result<Content> {
        match &self.source {
            Source::Held(bytes) if bytes.len() > SMALL_BYTES => return writer.put_bytes(bytes),
            Source::Held(bytes) if bytes.is_empty() => {}
            Source::Held(bytes) => writer.put_objects(Class::Data, &[(self.content.digest, bytes)])?,
            Source::Packed(reader) => writer.adopt_content(reader, &self.content)?,
        }
        Ok(self.content)
    }

    /// The edit that stores it, if it fits in the log.
    pub(super) fn small_put(&self) -> Option<Edit> {
        let bytes = self.at_hand().filter(|bytes| bytes.len() <= SMALL_BYTES)?;
        Some(Edit {
            key: self.key,
            change: Change::Put(self.content, Usage::now()),
            small: Some(bytes.clone()),
        })
    }
}
