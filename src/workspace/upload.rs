//! Turns closed files into blobs. A staging file is kept until a confirmed pin covers its bytes and
//! the journal durably says so.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::Workspace;
use super::inode::*;
use super::state::{Mode, State};
use crate::base::error::IoContext;
use crate::base::failpoint::failpoint;
use crate::base::files::SparseReader;
use crate::cas::{Content, Writer, WriterId};
use crate::{Error, ErrorKind, Result};

/// A batch costs a pack and an index file, so it waits to grow: this long at first, and longer in a
/// split that has been running for long.
const BATCH_DELAY: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(30);
const BATCH_BYTES: u64 = 64 << 20;
const MAX_BATCH_FILES: usize = 50_000;
const DAMAGED_SOURCE_DELAY: Duration = Duration::from_secs(60);
const RELEARN_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    WhenDue,
    Now,
}

/// The writer of a split, and when it last looked at the store.
pub(super) struct Uploader {
    pub(super) writer: Writer,
    learned: Instant,
}

struct Job {
    ino: Ino,
    version: u32,
    backing: Backing,
    size: u64,
}

impl Job {
    /// The file, unless it has been changed or removed since the job was made.
    fn target<'a>(&self, state: &'a mut State) -> Option<&'a mut FileData> {
        let file = state.get(self.ino).ok().filter(|inode| inode.names > 0)?.file().ok()?;
        (file.version == self.version && file.backing == self.backing && file.writers == 0).then_some(file)
    }
}

impl Workspace {
    /// The bytes and the number of files that exist only on this host.
    pub(crate) fn waiting(&self) -> (u64, u64) {
        let state = self.state.lock();
        let staged = state.inodes.values().filter_map(|inode| match &inode.data {
            Data::File(FileData { backing: Backing::Staged(_), size, .. }) if inode.names > 0 => Some(*size),
            _ => None,
        });
        staged.fold((0, 0), |(bytes, files), size| (bytes + size, files + 1))
    }

    /// Starts a writer if the last one failed, and keeps its view of the store fresh.
    pub(super) fn uploader<'a>(&self, slot: &'a mut Option<Uploader>) -> Result<&'a Writer> {
        if let Some(uploader) = slot {
            if uploader.learned.elapsed() > RELEARN_INTERVAL {
                uploader.writer.learn_store()?;
                uploader.learned = Instant::now();
            }
            return Ok(&uploader.writer);
        }
        let writer = Writer::for_split(&self.shared.host.cas, WriterId::random(), self.attempt.split.key())?;
        let mut state = self.state.lock();
        let last = state.header.writers.last().copied();
        state.edit_header().writers.push(writer.id());
        self.journal(&mut state)?;
        drop(state);
        writer.salvage(last.as_slice())?;
        Ok(&slot.insert(Uploader { writer, learned: Instant::now() }).writer)
    }

    /// Uploads one batch, and tells whether there was one.
    pub(super) fn upload_batch(&self, slot: &mut Option<Uploader>, urgency: Urgency) -> Result<bool> {
        let jobs = self.take_jobs(urgency);
        if jobs.is_empty() {
            return self.empty_trash().map(|()| false);
        }
        let uploaded = self.uploader(slot).and_then(|writer| self.upload_jobs(writer, &jobs, urgency));
        if uploaded.is_err() {
            // What it took for stored may not be, so the next batch starts a new one.
            *slot = None;
            let mut state = self.state.lock();
            jobs.iter().rev().for_each(|job| state.queue.push_front((job.ino, self.started)));
        }
        uploaded.map(|()| true)
    }

    fn take_jobs(&self, urgency: Urgency) -> Vec<Job> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let State { queue, inodes, mode, .. } = &mut *state;
        let job = |ino: Ino| match inodes.get(&ino)? {
            Inode { names: 1.., data: Data::File(file), .. }
                if file.writers == 0 && !matches!(file.backing, Backing::Stored(_)) =>
            {
                Some(Job { ino, version: file.version, backing: file.backing, size: file.size })
            }
            _ => None,
        };
        let delay = (self.started.elapsed() / 20).clamp(*BATCH_DELAY.start(), *BATCH_DELAY.end());
        let mut bytes = 0;
        let ripe = queue.iter().filter(|(_, due)| *due <= now).any(|(ino, due)| {
            bytes += job(*ino).map_or(0, |job| job.size);
            bytes >= BATCH_BYTES || *due + delay <= now
        });
        let (mut jobs, mut seen) = (Vec::new(), HashSet::new());
        if *mode != Mode::Retired && (ripe || urgency == Urgency::Now) {
            queue.retain(|(ino, due)| {
                let taken = jobs.len() < MAX_BATCH_FILES && (*due <= now || urgency == Urgency::Now);
                jobs.extend(job(*ino).filter(|_| taken && seen.insert(*ino)));
                !taken
            });
        }
        jobs
    }

    fn upload_jobs(&self, writer: &Writer, jobs: &[Job], urgency: Urgency) -> Result<()> {
        let store = |job: &Job| match self.store_file(writer, job) {
            // A file that was changed meanwhile is queued again by whoever changed it.
            Err(_) if job.target(&mut self.state.lock()).is_none() => Ok(None),
            Err(error) => {
                let mut state = self.state.lock();
                let error = error.context(format_args!("cannot upload {}", state.path_of(job.ino)));
                if urgency == Urgency::Now || error.kind() != ErrorKind::Corrupt {
                    return Err(error);
                }
                // A copy whose source is damaged or gone must not hold up the files around it.
                tracing::error!("{}: {error}", self.attempt.split);
                state.queue.push_back((job.ino, Instant::now() + DAMAGED_SOURCE_DELAY));
                Ok(None)
            }
            Ok(content) => Ok(content),
        };
        let contents: Vec<_> = self.shared.workers.install(|| {
            jobs.par_iter().with_min_len(256.min(jobs.len() / 8 + 1)).map(store).collect::<Result<_>>()
        })?;
        writer.confirm()?;
        failpoint("mount.uploaded")?;
        let hints = writer.hints()?;
        let mut state = self.state.lock();
        state.edit_header().hints.extend(hints);
        let mut spent = Vec::new();
        for (job, content) in jobs.iter().zip(contents) {
            let (Some(content), Some(file)) = (content, job.target(&mut state)) else { continue };
            file.backing = Backing::Stored(content);
            state.edit(job.ino)?;
            if let Backing::Staged(id) = job.backing {
                spent.push((id, content));
            }
        }
        self.journal(&mut state)?;
        drop(state);
        self.shared.journal.sync()?;
        failpoint("mount.journaled")?;
        let cache = self.shared.host.cas.cache();
        for (id, content) in spent {
            // Small files are in the cache already, in the frames that were just written.
            let cached = content.size >= 128 << 10
                && cache.is_some_and(|cache| cache.take_file(&content.digest, &self.staging_path(id)));
            if !cached {
                self.delete_staging(id);
            }
        }
        Ok(())
    }

    /// `None` if the job has become another, which is queued.
    fn store_file(&self, writer: &Writer, job: &Job) -> Result<Option<Content>> {
        let path = match job.backing {
            Backing::Staged(id) => self.staging_path(id),
            Backing::Stored(content) | Backing::Borrowed(content) if content.size == job.size => {
                return writer.adopt_content(&self.reader, &content).map(|()| Some(content));
            }
            // A part of a file has a digest of its own, so its bytes are needed after all.
            _ => {
                let (mut state, _) = self.lock_staged(job.ino, u64::MAX, || Ok(self.state.lock()))?;
                state.queue.push_back((job.ino, self.started));
                return self.journal(&mut state).map(|()| None);
            }
        };
        let file = File::open(&path).at("open", &path)?;
        let unchanged =
            |_| job.target(&mut self.state.lock()).map(drop).ok_or_else(|| Error::other("it has changed"));
        let content = if job.size <= 1 << 20 {
            let mut bytes = vec![0; job.size as usize];
            (&file).read_exact(&mut bytes).at("read", &path)?;
            writer.put_bytes(&bytes)?
        } else {
            writer.put_stream(&mut SparseReader::new(&file, unchanged), job.size)?
        };
        if content.size == job.size {
            Ok(Some(content))
        } else {
            Err(Error::other("its staging file has the wrong length"))
        }
    }

    fn empty_trash(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.trash.is_empty() {
            return Ok(());
        }
        self.journal(&mut state)?;
        let trash = std::mem::take(&mut state.trash);
        drop(state);
        self.shared.journal.sync().map(|()| trash.into_iter().for_each(|id| self.delete_staging(id)))
    }
}
