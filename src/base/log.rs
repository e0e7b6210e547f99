//! Sends `tracing` events to standard error, and remembers the last error for `facetfs status`.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::text::show;
use super::units::{Time, format_time, now};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LoggedError {
    pub(crate) time: Time,
    pub(crate) message: String,
}

static ERRORS: Mutex<(u64, Option<LoggedError>)> = Mutex::new((0, None));

/// How many errors this process has logged, and the last.
pub(crate) fn errors() -> (u64, Option<LoggedError>) {
    ERRORS.lock().clone()
}

/// Past this the log moves to `.old`, in place of the one before.
const MAX_FILE_BYTES: u64 = 8 << 20;
/// The file that standard error goes to, if this process chose one.
static FILE: Mutex<Option<PathBuf>> = Mutex::new(None);

/// Sends standard error to a file from now on, and keeps that bounded.
pub(crate) fn write_to(path: &Path) -> io::Result<()> {
    let mut file = FILE.lock();
    open(path).map(|()| *file = Some(path.to_owned()))
}

/// Follows a log that something else has rotated.
pub(crate) fn reopen() {
    let _ = FILE.lock().as_deref().map(open);
}

fn open(path: &Path) -> io::Result<()> {
    Ok(rustix::stdio::dup2_stderr(File::options().create(true).append(true).open(path)?)?)
}

fn write_line(line: &str) {
    let file = FILE.lock();
    if let Some(path) = &*file
        && rustix::fs::fstat(io::stderr())
            .is_ok_and(|stat| stat.st_size as u64 + line.len() as u64 > MAX_FILE_BYTES)
    {
        let _ = std::fs::rename(path, path.with_extension("old"));
        if open(path).is_err() {
            return;
        }
    }
    let _ = io::stderr().write_all(line.as_bytes());
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Audience {
    /// A person who is running a command, and wants warnings only.
    Person,
    /// The log of a long-lived process.
    Log,
}

/// `FACETFS_LOG` sets the level. Other crates stay silent: their messages could carry credentials.
pub(crate) fn start(audience: Audience) {
    let default = if audience == Audience::Log { LevelFilter::INFO } else { LevelFilter::WARN };
    let level = std::env::var("FACETFS_LOG")
        .ok()
        .filter(|level| !level.is_empty())
        .and_then(|level| level.parse().ok())
        .unwrap_or(default);
    let lines = Lines { audience, journal: stderr_is_journal() }
        .with_filter(Targets::new().with_target("facetfs", level));
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines));
}

/// systemd names the stream that it connected, because a child's may have been redirected since.
fn stderr_is_journal() -> bool {
    let stream = rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

struct Lines {
    audience: Audience,
    journal: bool,
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = String::new();
        event.record(&mut |_: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            message += &show(format!("{value:?}"))
        });
        let (word, priority) = match *event.metadata().level() {
            Level::ERROR => ("error", 3),
            Level::WARN => ("warning", 4),
            Level::INFO => ("info", 6),
            _ => ("debug", 7),
        };
        let line = match self.audience {
            _ if self.journal && stderr_is_journal() => format!("<{priority}>{message}\n"),
            Audience::Log => format!("{} {word}: {message}\n", format_time(now())),
            Audience::Person => format!("{word}: {message}\n"),
        };
        write_line(&line);
        if *event.metadata().level() == Level::ERROR {
            let mut errors = ERRORS.lock();
            *errors = (errors.0 + 1, Some(LoggedError { time: now(), message }));
        }
    }
}
