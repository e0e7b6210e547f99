//! Uploads a split while it is being written.
//!
//! Splits take turns on a few threads, a batch at a time. A seal takes none: it works on its own thread.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::queue::Urgency;
use super::uploader::Uploader;
use crate::base::pool::Pool;
use crate::facets::diamond::split::SplitRef;

const BACKOFF: std::ops::RangeInclusive<Duration> = Duration::from_millis(400)..=Duration::from_secs(15);
/// Writes that find the disk full within this time of a failed batch do not wait for another.
const FRESH_FAILURE: Duration = Duration::from_secs(2);
static TURNS: Pool = Pool::new("split", 4);

pub(in crate::fs::workspace) struct Background {
    split: SplitRef,
    uploader: Arc<Uploader>,
    pace: Mutex<Pace>,
}

#[derive(Default)]
struct Pace {
    has_turn: bool,
    /// Whether room was asked for during this turn.
    room_wanted: bool,
    failed: Option<Instant>,
    backoff: Duration,
}

impl Background {
    pub(in crate::fs::workspace) fn new(split: SplitRef, uploader: Arc<Uploader>) -> Arc<Self> {
        Arc::new(Self { split, uploader, pace: Mutex::default() })
    }

    /// Queues a turn if one is called for. Tells whether there is work of that urgency that may succeed.
    pub(in crate::fs::workspace) fn poll(self: &Arc<Self>, urgency: Urgency) -> bool {
        let is_ripe = self.uploader.is_ripe(urgency);
        let mut pace = self.pace.lock();
        let rest = if urgency == Urgency::ForRoom { FRESH_FAILURE } else { pace.backoff };
        if !is_ripe || pace.failed.is_some_and(|failed| failed.elapsed() < rest) {
            return false;
        }
        if std::mem::replace(&mut pace.has_turn, true) {
            pace.room_wanted |= urgency == Urgency::ForRoom;
        } else {
            let background = self.clone();
            TURNS.queue(move || background.take_turn(urgency));
        }
        true
    }

    fn take_turn(self: Arc<Self>, urgency: Urgency) {
        // A seal holds the lock, and uploads for itself.
        let outcome = self.uploader.try_lock().map_or(Ok(false), |mut uploader| uploader.run_batch(urgency));
        let mut pace = self.pace.lock();
        let next = if pace.room_wanted { Urgency::ForRoom } else { Urgency::WhenDue };
        *pace = match &outcome {
            Ok(_) => Pace::default(),
            Err(error) => {
                tracing::error!(
                    "a background upload failed, and will be tried again: {}: {error}",
                    self.split
                );
                let backoff = (pace.backoff * 4).clamp(*BACKOFF.start(), *BACKOFF.end());
                Pace { failed: Some(Instant::now()), backoff, ..Pace::default() }
            }
        };
        drop(pace);
        if matches!(outcome, Ok(true)) {
            self.poll(next);
        }
    }
}
