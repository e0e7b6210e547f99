//! Group commit: callers that arrive while one round is under way share the next.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::error::{Error, Result};

/// A round that has this many bytes takes no more callers.
const FULL_BYTES: usize = 16 << 20;

struct Round<T> {
    /// The items, and their bytes.
    items: Mutex<(Vec<T>, usize)>,
    outcome: OnceLock<Result<()>>,
}

impl<T> Round<T> {
    fn new() -> Arc<Self> {
        Arc::new(Self { items: Mutex::default(), outcome: OnceLock::new() })
    }
}

pub(crate) struct Batcher<T> {
    open: Mutex<Arc<Round<T>>>,
    turn: Mutex<()>,
}

impl<T> Batcher<T> {
    pub(crate) fn new() -> Self {
        Self { open: Mutex::new(Round::new()), turn: Mutex::new(()) }
    }

    /// Gives the outcome of a call of `work` that began after this call did, and was given `item`.
    /// Every caller must pass the same `work`.
    pub(crate) fn submit(
        &self,
        item: T,
        bytes: usize,
        work: impl FnOnce(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let (round, is_first) = self.join(item, bytes);
        if is_first {
            let _turn = self.turn.lock();
            let items = self.close(&round);
            // The others must hear of a panic too.
            let outcome = catch_unwind(AssertUnwindSafe(|| work(items)));
            let _ = round.outcome.set(outcome.unwrap_or_else(|_| Err(Error::other("a commit has panicked"))));
        }
        round.outcome.wait().clone()
    }

    fn join(&self, item: T, bytes: usize) -> (Arc<Round<T>>, bool) {
        let mut open = self.open.lock();
        if open.items.lock().1 >= FULL_BYTES {
            *open = Round::new();
        }
        let (items, total) = &mut *open.items.lock();
        items.push(item);
        *total += bytes;
        (open.clone(), items.len() == 1)
    }

    fn close(&self, round: &Arc<Round<T>>) -> Vec<T> {
        let mut open = self.open.lock();
        if Arc::ptr_eq(&open, round) {
            *open = Round::new();
        }
        std::mem::take(&mut round.items.lock().0)
    }
}
