//! A job's log: how its worker sends it while it runs, and how it is read and followed.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use super::db::report::{Group, Job};
use super::db::{Database, LogNews};
use super::patience::patiently;
use super::results::LOG_NAME;
use crate::base::files::read_range;
use crate::facets::artifact::{self, Part};
use crate::storage::host::Host;
use crate::storage::tree::{Node, Snapshot};
use crate::{Error, Result};

const TAIL_BYTES: u64 = 4096;
const PIECE_BYTES: u64 = 256 << 10;
/// How much of one log the database holds. Followers get the rest from the artifact.
const MAX_LIVE_BYTES: u64 = 16 << 20;
const POLL: Duration = Duration::from_millis(200);

/// What there is to send of a log whose first `sent` bytes have arrived.
pub(super) fn news_of(log: &Path, sent: u64) -> io::Result<LogNews> {
    let file = File::open(log)?;
    let len = file.metadata()?.len();
    let tail = read_range(&file, len.saturating_sub(TAIL_BYTES)..len)?;
    let piece = read_range(&file, sent..len.clamp(sent, (sent + PIECE_BYTES).min(MAX_LIVE_BYTES)))?;
    Ok(LogNews {
        tail: String::from_utf8_lossy(&tail).into_owned(),
        finish: sent + piece.len() as u64,
        piece,
    })
}

pub(crate) enum Log {
    /// A file of this tree.
    Stored(Box<Node>, Snapshot),
    /// The end of the log of an attempt that has left no artifact, or none yet.
    Tail(String),
}

/// A job's stored log, or the tail that its worker last sent.
pub(crate) fn log(host: &Host, database: &Database, job: &Job) -> Result<Log> {
    let Some(name) = &job.artifact else {
        if job.started.is_none() {
            return Err(Error::not_found(format!("job {} has no log: it is {}", job.name, job.state)));
        }
        return database.log_tail(job).map(Log::Tail);
    };
    let artifact = artifact::read(&host.store, &name.parse()?)?;
    let logs = artifact.require(Part::Logs)?;
    let node = logs.reader(&host.cas).lookup(&logs.tree.dir, LOG_NAME.as_bytes())?;
    let node = node.ok_or_else(|| Error::not_found(format!("artifact {name} has no {LOG_NAME}")))?;
    Ok(Log::Stored(Box::new(node), logs.clone()))
}

impl Log {
    fn len(&self) -> u64 {
        match self {
            Self::Stored(node, _) => node.body.as_file().map_or(0, |content| content.size),
            Self::Tail(text) => text.len() as u64,
        }
    }

    /// Writes all but the first `skip` bytes.
    pub(crate) fn write_from(&self, host: &Host, skip: u64, out: &mut dyn Write) -> Result<()> {
        let mut out = Skipping { skip, out };
        match self {
            Self::Stored(node, logs) => node
                .body
                .as_file()
                .map_or(Ok(()), |content| logs.reader(&host.cas).copy_to(content, &mut out)),
            Self::Tail(text) => out.write_all(text.as_bytes()).map_err(Error::from_io),
        }
    }

    /// Its last lines, from no more than its last 4 KiB.
    pub(crate) fn last_lines(&self, host: &Host, count: usize) -> Result<Vec<Vec<u8>>> {
        let mut tail = Vec::new();
        self.write_from(host, self.len().saturating_sub(TAIL_BYTES), &mut tail)?;
        let lines: Vec<_> = tail.split_inclusive(|byte| *byte == b'\n').collect();
        Ok(lines[lines.len().saturating_sub(count)..]
            .iter()
            .map(|line| line.trim_ascii_end().to_vec())
            .collect())
    }
}

struct Skipping<'a> {
    skip: u64,
    out: &'a mut dyn Write,
}

impl Write for Skipping<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let skipped = self.skip.min(bytes.len() as u64);
        self.skip -= skipped;
        self.out.write_all(&bytes[skipped as usize..]).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// Writes a job's log as it grows, until the job has ended or `is_unwanted` says so.
pub(crate) fn follow(
    host: &Host,
    database: &Database,
    (group, mut job): (&Group, Job),
    out: &mut dyn Write,
    is_unwanted: impl Fn() -> bool,
) -> Result<()> {
    let mut written = 0;
    while !is_unwanted() {
        if job.has_ended() && (job.artifact.is_some() || job.started.is_none()) {
            return patiently(&is_unwanted, || log(host, database, &job))?.write_from(host, written, out);
        }
        let piece = patiently(&is_unwanted, || database.log_after(&job, written))?;
        out.write_all(&piece).map_err(Error::from_io)?;
        written += piece.len() as u64;
        if piece.is_empty() && job.has_ended() {
            tracing::warn!("job {} is {}; that is all that its worker sent", job.name, job.state);
            break;
        } else if piece.is_empty() {
            std::thread::sleep(POLL);
            // With no worker left, nobody else would end a lease. A user who may only read cannot.
            let _ = database.patrol();
        }
        let later = patiently(&is_unwanted, || database.resolve_job(group, &job.id))?;
        if later.started != job.started && std::mem::take(&mut written) > 0 {
            tracing::warn!("job {} starts again, and so does its log", job.name);
        }
        job = later;
    }
    Ok(())
}
