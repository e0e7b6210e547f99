//! Waiting out an outage of the store or the database.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::db::found_no_server;
use crate::{ErrorKind, Result};

const QUICKEST_RETRY: Duration = Duration::from_millis(100);
const SLOWEST_RETRY: Duration = Duration::from_secs(10);
const GIVE_UP_POLL: Duration = Duration::from_millis(10);

/// Repeats `work` for as long as it meets an outage, or until `give_up` says otherwise.
pub(crate) fn patiently<T>(give_up: impl Fn() -> bool, mut work: impl FnMut() -> Result<T>) -> Result<T> {
    let mut pause = QUICKEST_RETRY;
    loop {
        match work() {
            Err(error) if error.kind() == ErrorKind::Unreachable && !give_up() => {
                tracing::warn!("{error}; trying again");
                let started = Instant::now();
                while started.elapsed() < pause && !give_up() {
                    std::thread::sleep(GIVE_UP_POLL);
                }
                pause = (pause * 2).min(SLOWEST_RETRY);
            }
            result => return result,
        }
    }
}

/// Waits for a database that is busy or starting, but not for one that never answered.
pub(crate) fn once_answered<T>(open: impl Fn() -> Result<T>) -> Result<T> {
    let has_answered = Cell::new(false);
    let attempt = || {
        let opened = open();
        if !opened.as_ref().is_err_and(found_no_server) {
            has_answered.set(true);
        }
        opened
    };
    patiently(|| !has_answered.get(), attempt)
}
