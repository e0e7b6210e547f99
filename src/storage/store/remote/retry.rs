//! Repeats a request for as long as the user allows.
//!
//! Only silence and the pauses between tries use that time up, so a transfer that moves never does.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::fault::{Cause, Fault};
use super::link::{self, Link};
use super::throttle::Throttle;
use crate::base::progress::is_interrupted;
use crate::{Error, Result};

const PAUSE: std::ops::RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(8);
/// For a store that has never answered this process, which is more likely a typo than an outage.
const FIRST_CONTACT_TIME: Duration = Duration::from_secs(1);
/// For this long after one request has used up its time, others get a single try, until one succeeds.
const GIVEN_UP_TIME: Duration = Duration::from_secs(2);
const NOTICE_INTERVAL: Duration = Duration::from_secs(10);
const INTERRUPT_POLL: Duration = Duration::from_millis(100);

pub(super) struct Retrier {
    store: String,
    retry_for: Duration,
    silence: Duration,
    throttle: Throttle,
    has_answered: AtomicBool,
    gave_up: Mutex<Option<Instant>>,
    last_notice: Mutex<Option<Instant>>,
}

/// What one request has used of its time.
#[derive(Default)]
pub(super) struct Tries {
    failed: u32,
    silences: u32,
    waited: Duration,
}

impl Tries {
    /// Whether an earlier try may have taken effect.
    pub(super) fn is_repeat(&self) -> bool {
        self.failed > 0
    }

    /// Some bytes have arrived for good, so the store gets its whole time again.
    pub(super) fn note_progress(&mut self) {
        *self = Self::default();
    }

    /// Random in the upper half of a range that doubles.
    fn next_pause(&self) -> Duration {
        let longest = (*PAUSE.start() * (1 << self.failed.min(10))).min(*PAUSE.end());
        longest.mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}

impl Retrier {
    pub(super) fn new(store: impl Display, link: &Link, retry_for: Duration) -> Self {
        let (has_answered, gave_up, last_notice) = Default::default();
        let (store, silence, throttle) = (store.to_string(), link.silence(), Throttle::new());
        Self { store, retry_for, silence, throttle, has_answered, gave_up, last_notice }
    }

    /// Tries `request` until it succeeds, fails for good or has had its time. `verb` and `key` name it.
    pub(super) fn run<T>(
        &self,
        (verb, key): (&str, &str),
        mut request: impl AsyncFnMut(&mut Tries) -> Result<T, Fault>,
    ) -> Result<T> {
        let what = format_args!("cannot {verb} {key} in store {}", self.store);
        let is_hopeless = self.gave_up.lock().is_some_and(|time| time.elapsed() < GIVEN_UP_TIME);
        let mut tries = Tries::default();
        loop {
            let fault = match self.try_once(&mut tries, &mut request) {
                Ok(value) => {
                    *self.gave_up.lock() = None;
                    return Ok(value);
                }
                Err(fault) if fault.is_passing() => fault,
                Err(fault) => return Err(Error::from(fault).context(what)),
            };
            tries.waited += fault.silence;
            let (left, asked) = (self.time_left(&tries), fault.retry_after.unwrap_or_default());
            if is_hopeless || left.is_zero() || asked > left {
                *self.gave_up.lock() = Some(Instant::now());
                return Err(Error::from(fault).context(what));
            }
            self.give_notice(format_args!("{what}: {fault}"), left);
            let pause = (asked + tries.next_pause()).min(left);
            sleep(pause).map_err(|interrupted| interrupted.context(what))?;
            tries.waited += pause;
            tries.failed += 1;
            tries.silences += u32::from(fault.silence >= self.silence);
        }
    }

    fn try_once<T>(
        &self,
        tries: &mut Tries,
        request: &mut impl AsyncFnMut(&mut Tries) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        // A store that is only slow to answer gets longer each time.
        let longer = self.silence.saturating_mul(1 << tries.silences.min(8));
        let silence =
            if tries.is_repeat() { longer.min(self.time_left(tries).max(*PAUSE.end() / 4)) } else { longer };
        let has_cause =
            |outcome: &Result<T, Fault>, cause| outcome.as_ref().is_err_and(|fault| fault.cause == cause);
        let outcome = self
            .throttle
            .run(|| link::run(silence, request(tries)), |outcome| has_cause(outcome, Cause::Throttled));
        self.has_answered.fetch_or(!has_cause(&outcome, Cause::Network), Relaxed);
        outcome
    }

    fn time_left(&self, tries: &Tries) -> Duration {
        let allowed = if self.has_answered.load(Relaxed) { self.retry_for } else { FIRST_CONTACT_TIME };
        allowed.min(self.retry_for).saturating_sub(tries.waited)
    }

    fn give_notice(&self, failure: impl Display, left: Duration) {
        let mut last = self.last_notice.lock();
        if self.has_answered.load(Relaxed) && last.is_none_or(|last| last.elapsed() >= NOTICE_INTERVAL) {
            *last = Some(Instant::now());
            let left = humantime::format_duration(Duration::from_secs(left.as_secs_f64().round() as u64));
            tracing::warn!("{failure}; waiting for the store, and trying again for up to {left}");
        }
    }
}

fn sleep(time: Duration) -> Result<()> {
    let started = Instant::now();
    while let Some(left) = time.checked_sub(started.elapsed()) {
        if is_interrupted() {
            return Err(Error::other("interrupted"));
        }
        std::thread::sleep(left.min(INTERRUPT_POLL));
    }
    Ok(())
}
