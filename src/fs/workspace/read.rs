//! Reads a split's files, from stored content and from staging files.
//!
//! Only finding out where the bytes are takes the table's lock. A descriptor outlives its staging file's
//! name, and a write's bytes are there before the table says so.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::SeekFrom;

use super::ids::Ino;
use super::inode::Data;
use super::table::Table;
use crate::base::files::read_range;
use crate::base::patience::{Wait, may_wait};
use crate::storage::cas::{Content, Digest, Reader};
use crate::{Error, Result};

pub(crate) struct FileReader {
    table: Arc<Table>,
    store: Reader,
}

/// Where the bytes of some range are.
struct Layout {
    range: Range<u64>,
    stored: Content,
    from_store: Vec<Range<u64>>,
    /// Absent if they are all stored.
    staging: Option<Arc<File>>,
}

impl FileReader {
    pub(super) fn new(table: Arc<Table>, store: Reader) -> Self {
        Self { table, store }
    }

    /// What a file is in the store, if it is whole there.
    pub(crate) fn content(&self, ino: Ino) -> Option<Content> {
        self.table.lock().file(ino).ok()?.content()
    }

    /// Up to `len` bytes at `offset`: fewer only at the end of the file.
    pub(crate) fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Bytes> {
        let Layout { range, stored, from_store, staging } = self.layout(ino, offset, len)?;
        let hull =
            from_store.first().zip(from_store.last()).map_or(0..0, |(first, last)| first.start..last.end);
        let old = self.store.read_at(&stored, hull.start, (hull.end - hull.start) as u32)?;
        let Some(staging) = staging else { return Ok(old) };
        let mut bytes = read_range(&staging, range.clone()).map_err(Error::from_io)?;
        // A hole that was punched may lie past the end of the staging file.
        bytes.resize((range.end - range.start) as usize, 0);
        for part in from_store {
            let within =
                |outer: &Range<u64>| (part.start - outer.start) as usize..(part.end - outer.start) as usize;
            bytes[within(&range)].copy_from_slice(&old[within(&hull)]);
        }
        Ok(bytes.into())
    }

    fn layout(&self, ino: Ino, offset: u64, len: u32) -> Result<Layout> {
        let mut state = self.table.lock();
        let file = state.file(ino)?;
        let range = offset.min(file.size)..offset.saturating_add(len.into()).min(file.size);
        if !range.is_empty() && file.lost.overlaps(&range) {
            return Err(state.lost_writes(ino));
        }
        let from_store = file.parts_from_store(range.clone());
        let staging = match &file.staged {
            Some(staged) if from_store.first() != Some(&range) => Some(self.table.descriptor(staged.id)?),
            _ => None,
        };
        Ok(Layout { range, stored: file.stored, from_store, staging })
    }

    /// The digest of a file that has not been uploaded, or `None` if this is no file.
    pub(crate) fn hash_now(&self, ino: Ino) -> Result<Option<Digest>> {
        let is_partly_stored = match &self.table.lock().get(ino)?.data {
            Data::File(file) => file.bytes_from_store() > 0,
            _ => return Ok(None),
        };
        may_wait(if is_partly_stored { Wait::Content } else { Wait::Chore })?;
        let mut hasher = blake3::Hasher::new();
        while let bytes = self.read(ino, hasher.count(), 1 << 20)?
            && !bytes.is_empty()
        {
            hasher.update(&bytes);
        }
        Ok(Some(Digest(hasher.finalize().into())))
    }

    /// `SEEK_HOLE` or `SEEK_DATA`: the next such offset, or `None` where `lseek` says ENXIO.
    pub(crate) fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<Option<u64>> {
        // The last answer from the store, which holds for every offset up to it.
        let (mut at, mut stored_answer) = (offset, None);
        loop {
            let mut state = self.table.lock();
            let file = state.file(ino)?;
            if at >= file.size {
                return Ok((hole && offset < file.size).then_some(file.size));
            }
            // Taken for data, so that a copy fails on it instead of skipping it.
            if let Some(lost) = file.lost.last().filter(|lost| at < lost.end) {
                if !hole {
                    return Ok(Some(at));
                }
                at = lost.end;
                continue;
            }
            let ((end, is_staged), stored) = (file.stretch_at(at), file.stored);
            let staged = file.staged.as_ref().filter(|_| is_staged);
            let staging = staged.map(|staged| self.table.descriptor(staged.id)).transpose()?;
            drop(state);
            let found = match (staging, stored_answer) {
                (Some(staging), _) => seek_in(&staging, at, hole)?,
                (None, Some((content, found))) if content == stored && at <= found => found,
                (None, _) => {
                    stored_answer.insert((stored, self.store.seek(&stored, at, hole)?.unwrap_or(u64::MAX))).1
                }
            };
            if found < end {
                return Ok(Some(found));
            }
            at = end;
        }
    }
}

/// Takes all that is past the end of the file for a hole.
fn seek_in(staging: &File, offset: u64, hole: bool) -> Result<u64> {
    match rustix::fs::seek(staging, if hole { SeekFrom::Hole(offset) } else { SeekFrom::Data(offset) }) {
        Err(rustix::io::Errno::NXIO) => Ok(if hole { offset } else { u64::MAX }),
        found => found.map_err(Error::from_io),
    }
}
