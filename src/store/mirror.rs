//! A read-only copy of the records that a mount has looked at.
//!
//! It spares the store a request for each lookup, and it is kept on disk so that a mount can start,
//! and go on serving what it has cached, while the store is unreachable.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::answers::{Answer, Answers, Question, load_checked, save_checked};
use super::backend::Backend;
use crate::base::id::derive_bytes;
use crate::base::{parallel, patience};
use crate::{ErrorKind, Result};

/// With the kernel's own second of caching, another host's change shows within 2 s.
const FRESH_FOR: Duration = Duration::from_millis(700);
/// How long a store may be silent before the last known answer is given instead.
const PATIENCE: Duration = Duration::from_secs(3);
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

struct Known {
    answer: Answer,
    asked: Instant,
    epoch: u64,
}

#[derive(Clone)]
pub(crate) struct Mirror(Arc<Shared>);

struct Shared {
    store: Arc<dyn Backend>,
    dir: PathBuf,
    known: Mutex<LruCache<Question, Known>>,
    /// Answers that stand whatever the store says, because a pin needs them.
    held: Mutex<Answers>,
    epoch: AtomicU64,
    /// Set while the store is silent or failing.
    down: AtomicBool,
    /// Set while one request finds out whether it is back.
    probing: AtomicBool,
}

impl Mirror {
    pub(super) fn new(store: Arc<dyn Backend>, dir: PathBuf) -> Self {
        let (held, epoch, down, probing) = Default::default();
        Self(Arc::new(Shared {
            store,
            dir,
            known: Mutex::new(LruCache::new(REMEMBERED)),
            held,
            epoch,
            down,
            probing,
        }))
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

    pub(super) fn ask(&self, question: Question) -> Result<Answer> {
        let shared = &self.0;
        if let Some(answer) = shared.held.lock().0.get(&question) {
            return Ok(answer.clone());
        }
        let remembered = match shared.known.lock().get(&question) {
            // Absence is never fresh, so that a new record shows at once to a lookup by name.
            Some(known) if known.answer == Answer::Object(None) => Some(known.answer.clone()),
            Some(known) if known.epoch == shared.epoch.load(SeqCst) && known.asked.elapsed() < FRESH_FOR => {
                return Ok(known.answer.clone());
            }
            known => known.map(|known| known.answer.clone()),
        };
        patience::may_wait()?;
        // An outage is never reported as absence, so a remembered absence is no fallback.
        let last = remembered.or_else(|| shared.load(&question)).filter(|last| *last != Answer::Object(None));
        let Some(last) = last else { return shared.refresh(&question) };
        let down = shared.down.load(SeqCst);
        if down && shared.probing.swap(true, SeqCst) {
            return Ok(last);
        }
        let (reply, replied) = crossbeam_channel::bounded(1);
        let background = shared.clone();
        parallel::spawn("mirror", move || {
            let answer = background.refresh(&question);
            background.probing.fetch_and(!down, SeqCst);
            let _ = reply.send(answer);
        });
        match replied.recv_timeout(if down { Duration::from_millis(100) } else { PATIENCE }) {
            Ok(Err(error)) if error.kind() != ErrorKind::Unreachable => Err(error),
            Ok(Ok(answer)) => Ok(answer),
            _ => {
                shared.down.store(true, SeqCst);
                Ok(last)
            }
        }
    }
}

impl Shared {
    fn refresh(&self, question: &Question) -> Result<Answer> {
        let (asked, epoch) = (Instant::now(), self.epoch.load(SeqCst));
        let answer = question.put_to(&*self.store)?;
        self.down.store(false, SeqCst);
        let mut known = self.known.lock();
        if let Some(newer) = known.peek(question).filter(|known| known.asked > asked) {
            return Ok(newer.answer.clone());
        }
        let earlier = known.put(question.clone(), Known { answer: answer.clone(), asked, epoch });
        drop(known);
        if earlier.is_none_or(|earlier| earlier.answer != answer) {
            self.save(question, &answer);
        }
        Ok(answer)
    }

    fn path(&self, question: &Question) -> PathBuf {
        self.dir.join(hex::encode(derive_bytes::<16>(&[&postcard::to_stdvec(question).unwrap_or_default()])))
    }

    /// Best effort: without the copy, only serving through an outage suffers.
    fn save(&self, question: &Question, answer: &Answer) {
        if *answer == Answer::Object(None) {
            let _ = std::fs::remove_file(self.path(question));
        } else if self.load(question).as_ref() != Some(answer) {
            let _ = save_checked(&self.path(question), answer);
        }
    }

    fn load(&self, question: &Question) -> Option<Answer> {
        load_checked(&self.path(question))
    }
}
