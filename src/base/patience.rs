//! Keeps a mount's requests from waiting behind slower ones.
//!
//! A request is first tried on a thread that may not wait at all. Whatever is about to wait calls
//! [`may_wait`], which fails there, and the mount repeats the request on a thread that is set aside for
//! that kind of wait. So a request must do all its waiting before it changes anything.

use std::cell::Cell;

use super::error::{Error, ErrorKind, Result};

/// From the briefest. A thread that may wait for one may wait for those before it.
#[derive(Clone, Copy)]
pub(crate) enum Wait {
    /// A sync of this host's disk.
    Disk,
    /// A record whose last known state will do if the store is silent.
    KnownRecord,
    /// This host's own long work: hashing a file, or uploading to make room.
    Chore,
    /// Any other record, or the job database.
    Store,
    /// Index files and packs.
    Content,
}

pub(crate) const RANKS: usize = Wait::Content as usize + 1;

thread_local! {
    static ALLOWED_RANKS: Cell<usize> = const { Cell::new(RANKS) };
    static REFUSED: Cell<Wait> = const { Cell::new(Wait::Disk) };
}

/// Lets this thread wait only for the first `count` kinds of [`Wait`].
pub(crate) fn allow_ranks(count: usize) {
    ALLOWED_RANKS.set(count);
}

/// What [`may_wait`] last refused on this thread.
pub(crate) fn refused() -> Wait {
    REFUSED.get()
}

/// Fails with `WouldWait` on a thread that is not for this kind of wait.
pub(crate) fn may_wait(wait: Wait) -> Result<()> {
    if (wait as usize) < ALLOWED_RANKS.get() {
        return Ok(());
    }
    REFUSED.set(wait);
    Err(Error::new(ErrorKind::WouldWait, String::new()))
}
