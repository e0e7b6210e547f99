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
use super::backend::Version;
use super::handle::Store;
use super::lookahead::{FRESH_FOR, KEYS_PER_PAGE, Lookahead, NamedBy};
use super::remembered::Remembered;
use crate::Result;
use crate::base::patience::{Wait, may_wait};
use crate::base::pool::Pool;

const MAX_LOOKAHEADS: usize = 8;
/// How long a store may be silent before the last known answer is given instead.
const PATIENCE: Duration = Duration::from_secs(3);
const PATIENCE_WHILE_DOWN: Duration = Duration::from_millis(100);
static REFRESHERS: Pool = Pool::new("mirror", 64);

#[derive(Clone)]
pub(crate) struct Mirror(Arc<Shared>);

struct Shared {
    store: Store,
    remembered: Mutex<Remembered>,
    /// Newest first.
    lookaheads: Mutex<Vec<Arc<Lookahead>>>,
    /// Answers that stand whatever the store says, because a pin needs them.
    held: Mutex<Answers>,
    epoch: AtomicU64,
    /// Set while the store is silent or failing.
    down: AtomicBool,
    /// Set while one request finds out whether it is back.
    probing: AtomicBool,
}

impl Mirror {
    fn new(store: Store, dir: PathBuf) -> Self {
        let (remembered, (lookaheads, held, epoch, down, probing)) =
            (Mutex::new(Remembered::open(dir)), Default::default());
        Self(Arc::new(Shared { store, remembered, lookaheads, held, epoch, down, probing }))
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
        self.0.lookaheads.lock().retain(|lookahead| !lookahead.is_spent());
    }

    /// Scans `dir`, which is about to be listed, so that its records need no request each. If the store is
    /// slow or failing, the listing is left to the records that were last seen.
    pub(crate) fn look_ahead(&self, dir: &str, named_by: NamedBy) -> Result<()> {
        let shared = &self.0;
        let is_done = shared.current_lookaheads().iter().any(|done| done.dir == dir && done.is_new());
        if is_done || shared.down.load(SeqCst) {
            return Ok(());
        }
        let known = shared.remembered.lock().count_under(dir);
        if known == 0 && shared.held.lock().0.is_empty() {
            return shared.scan(dir, named_by);
        }
        may_wait(Wait::KnownRecord)?;
        let (scanner, dir) = (shared.clone(), dir.to_owned());
        let scanning = REFRESHERS.queue(move || scanner.scan(&dir, named_by));
        if scanning.join_within(PATIENCE * (1 + known / KEYS_PER_PAGE) as u32).is_none() {
            shared.down.store(true, SeqCst);
        }
        Ok(())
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
        if let Some(answer) = shared.answer_from_lookahead(&question) {
            return Ok(answer);
        }
        may_wait(if last.is_some() { Wait::KnownRecord } else { Wait::Store })?;
        for stale in shared.current_lookaheads() {
            // If that fails, the question is asked by itself.
            stale.note_late(&question, || drop(self.look_ahead(&stale.dir, stale.named_by)));
        }
        if let Some(answer) = shared.answer_from_lookahead(&question) {
            return Ok(answer);
        }
        let Some(last) = last else { return shared.refresh(&question) };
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
        let mirror = Mirror::new(self.clone(), dir);
        let asked = mirror.clone();
        (self.through(Arc::new(Asking(move |question| asked.ask(question)))), mirror)
    }
}

impl Shared {
    fn current_lookaheads(&self) -> Vec<Arc<Lookahead>> {
        let epoch = self.epoch.load(SeqCst);
        self.lookaheads.lock().iter().filter(|lookahead| lookahead.asked.1 == epoch).cloned().collect()
    }

    fn scan(&self, dir: &str, named_by: NamedBy) -> Result<()> {
        may_wait(Wait::Store)?;
        let taken = Lookahead::take(&self.store, dir, named_by, self.epoch.load(SeqCst))?;
        let mut lookaheads = self.lookaheads.lock();
        lookaheads.retain(|older| older.dir != dir);
        lookaheads.truncate(MAX_LOOKAHEADS - 1);
        lookaheads.insert(0, Arc::new(taken));
        Ok(())
    }

    fn answer_from_lookahead(&self, question: &Question) -> Option<Answer> {
        let answer_from = |lookahead: &Arc<Lookahead>| Some((lookahead.answer(question)?, lookahead.asked));
        let (answer, asked) = self.current_lookaheads().iter().find_map(answer_from)?;
        Some(self.remember(question, answer, asked))
    }

    fn refresh(&self, question: &Question) -> Result<Answer> {
        let asked = (Instant::now(), self.epoch.load(SeqCst));
        let mut answer = question.put_to(self.store.objects())?;
        self.down.store(false, SeqCst);
        // Nothing is swapped through a mirror, and a record must look the same as it does from a scan.
        if let Answer::Object(Some(object)) = &mut answer {
            object.version = Version::default();
        }
        Ok(self.remember(question, answer, asked))
    }

    /// Keeps an answer, unless a later one is known, and gives the one that stands.
    fn remember(&self, question: &Question, answer: Answer, (asked, epoch): (Instant, u64)) -> Answer {
        let mut remembered = self.remembered.lock();
        let mut gone = Vec::new();
        match (remembered.get(question), question, &answer) {
            (Some(newer), ..) if newer.asked.is_some_and(|(later, _)| later > asked) => {
                return newer.answer.clone();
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
        answer
    }
}
