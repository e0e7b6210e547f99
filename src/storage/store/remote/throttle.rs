//! Sends fewer requests at once to a store that asks for that, and more again while it does not.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// So that requests which have stalled cannot hold up the rest for long.
const MAX_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Throttle {
    state: Mutex<State>,
    freed: Condvar,
}

struct State {
    /// Infinite until the first refusal.
    limit: f64,
    under_way: u32,
    /// Requests that were sent before the same cut are refused together, which is one signal.
    cuts: u64,
}

impl Throttle {
    pub(super) fn new() -> Self {
        let state = State { limit: f64::INFINITY, under_way: 0, cuts: 0 };
        Self { state: Mutex::new(state), freed: Condvar::new() }
    }

    /// Runs `request` in its turn. `is_refusal` tells whether the store found it one too many.
    pub(super) fn run<T>(&self, request: impl FnOnce() -> T, is_refusal: impl FnOnce(&T) -> bool) -> T {
        let mut state = self.state.lock();
        self.freed.wait_while_for(&mut state, |state| f64::from(state.under_way + 1) > state.limit, MAX_WAIT);
        state.under_way += 1;
        let cuts_before = state.cuts;
        drop(state);
        let outcome = request();
        let mut state = self.state.lock();
        if !is_refusal(&outcome) {
            state.limit += 1.0 / state.limit;
        } else if state.cuts == cuts_before {
            state.limit = (state.limit.min(state.under_way.into()) / 2.0).max(1.0);
            state.cuts += 1;
        }
        state.under_way -= 1;
        self.freed.notify_all();
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_halves_what_is_under_way_and_successes_raise_it_again() {
        let throttle = Throttle::new();
        throttle.state.lock().under_way = 15;
        throttle.run(|| (), |()| true);
        throttle.state.lock().under_way = 0;
        assert_eq!(throttle.state.lock().limit, 8.0);
        (0..100).for_each(|_| throttle.run(|| (), |()| false));
        assert_eq!(throttle.state.lock().limit as u32, 16);
    }
}
