//! What one daemon leaves to the next, and how the next is started.
//!
//! The next is the same command, run again by `exec`. So the process id stays, for a shell or a service
//! manager, and every thread of the old daemon ends at once. The state is in a file in memory.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use facetfs_mount::Connection;
use rustix::io::FdFlags;
use serde::{Deserialize, Serialize};

use super::signals;
use crate::base::files::read_range;
use crate::fs::view::SavedView;
use crate::{Error, Result};

/// Raise it when anything in [`Handover`] changes its layout or its meaning, and go on reading the earlier ones.
const VERSION: u32 = 1;
/// Either [`REHEARSAL`], or the descriptors of the state and of the old binary.
const ROLE_VARIABLE: &str = "FACETFS_HANDOVER";
const REHEARSAL: &str = "rehearsal";
/// Why the old binary is running again.
const FAILURE_VARIABLE: &str = "FACETFS_HANDOVER_FAILURE";
/// What a rehearsal prints if it went well.
pub(super) const REHEARSED: &str = "ready to take over";

#[derive(Serialize, Deserialize)]
pub(super) struct Handover {
    pub(super) identity: Identity,
    pub(super) descriptors: Descriptors,
    pub(super) connection: Connection,
    pub(super) view: SavedView,
}

/// What the command line would not give again, from another directory or with another configuration.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) point: OsString,
    pub(super) device: Option<u64>,
    pub(super) store: OsString,
    pub(super) format: Vec<u8>,
    pub(super) state_root: OsString,
    pub(super) subdir: Vec<u8>,
    pub(super) read_only: bool,
    pub(super) log: Option<OsString>,
    pub(super) old_binary: OsString,
    pub(super) new_binary: OsString,
    pub(super) reloads: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Descriptors {
    pub(super) fuse: RawFd,
    pub(super) lock: RawFd,
    pub(super) control: RawFd,
    pub(super) metrics: Option<RawFd>,
    /// The connection of the command that asked for the reload, and is waiting for its reply.
    pub(super) asker: RawFd,
}

impl Descriptors {
    fn all(self) -> impl Iterator<Item = RawFd> {
        [self.fuse, self.lock, self.control, self.asker].into_iter().chain(self.metrics)
    }
}

/// A file that has no name and takes no disk.
pub(super) fn memory_file() -> Result<File> {
    rustix::fs::memfd_create("facetfs", rustix::fs::MemfdFlags::CLOEXEC)
        .map(File::from)
        .map_err(Error::from_io)
}

/// All of a file, wherever its offset is.
pub(super) fn read_whole(file: &File) -> Result<Vec<u8>> {
    file.metadata().and_then(|metadata| read_range(file, 0..metadata.len())).map_err(Error::from_io)
}

impl Handover {
    pub(super) fn write(&self) -> Result<File> {
        let bytes = postcard::to_extend(self, VERSION.to_le_bytes().to_vec());
        let (bytes, mut file) = (bytes.map_err(|cause| Error::other(cause.to_string()))?, memory_file()?);
        file.write_all(&bytes).and_then(|()| file.rewind()).map_err(Error::from_io)?;
        Ok(file)
    }

    pub(super) fn read(state: RawFd) -> Result<Self> {
        let bytes = read_whole(&duplicate(state)?.into())?;
        let (version, body) =
            bytes.split_first_chunk().ok_or_else(|| Error::corrupt("the state is empty"))?;
        match u32::from_le_bytes(*version) {
            VERSION => postcard::from_bytes(body)
                .map_err(|cause| Error::corrupt(format!("the daemon's state cannot be read: {cause}"))),
            other => Err(Error::conflict(format!(
                "the daemon's state has version {other}, and this release reads version {VERSION}"
            ))
            .hint("unmount, and mount again")),
        }
    }
}

/// A copy of an inherited descriptor. The original stays, in case the old binary has to go on.
pub(super) fn duplicate(fd: RawFd) -> Result<OwnedFd> {
    // SAFETY: it was left open for this process, and only [`Predecessor::dismiss`] closes it.
    unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned().map_err(Error::from_io)
}

/// This process's own command line, for another binary.
fn same_command(binary: &Path) -> Command {
    let (mut command, mut arguments) = (Command::new(binary), std::env::args_os());
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env_remove(FAILURE_VARIABLE);
    command
}

/// A command that has `binary` rebuild all of `state`, and serve none of it.
pub(super) fn rehearsal(binary: &Path, state: File) -> Command {
    let mut command = same_command(binary);
    command.env(ROLE_VARIABLE, REHEARSAL).stdin(state);
    command
}

/// Why this process was started, if it was for a reload.
pub(crate) enum Role {
    /// The state is on standard input.
    Rehearsal,
    Successor(Predecessor),
}

impl Role {
    pub(crate) fn of_this_process() -> Option<Self> {
        let role = std::env::var(ROLE_VARIABLE).ok()?;
        if role == REHEARSAL {
            return Some(Self::Rehearsal);
        }
        let (state, binary) = role.split_once(',')?;
        let failure = std::env::var(FAILURE_VARIABLE).ok().and_then(|text| serde_json::from_str(&text).ok());
        Some(Self::Successor(Predecessor {
            state: state.parse().ok()?,
            binary: binary.parse().ok()?,
            failure,
        }))
    }
}

/// The way back to the old daemon.
pub(crate) struct Predecessor {
    pub(super) state: RawFd,
    /// Its binary, which may have no name any more.
    binary: RawFd,
    /// Set if this is the old binary again, because the new one failed.
    pub(super) failure: Option<Error>,
}

/// Replaces this process with `binary`, or failing that with its own binary. It returns only if both fail.
pub(super) fn replace_process(
    binary: &Path,
    state: &File,
    own_binary: &File,
    descriptors: Descriptors,
) -> Error {
    let old = Predecessor { state: state.as_raw_fd(), binary: own_binary.as_raw_fd(), failure: None };
    let set_flags = |flags| {
        descriptors.all().chain([old.state, old.binary]).try_for_each(|fd| {
            // SAFETY: the caller has them all open.
            rustix::io::fcntl_setfd(unsafe { BorrowedFd::borrow_raw(fd) }, flags)
        })
    };
    let failure = match set_flags(FdFlags::empty()) {
        Ok(()) => old.bring_back(&Error::io("run", binary, old.exec(same_command(binary)))),
        Err(cause) => Error::from_io(cause),
    };
    let _ = set_flags(FdFlags::CLOEXEC);
    failure
}

impl Predecessor {
    fn exec(&self, mut command: Command) -> io::Error {
        signals::hold_back();
        let cause = command.env(ROLE_VARIABLE, format!("{},{}", self.state, self.binary)).exec();
        signals::restore();
        cause
    }

    /// Replaces this process with the old binary, which reports `failure`. It returns only if that fails.
    pub(super) fn bring_back(&self, failure: &Error) -> Error {
        let mut command = same_command(Path::new(&format!("/proc/self/fd/{}", self.binary)));
        command.env(FAILURE_VARIABLE, serde_json::to_string(failure).expect("an error is text and numbers"));
        Error::other(format!("{failure}; and the old binary cannot be run again: {}", self.exec(command)))
    }

    /// Closes all that was inherited, once there is no going back.
    pub(super) fn dismiss(&self, descriptors: Descriptors) {
        for fd in descriptors.all().chain([self.state, self.binary]) {
            // SAFETY: nothing else owns them: this process has used only copies.
            drop(unsafe { OwnedFd::from_raw_fd(fd) });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_of_another_version_is_refused_by_its_number() {
        let mut file = memory_file().unwrap();
        file.write_all(&(VERSION + 1).to_le_bytes()).unwrap();
        let error = Handover::read(file.as_raw_fd()).err().unwrap();
        assert!(error.to_string().contains(&format!("has version {}", VERSION + 1)), "{error}");
    }
}
