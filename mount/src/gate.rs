//! Brings a connection to a point where every request that was read has been answered.
//!
//! `fuser` cannot be told to stop reading. So while the gate is closing, a thread that has answered a
//! `statfs` waits here, and whoever closes the gate sends those. Work that goes on elsewhere holds a [`Pass`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Open,
    Closing,
    Closed,
}

#[derive(Default)]
struct State {
    phase: Phase,
    stopped_threads: usize,
    last_pass: u64,
    passes: BTreeSet<u64>,
}

pub(crate) struct Gate {
    request_threads: usize,
    state: Mutex<State>,
    changed: Condvar,
}

/// Held by a request in a lane, and by whatever waits for the kernel. The gate cannot close meanwhile.
pub(crate) struct Pass(Arc<Gate>, u64);

impl Drop for Pass {
    fn drop(&mut self) {
        self.0.state.lock().passes.remove(&self.1);
        self.0.changed.notify_all();
    }
}

impl Gate {
    pub(crate) fn new(request_threads: usize) -> Arc<Self> {
        Arc::new(Self { request_threads, state: Mutex::default(), changed: Condvar::new() })
    }

    /// Waits while the gate is closed, which it never is for a request under way.
    pub(crate) fn pass(self: &Arc<Self>) -> Pass {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.phase == Phase::Closed);
        state.last_pass += 1;
        let number = state.last_pass;
        state.passes.insert(number);
        Pass(self.clone(), number)
    }

    /// For a request thread that has nothing left to answer.
    pub(crate) fn stop_unless_open(&self) {
        let mut state = self.state.lock();
        state.stopped_threads += 1;
        self.changed.notify_all();
        self.changed.wait_while(&mut state, |state| state.phase != Phase::Open);
        state.stopped_threads -= 1;
    }

    /// Waits for the passes that are out now, and tells whether they came back in time.
    pub(crate) fn outwait_passes(&self, deadline: Instant) -> bool {
        let mut state = self.state.lock();
        let last = state.last_pass;
        let is_out = |state: &mut State| state.passes.first().is_some_and(|first| *first <= last);
        self.changed.wait_while_until(&mut state, is_out, deadline);
        !is_out(&mut state)
    }

    pub(crate) fn begin_closing(&self) {
        self.state.lock().phase = Phase::Closing;
    }

    pub(crate) fn has_threads_to_stop(&self) -> bool {
        let state = self.state.lock();
        state.phase == Phase::Closing && state.stopped_threads < self.request_threads
    }

    /// Tells whether all came to rest within `patience`.
    pub(crate) fn finish_closing(&self, patience: Duration) -> bool {
        let mut state = self.state.lock();
        let is_busy =
            |state: &mut State| state.stopped_threads < self.request_threads || !state.passes.is_empty();
        self.changed.wait_while_for(&mut state, is_busy, patience);
        if is_busy(&mut state) {
            return false;
        }
        state.phase = Phase::Closed;
        true
    }

    pub(crate) fn open(&self) {
        self.state.lock().phase = Phase::Open;
        self.changed.notify_all();
    }
}
