//! The one place where an error becomes an errno.

use facetfs_mount::{Answer, Failure};

use crate::{Error, ErrorKind, Result};

pub(super) trait OrErrno<T> {
    /// An error that is no plain refusal is logged with `subject`, and becomes EIO.
    fn or_errno(self, subject: impl FnOnce() -> String) -> Answer<T>;
}

impl<T> OrErrno<T> for Result<T> {
    fn or_errno(self, subject: impl FnOnce() -> String) -> Answer<T> {
        self.map_err(|error| failure_of(&error, subject))
    }
}

fn failure_of(error: &Error, subject: impl FnOnce() -> String) -> Failure {
    Failure::Errno(match (error.kind(), error.errno()) {
        (ErrorKind::WouldWait, _) => return Failure::WouldWait,
        (ErrorKind::BadInput | ErrorKind::Conflict, Some(errno)) => errno,
        (ErrorKind::Other, Some(errno @ (libc::ENOSPC | libc::EDQUOT | libc::EFBIG | libc::EOPNOTSUPP))) => {
            errno
        }
        (_, Some(libc::EMFILE | libc::ENFILE)) => {
            tracing::error!("out of descriptors for {}: {error}", subject());
            libc::ENFILE
        }
        _ => {
            tracing::error!("EIO on {}: {error}", subject());
            libc::EIO
        }
    })
}
