//! Counts the connections that are being answered, so that a reload cuts none off.
//!
//! One that comes while admission is closed waits in its socket's queue, which the next daemon inherits.

use std::os::fd::AsFd;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, poll};

#[derive(Clone, Default)]
pub(super) struct Admission(Arc<Mutex<usize>>);

pub(super) struct Admitted(Admission);

impl Drop for Admitted {
    fn drop(&mut self) {
        *self.0.0.lock() -= 1;
    }
}

impl Admission {
    /// Waits until `listener` has a connection, and that may be accepted.
    pub(super) fn next(&self, listener: &impl AsFd) -> Admitted {
        while poll(&mut [PollFd::new(listener, PollFlags::IN)], None) == Err(rustix::io::Errno::INTR) {}
        *self.0.lock() += 1;
        Admitted(self.clone())
    }

    /// Closes it for as long as the guard lives, unless a connection besides the caller's is being answered.
    pub(super) fn close_if_alone(&self) -> Option<MutexGuard<'_, usize>> {
        Some(self.0.lock()).filter(|admitted| **admitted <= 1)
    }
}
