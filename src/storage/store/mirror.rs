//! A read-only copy of the records that a mount has looked at.
//!
//! It spares the store a request for each lookup, and lets a mount start, and go on serving what it has
//! cached, while the store is unreachable or refuses this host. No lock is held during a request, and none
//! is taken under another.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::answers::{Answer, Answers, Asking, Question};
use super::backend::Backend;
use super::handle::Store;
use super::remembered::Remembered;
use crate::Result;
use crate::base::patience::{Wait, may_wait};
use crate::base::pool::Pool;

/// With the kernel's own second of caching, another host's change shows within 2 s.
const FRESH_FOR: Duration = Duration::from_millis(700);
/// How long a store may be silent before the last known answer is given instead.
const PATIENCE: Duration = Duration::from_secs(3);
const PATIENCE_WHILE_DOWN: Duration = Duration::from_millis(100);
static REFRESHERS: Pool = Pool::new("mirror", 64);

#[derive(Clone)]
pub(crate) struct Mirror(Arc<Shared>);

struct Shared {
    store: Arc<dyn Backend>,
    remembered: Mutex<Remembered>,
    /// Answers that stand whatever the store says, because a pin needs them.
    held: Mutex<Answers>,
    epoch: AtomicU64,
    /// Set while the store is silent or failing.
    down: AtomicBool,
    /// Set while one request finds out whether it is back.
    probing: AtomicBool,
}

impl Mirror {
    fn new(store: Arc<dyn Backend>, dir: PathBuf) -> Self {
        let (remembered, (held, epoch, down, probing)) =
            (Mutex::new(Remembered::open(dir)), Default::default());
        Self(Arc::new(Shared { store, remembered, held, epoch, down, probing }))
    }

    /// Makes the next reads ask the store, because this host has just changed it.
    pub(crate) fn expire(&self) {
        self.0.epoch.fetch_add(1, SeqCst);
        self.0.down.store(false, SeqCst);
    }

    /// Gives these answers from now on, in place of those that were held before.
    pub(crate) fn hold(&self, answers: Answers) {
        *self.0.held.lock() = answers;
        self.expire();
    }

    /// Drops the copies of what is under `dir`, which nothing leads to any more.
    pub(crate) fn forget_under(&self, dir: &str) {
        self.0.remembered.lock().forget_under(dir);
    }

    /// Frees the disk that dropped copies take.
    pub(crate) fn tidy(&self) {
        self.0.remembered.lock().tidy();
    }

    fn ask(&self, question: Question) -> Result<Answer> {
        let shared = &self.0;
        if let Some(answer) = shared.held.lock().0.get(&question) {
            return Ok(answer.clone());
        }
        let is_fresh = |(asked, epoch): (Instant, u64)| {
            epoch == shared.epoch.load(SeqCst) && asked.elapsed() < FRESH_FOR
        };
        let last = match shared.remembered.lock().get(&question) {
            Some(known) if known.asked.is_some_and(is_fresh) => return Ok(known.answer.clone()),
            known => known.map(|known| known.answer.clone()),
        };
        let Some(last) = last else { return shared.refresh(&question) };
        may_wait(Wait::KnownRecord)?;
        Ok(self.refresh_in_time(question).unwrap_or(last))
    }

    /// `None` if the store fails, or is slow to answer.
    fn refresh_in_time(&self, question: Question) -> Option<Answer> {
        let (shared, was_down) = (self.0.clone(), self.0.down.load(SeqCst));
        if was_down && shared.probing.swap(true, SeqCst) {
            return None;
        }
        let refreshing = REFRESHERS.queue(move || {
            let answer = shared.refresh(&question);
            shared.probing.fetch_and(!was_down, SeqCst);
            answer
        });
        match refreshing.join_within(if was_down { PATIENCE_WHILE_DOWN } else { PATIENCE }) {
            Some(Ok(answer)) => return Some(answer),
            Some(Err(error)) if !was_down => {
                tracing::error!("{error}; serving the records that were last seen")
            }
            _ => {}
        }
        self.0.down.store(true, SeqCst);
        None
    }
}

impl Store {
    /// The same store for reading records through a [`Mirror`] that is kept in `dir`.
    pub(crate) fn mirrored(&self, dir: PathBuf) -> (Self, Mirror) {
        let mirror = Mirror::new(self.backend.clone(), dir);
        let asked = mirror.clone();
        (self.through(Arc::new(Asking(move |question| asked.ask(question)))), mirror)
    }
}

impl Shared {
    fn refresh(&self, question: &Question) -> Result<Answer> {
        let (asked, epoch) = (Instant::now(), self.epoch.load(SeqCst));
        let answer = question.put_to(&*self.store)?;
        self.down.store(false, SeqCst);
        let mut remembered = self.remembered.lock();
        let mut gone = Vec::new();
        match (remembered.get(question), question, &answer) {
            (Some(newer), ..) if newer.asked.is_some_and(|(later, _)| later > asked) => {
                return Ok(newer.answer.clone());
            }
            (Some(known), Question::Children(dir), Answer::Names(names)) => {
                let before = if let Answer::Names(before) = &known.answer { &before[..] } else { &[] };
                let missing = before.iter().filter(|name| names.binary_search(name).is_err());
                gone.extend(missing.map(|name| format!("{dir}/{name}")));
            }
            _ => {}
        }
        gone.iter().for_each(|dir| remembered.forget_under(dir));
        remembered.set(question, &answer, (asked, epoch));
        Ok(answer)
    }
}
