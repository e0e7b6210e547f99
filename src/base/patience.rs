//! Keeps the mount's request threads from waiting on the store.
//!
//! A request is first tried on a thread that is marked impatient. Whatever is about to wait calls
//! [`may_wait`], which fails there, and the mount repeats the request on a thread that may wait.
//! So a request must do all its waiting before it changes anything.

use std::cell::Cell;

use super::error::{Error, ErrorKind, Result};

thread_local!(static IMPATIENT: Cell<bool> = const { Cell::new(false) });

pub(crate) fn forbid_waiting_on_this_thread() {
    IMPATIENT.set(true);
}

pub(crate) fn may_wait() -> Result<()> {
    if IMPATIENT.get() { Err(Error::new(ErrorKind::WouldWait, String::new())) } else { Ok(()) }
}
