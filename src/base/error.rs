//! One error type, classed by what the caller should do next.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use super::text::show_path;

/// The result of any facetfs operation.
pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller should do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ErrorKind {
    /// Read the message.
    Other,
    /// Correct the input.
    BadInput,
    /// Name something that exists. An outage is never reported this way.
    NotFound,
    /// Look at the current state, which does not allow this.
    Conflict,
    /// Repair the store.
    Corrupt,
    /// Try again once the store is back.
    Unreachable,
    /// Get the right that the store refused.
    Denied,
    /// Repeat the call on a thread that may wait. Only the mount's request threads see this.
    WouldWait,
}

impl ErrorKind {
    /// The exit code of a command that ends with this kind of error.
    pub(crate) fn exit_code(self) -> u8 {
        match self {
            Self::Other | Self::Denied | Self::WouldWait => 1,
            Self::BadInput => 2,
            Self::NotFound => 3,
            Self::Conflict => 4,
            Self::Corrupt => 5,
            Self::Unreachable => 6,
        }
    }
}

/// A failure that names the thing, the cause and, where there is one, the next step.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Error {
    kind: ErrorKind,
    message: String,
    hint: Option<String>,
    errno: Option<i32>,
}

macro_rules! constructors {
    ($($name:ident => $kind:ident),*) => {$(
        pub(crate) fn $name(message: impl Into<String>) -> Self {
            Self::new(ErrorKind::$kind, message)
        }
    )*};
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), hint: None, errno: None }
    }

    constructors!(other => Other, bad_input => BadInput, not_found => NotFound, conflict => Conflict,
        corrupt => Corrupt, unreachable => Unreachable);

    /// A refusal that a file system call reports as exactly this errno.
    pub(crate) fn os(errno: i32) -> Self {
        Self::bad_input(io::Error::from_raw_os_error(errno).to_string()).with_errno(Some(errno))
    }

    /// A failed read or write, to which the caller adds the name of the file.
    pub(crate) fn from_io(cause: impl Into<io::Error>) -> Self {
        match cause.into().downcast::<Self>() {
            Ok(ours) => ours,
            Err(cause) => Self::other(cause.to_string()).with_errno(cause.raw_os_error()),
        }
    }

    /// A failed call on a file of this host.
    pub(crate) fn io(verb: &str, path: &Path, cause: impl Into<io::Error>) -> Self {
        let cause = cause.into();
        Self::other(format!("cannot {verb} {}: {cause}", show_path(path))).with_errno(cause.raw_os_error())
    }

    /// What the caller should do about this error.
    pub(crate) fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The next step for a user, if one is known.
    pub(crate) fn next_step(&self) -> Option<&str> {
        self.hint.as_deref()
    }

    pub(crate) fn errno(&self) -> Option<i32> {
        self.errno
    }

    pub(crate) fn is_full_disk(&self) -> bool {
        matches!(self.errno, Some(libc::ENOSPC | libc::EDQUOT))
    }

    pub(crate) fn hint(mut self, next_step: impl Into<String>) -> Self {
        self.hint = Some(next_step.into());
        self
    }

    /// Puts the thing that was being worked on before the message.
    pub(crate) fn context(mut self, thing: impl Display) -> Self {
        self.message = format!("{thing}: {}", self.message);
        self
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.kind = kind;
        self
    }

    pub(crate) fn with_errno(mut self, errno: Option<i32>) -> Self {
        self.errno = errno;
        self
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Names the file in a failed system call: `File::open(path).at("open", path)`.
pub(crate) trait IoContext<T> {
    fn at(self, verb: &str, path: impl AsRef<Path>) -> Result<T>;

    /// For a path that the user gave, whose absence is exit code 3.
    fn at_input(self, verb: &str, path: impl AsRef<Path>) -> Result<T>
    where
        Self: Sized,
    {
        self.at(verb, path).map_err(|error| match error.errno {
            Some(libc::ENOENT) => error.with_kind(ErrorKind::NotFound).hint("check the path"),
            Some(libc::ENOTDIR | libc::EISDIR) => error.with_kind(ErrorKind::BadInput).hint("check the path"),
            _ => error,
        })
    }
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn at(self, verb: &str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|cause| Error::io(verb, path.as_ref(), cause))
    }
}
