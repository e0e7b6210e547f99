//! The signals that end a daemon, or make it reopen its log.

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::base::{log, parallel};
use crate::{Error, Result};

const WATCHED: [libc::c_int; 3] = [SIGTERM, SIGINT, SIGHUP];

/// In the foreground, SIGHUP means that the terminal is gone. A daemon has none, and gets it from logrotate.
pub(super) fn watch(is_detached: bool, end: impl Fn() + Send + 'static) -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new(WATCHED).map_err(Error::from_io)?;
    parallel::spawn("signals", move || {
        for signal in signals.forever() {
            if signal == SIGHUP && is_detached { log::reopen() } else { end() }
        }
    });
    Ok(())
}

/// Keeps them pending through an `exec`, where they would kill the process, until [`restore`].
pub(super) fn hold_back() {
    change_mask(libc::SIG_BLOCK);
}

/// Undoes [`hold_back`] for this thread, and what an `exec` that failed has done to SIGPIPE.
pub(super) fn restore() {
    change_mask(libc::SIG_UNBLOCK);
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
}

fn change_mask(how: libc::c_int) {
    // SAFETY: a set is plain numbers, and each call is given a valid one.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&raw mut set);
        for signal in WATCHED {
            libc::sigaddset(&raw mut set, signal);
        }
        libc::pthread_sigmask(how, &raw const set, std::ptr::null_mut());
    }
}
