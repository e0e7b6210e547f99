//! The upload of one file, which can be put aside and taken up again.
//!
//! Untouched ranges stream from the cache or the store through the hasher. The chunker then cuts them as
//! it did before, so their chunks are reused, and the result is that of uploading the same bytes anew.
//!
//! A job that follows an open file always ends in a pause. The file's next job goes on from there if the file
//! has only grown. If not, it starts again, and reuses the chunks that are still the same.

use std::fs::File;
use std::io::{self, Read};
use std::ops::{ControlFlow, Range};

use super::queue::Work;
use crate::base::error::IoContext;
use crate::base::files::SparseReader;
use crate::fs::workspace::file::FileData;
use crate::fs::workspace::ids::{Ino, StagingId};
use crate::fs::workspace::table::{Mode, State, Table};
use crate::storage::cas::{ChunkStream, Content, Ending, Ingest, Reader, Writer};
use crate::{Error, Result};

/// Up to this size a file is read in one piece.
const IN_MEMORY_BYTES: u64 = 1 << 20;
/// Smaller files are in the cache already, in the frames that were just written.
const MIN_CACHED_BYTES: u64 = 128 << 10;

/// A file as it was when its job was made.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Subject {
    pub(super) ino: Ino,
    pub(super) work: Work,
    version: u32,
    stored: Content,
    /// The bytes to be read, and the staging file that has some of them.
    pub(super) size: u64,
    staging: Option<StagingId>,
    pub(super) is_borrowed: bool,
    has_only_grown: bool,
}

impl Subject {
    pub(super) fn of(ino: Ino, file: &FileData, work: Work) -> Self {
        let (version, size, staging) = match work {
            Work::Pin => (0, file.stored.size, None),
            Work::Store | Work::Follow => (file.version, file.size, file.staging_id()),
        };
        let (is_borrowed, has_only_grown) = (!file.pinned, file.has_only_grown());
        Self { ino, work, version, stored: file.stored, size, staging, is_borrowed, has_only_grown }
    }

    /// The file, unless it has been changed or removed in a way that voids the job.
    pub(super) fn still<'a>(&self, state: &'a State) -> Option<&'a FileData> {
        let file = state.named_file(self.ino).filter(|_| state.mode != Mode::Retired)?;
        let is_unchanged = match self.work {
            Work::Pin => true,
            Work::Store => file.version == self.version && file.writers == 0 && file.lost.is_empty(),
            Work::Follow => file.has_only_grown() && file.staging_id() == self.staging,
        };
        (file.stored == self.stored && is_unchanged).then_some(file)
    }

    /// Whether all that a job for `earlier` has read is the beginning of this.
    pub(super) fn continues(&self, earlier: &Self) -> bool {
        self == earlier
            || (earlier.work == Work::Follow && self.has_only_grown && self.staging == earlier.staging)
    }

    fn parts_from_store(&self, state: &State, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let file = self.still(state).ok_or_else(|| Error::other("it has changed"))?;
        Ok(if self.work == Work::Pin { vec![range] } else { file.parts_from_store(range) })
    }

    /// Records that a confirmed pin covers `content`, which the job came to.
    pub(super) fn finish(&self, state: &mut State, content: Content) -> Result<()> {
        let Some(file) = self.still(state) else { return Ok(()) };
        if self.work == Work::Pin && (file.writers > 0 || file.content().is_none()) {
            let file = state.edit(self.ino)?.file()?;
            (file.stored, file.pinned) = (content, true);
            return Ok(());
        }
        let staging_is_whole = self.work == Work::Store && file.kept == 0;
        let cache_as = (staging_is_whole && content.size >= MIN_CACHED_BYTES).then_some(content.digest);
        state.set_content(self.ino, content, cache_as)
    }
}

pub(super) struct Job {
    pub(super) subject: Subject,
    under_way: Option<Box<UnderWay>>,
}

struct UnderWay {
    ingest: Ingest,
    offset: u64,
    stream: ChunkStream,
}

impl Job {
    pub(super) fn new(subject: Subject) -> Self {
        Self { subject, under_way: None }
    }

    /// The job for `subject`, which keeps what this one has done if that still holds.
    pub(super) fn resume_as(self, subject: Subject) -> Self {
        Self { subject, under_way: self.under_way.filter(|_| subject.continues(&self.subject)) }
    }

    /// Works until the file is stored or `pause` says so. Every call must have the same `writer`.
    pub(super) fn advance(
        self,
        (table, store, writer): (&Table, &Reader, &Writer),
        pause: &dyn Fn() -> bool,
    ) -> Result<ControlFlow<Content, Self>> {
        let subject = self.subject;
        let UnderWay { ingest, offset, stream } = match self.under_way {
            Some(under_way) => *under_way,
            None if subject.work == Work::Pin && writer.reuse_content_from(store, &subject.stored) => {
                return Ok(ControlFlow::Break(subject.stored));
            }
            None => {
                let wanted = subject.parts_from_store(&table.lock(), 0..subject.size)?;
                let wanted = wanted.into_iter().filter(|range| !range.is_empty()).collect();
                let stream = ChunkStream::new(store, &subject.stored, wanted);
                UnderWay { ingest: Ingest::new(writer), offset: 0, stream }
            }
        };
        let mut source = Source { subject, table, offset, stream };
        if subject.size <= IN_MEMORY_BYTES {
            let mut bytes = vec![0; subject.size as usize];
            source.fill(&mut bytes)?;
            return writer.put_bytes(&bytes).map(ControlFlow::Break);
        }
        let ending = if subject.work == Work::Follow { Ending::Provisional } else { Ending::Final };
        let outcome = ingest.advance(writer, (&mut source, subject.size, ending), pause)?;
        let Source { offset, stream, .. } = source;
        Ok(outcome.map_continue(|ingest| Self {
            subject,
            under_way: Some(Box::new(UnderWay { ingest, offset, stream })),
        }))
    }
}

/// Holds no descriptor between reads, so a removed file frees its disk even while the store is stalling.
struct Source<'a> {
    subject: Subject,
    table: &'a Table,
    offset: u64,
    stream: ChunkStream,
}

impl Source<'_> {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        let range = self.offset..self.offset + buffer.len() as u64;
        let from_store = self.subject.parts_from_store(&self.table.lock(), range.clone())?;
        if let Some(id) = self.subject.staging.filter(|_| from_store.first() != Some(&range)) {
            self.read_staging(id, buffer)?;
        }
        for part in from_store {
            let within = (part.start - range.start) as usize..(part.end - range.start) as usize;
            self.stream.read_into(part.start, &mut buffer[within])?;
        }
        self.offset = range.end;
        Ok(())
    }

    fn read_staging(&self, id: StagingId, buffer: &mut [u8]) -> Result<()> {
        let path = self.table.staging_path(id);
        let file = File::open(&path).at("open", &path)?;
        let mut staging =
            SparseReader::new(&file, |_| Ok(())).from(self.offset, self.subject.size > IN_MEMORY_BYTES);
        let mut filled = 0;
        while filled < buffer.len()
            && let read @ 1.. = staging.read(&mut buffer[filled..]).at("read", &path)?
        {
            filled += read;
        }
        if filled < buffer.len() {
            // Only a hole that was punched in stored content may lie past its end.
            let kept = self.subject.still(&self.table.lock()).map_or(0, |file| file.kept);
            if self.offset + buffer.len() as u64 > kept {
                return Err(Error::other("its staging file has the wrong length"));
            }
            buffer[filled..].fill(0);
        }
        Ok(())
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.subject.size - self.offset).min(buffer.len() as u64) as usize;
        if len > 0 {
            self.fill(&mut buffer[..len]).map_err(io::Error::other)?;
        }
        Ok(len)
    }
}
