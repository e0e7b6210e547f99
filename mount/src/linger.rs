//! Keeps one request thread awake between the requests of a busy program.
//!
//! Waking a thread on an idle core costs more than most requests do, above all in a virtual machine. So
//! a thread that has answered polls for the next request for a moment. The others keep out of the
//! kernel's queue meanwhile, where each request would wake one of them for nothing.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Enough for a program to wake up and make its next call, also on a busy hypervisor.
const POLL_TIME: Duration = Duration::from_micros(400);
/// A request waits at most twice this for a second thread, when the first is held up.
const STANDBY_TIME: Duration = Duration::from_millis(1);
/// Where polls keep missing, as with a slow program or no free core, only one answer in 2^6 has one.
const MAX_MISSES: u32 = 6;

#[derive(Default)]
pub(crate) struct Linger {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    polling: bool,
    polls: u64,
    /// Rises with each poll that ends with no request, and falls with each other.
    misses: u32,
    answers_since_poll: u32,
}

pub(crate) fn has_request(device: &OwnedFd) -> bool {
    let at_once = Some(&Timespec { tv_sec: 0, tv_nsec: 0 });
    poll(&mut [PollFd::new(device, PollFlags::IN)], at_once) != Ok(0)
}

impl Linger {
    /// Returns when this thread should ask the kernel for another request.
    pub(crate) fn after_answer(&self, device: &OwnedFd) {
        if has_request(device) {
            return;
        }
        let mut state = self.state.lock();
        if state.polling {
            drop(state);
            return self.stand_by();
        }
        state.answers_since_poll += 1;
        if state.answers_since_poll < 1 << state.misses {
            return;
        }
        *state = State { polling: true, polls: state.polls + 1, answers_since_poll: 0, ..*state };
        drop(state);
        let came = Self::poll(device);
        let mut state = self.state.lock();
        state.polling = false;
        state.misses = if came { state.misses / 2 } else { MAX_MISSES.min(state.misses + 1) };
    }

    fn poll(device: &OwnedFd) -> bool {
        let started = Instant::now();
        while !has_request(device) {
            if started.elapsed() > POLL_TIME {
                return false;
            }
            // Where every core is busy, as in a build, the program is waiting for this very one.
            std::thread::yield_now();
        }
        true
    }

    /// For as long as another thread keeps coming back to an empty queue, it needs no help.
    fn stand_by(&self) {
        loop {
            let before = self.state.lock().polls;
            std::thread::sleep(STANDBY_TIME);
            if self.state.lock().polls == before {
                return;
            }
        }
    }
}
