//! One split's batches, and the writer that they share.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::job::{Job, Subject};
use super::queue::{Queue, Urgency, Work};
use crate::base::failpoint::failpoint;
use crate::base::parallel::{share_out, worker_count};
use crate::base::patience::{Wait, may_wait};
use crate::base::pool::Pool;
use crate::fs::workspace::ids::Ino;
use crate::fs::workspace::table::{Mode, Table};
use crate::storage::cas::{Cas, Content, Reader, Writer, WriterId};
use crate::{Error, Result};

const SMALL_FILE_BYTES: u64 = 4 << 20;
const MAX_BATCH_FILES: usize = 50_000;
const MAX_BATCH_BYTES_IN_SMALL_FILES: u64 = 512 << 20;
/// One thread takes this many neighbours, which then share frames.
const MAX_RUN_FILES: usize = 256;
/// How long a batch in the background works on large files before other splits get their turn.
const TIME_SLICE: Duration = Duration::from_secs(1);
const RELEARN_INTERVAL: Duration = Duration::from_secs(60);
static WORKERS: Pool = Pool::new("upload", 32);

pub(in crate::fs::workspace) struct Uploader {
    table: Arc<Table>,
    cas: Arc<Cas>,
    store: Reader,
    queue: Mutex<Queue>,
    /// `None` after a failure: what the writer took for stored may not be.
    session: Mutex<Option<Session>>,
}

struct Session {
    writer: Writer,
    learned: Instant,
    paused: HashMap<Ino, Job>,
}

/// The right to run batches and to use the writer.
pub(in crate::fs::workspace) struct Exclusive<'a> {
    uploader: &'a Uploader,
    session: MutexGuard<'a, Option<Session>>,
}

/// What came of a batch's jobs.
#[derive(Default)]
struct Outcomes {
    stored: Vec<(Subject, Content)>,
    paused: Vec<Job>,
    failed: Vec<(Subject, Error)>,
}

impl Uploader {
    pub(in crate::fs::workspace) fn new(table: Arc<Table>, cas: Arc<Cas>, store: Reader) -> Arc<Self> {
        Arc::new(Self { table, cas, store, queue: Mutex::new(Queue::new()), session: Mutex::new(None) })
    }

    pub(in crate::fs::workspace) fn lock(&self) -> Exclusive<'_> {
        Exclusive { uploader: self, session: self.session.lock() }
    }

    /// Returns once no collector can take the stored content of a file, as it could that of a copy by reference.
    pub(in crate::fs::workspace) fn pin(&self, ino: Ino) -> Result<()> {
        let unpinned = || {
            let state = self.table.lock();
            let file = state.named_file(ino).filter(|file| !file.pinned && state.mode != Mode::Retired);
            file.map(|file| Subject::of(ino, file, Work::Pin))
        };
        if unpinned().is_none() {
            return Ok(());
        }
        may_wait(Wait::Content)?;
        let mut exclusive = self.lock();
        let Some(subject) = unpinned() else { return Ok(()) };
        let failed =
            exclusive.store(vec![subject], Urgency::ForSeal).inspect_err(|_| exclusive.end_session())?;
        self.put_off(failed).map_or(Ok(()), Err)
    }

    pub(super) fn try_lock(&self) -> Option<Exclusive<'_>> {
        Some(Exclusive { uploader: self, session: self.session.try_lock()? })
    }

    pub(super) fn is_ripe(&self, urgency: Urgency) -> bool {
        let (mut queue, mut state) = (self.queue.lock(), self.table.lock());
        queue.update(&mut state);
        queue.is_ripe((&self.table, &state), urgency)
    }

    fn next_batch(&self, urgency: Urgency) -> Vec<Subject> {
        let (mut queue, mut state) = (self.queue.lock(), self.table.lock());
        queue.update(&mut state);
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for (ino, file, work, _) in queue.ready((&self.table, &state), urgency) {
            let subject = batch.push_mut(Subject::of(ino, file, work));
            bytes += if subject.size <= SMALL_FILE_BYTES { subject.size } else { 0 };
            if batch.len() == MAX_BATCH_FILES || bytes >= MAX_BATCH_BYTES_IN_SMALL_FILES {
                break;
            }
        }
        for followed in batch.iter().filter(|subject| subject.work == Work::Follow) {
            queue.remove(followed.ino);
        }
        batch
    }

    fn start_session(&self) -> Result<Session> {
        let owner = self.table.lock().header.attempt.split.key();
        let writer = Writer::for_split(&self.cas, WriterId::random(), owner)?;
        let mut state = self.table.lock();
        let last = state.header.writers.last().copied();
        state.edit_header().writers.push(writer.id());
        self.table.journal(&mut state)?;
        drop(state);
        writer.salvage(last.as_slice())?;
        Ok(Session { writer, learned: Instant::now(), paused: HashMap::new() })
    }

    fn run(&self, writer: &Writer, jobs: Vec<Job>, slice: Option<Duration>) -> Outcomes {
        let (outcomes, large_started) = (Mutex::new(Outcomes::default()), OnceLock::new());
        let time_is_up =
            || slice.is_some_and(|slice| large_started.get_or_init(Instant::now).elapsed() > slice);
        share_out(&WORKERS, worker_count(), into_runs(jobs).into_iter(), |run| {
            for job in run {
                let subject = job.subject;
                let is_large = subject.size > SMALL_FILE_BYTES;
                let outcome = if writer.has_failed() || (is_large && time_is_up()) {
                    Ok(ControlFlow::Continue(job))
                } else {
                    job.advance((&self.table, &self.store, writer), &time_is_up)
                };
                let mut outcomes = outcomes.lock();
                match outcome {
                    Ok(ControlFlow::Break(content)) => outcomes.stored.push((subject, content)),
                    Ok(ControlFlow::Continue(job)) => outcomes.paused.push(job),
                    Err(error) => outcomes.failed.push((subject, error)),
                }
            }
        });
        outcomes.into_inner()
    }

    /// Pins what was stored, and only then lets the files refer to it.
    fn commit(&self, writer: &Writer, stored: &[(Subject, Content)]) -> Result<()> {
        writer.confirm()?;
        failpoint("mount.uploaded")?;
        let (hints, mut state) = (writer.hints()?, self.table.lock());
        state.edit_header().hints.extend(hints);
        for (subject, content) in stored {
            subject.finish(&mut state, *content)?;
        }
        self.table.journal(&mut state)?;
        drop(state);
        self.table.sync_journal()?;
        failpoint("mount.journaled")?;
        self.table.empty_trash()
    }

    /// Puts off the files that failed, and returns the first failure. One that was changed meanwhile has
    /// not failed: it is offered again when it is closed.
    fn put_off(&self, failed: Vec<(Subject, Error)>) -> Option<Error> {
        let (mut queue, state, mut first) = (self.queue.lock(), self.table.lock(), None);
        for (subject, error) in failed.into_iter().filter(|(subject, _)| subject.still(&state).is_some()) {
            queue.put_off(subject.ino);
            first.get_or_insert_with(|| {
                error.context(format_args!("cannot upload {}", state.path_of(subject.ino)))
            });
        }
        first
    }
}

/// Runs of small files in their order, and then each large one alone, smallest first.
fn into_runs(jobs: Vec<Job>) -> Vec<Vec<Job>> {
    let (small, mut large): (Vec<_>, Vec<_>) =
        jobs.into_iter().partition(|job| job.subject.size <= SMALL_FILE_BYTES);
    let (run_len, mut runs) = (MAX_RUN_FILES.min(small.len() / 8 + 1), Vec::new());
    let mut small = small.into_iter();
    while small.len() > 0 {
        runs.push(small.by_ref().take(run_len).collect());
    }
    large.sort_by_key(|job| job.subject.size);
    runs.extend(large.into_iter().map(|job| vec![job]));
    runs
}

impl Exclusive<'_> {
    /// Starts a writer if there is none.
    pub(in crate::fs::workspace) fn writer(&mut self) -> Result<&Writer> {
        Ok(&self.session()?.writer)
    }

    /// Drops the writer, whose pins stay.
    pub(in crate::fs::workspace) fn end_session(&mut self) {
        *self.session = None;
    }

    fn session(&mut self) -> Result<&mut Session> {
        let session = self.session.take().map_or_else(|| self.uploader.start_session(), Ok)?;
        Ok(self.session.insert(session))
    }

    /// Runs one batch, and tells whether there was one. Only for a seal does one file's failure fail it.
    pub(in crate::fs::workspace) fn run_batch(&mut self, urgency: Urgency) -> Result<bool> {
        let subjects = self.uploader.next_batch(urgency);
        if subjects.is_empty() {
            return Ok(false);
        }
        let failed = self.store(subjects, urgency).inspect_err(|_| self.end_session())?;
        match self.uploader.put_off(failed) {
            Some(error) if urgency == Urgency::ForSeal => return Err(error),
            Some(error) => tracing::error!("{}: {error}", self.uploader.table.lock().header.attempt.split),
            None => {}
        }
        Ok(true)
    }

    /// Returns the files that could not be read.
    fn store(&mut self, subjects: Vec<Subject>, urgency: Urgency) -> Result<Vec<(Subject, Error)>> {
        let (uploader, was_running) = (self.uploader, self.session.is_some());
        let Session { writer, learned, paused } = self.session()?;
        let is_new =
            |subject: &Subject| paused.get(&subject.ino).is_none_or(|job| !subject.continues(&job.subject));
        if was_running {
            // What was copied by reference may have been stored since the writer last looked.
            let borrows = subjects.iter().any(|subject| subject.is_borrowed && is_new(subject));
            if borrows || learned.elapsed() > RELEARN_INTERVAL {
                writer.learn_store()?;
                *learned = Instant::now();
            } else {
                writer.heed_ledger()?;
            }
        }
        let job_for = |subject: Subject| {
            paused.remove(&subject.ino).map_or_else(|| Job::new(subject), |job| job.resume_as(subject))
        };
        let jobs = subjects.into_iter().map(job_for).collect();
        let outcomes = uploader.run(writer, jobs, (urgency != Urgency::ForSeal).then_some(TIME_SLICE));
        if outcomes.stored.is_empty() {
            writer.drain()?;
            // A file may stay open for longer than a collector spares what is not pinned.
            writer.pin_reused()?;
        } else {
            uploader.commit(writer, &outcomes.stored)?;
        }
        paused.extend(outcomes.paused.into_iter().map(|job| (job.subject.ino, job)));
        let state = uploader.table.lock();
        paused.retain(|_, job| job.subject.still(&state).is_some());
        Ok(outcomes.failed)
    }
}
