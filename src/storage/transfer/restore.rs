//! Gives what a download has written its owner, xattrs, mode and time.

use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid};
use rustix::io::Errno;

use super::local::look_at;
use super::xattrs::Handle;
use crate::base::text::{show, show_path};
use crate::storage::tree::{FileName, Meta};
use crate::{Error, Result};

/// The host's policy puts this on every file.
const HOST_LABEL: &[u8] = b"security.selinux";

pub(super) struct Restorer<'a> {
    destination: &'a Path,
    as_root: bool,
    /// Whether xattrs that the tree does not have are taken off.
    exact: bool,
    warned: AtomicBool,
}

impl<'a> Restorer<'a> {
    pub(super) fn new(destination: &'a Path, exact: bool) -> Self {
        Self { destination, as_root: rustix::process::geteuid().is_root(), exact, warned: false.into() }
    }

    pub(super) fn may_change(&self, stat: &Stat) -> bool {
        self.as_root || stat.st_uid == rustix::process::geteuid().as_raw()
    }

    /// Whether [`Self::apply`] would leave `present` as it is.
    pub(super) fn is_applied(&self, mut present: Meta, wanted: &Meta) -> bool {
        if !self.as_root {
            (present.uid, present.gid) = (wanted.uid, wanted.gid);
        }
        present.xattrs.retain(|name, _| name != HOST_LABEL || wanted.xattrs.contains_key(name));
        present == *wanted
    }

    /// The owner first, because changing it clears set-id bits and capabilities.
    pub(super) fn apply(&self, target: Handle<'_>, meta: &Meta, is_symlink: bool) -> Result<()> {
        let (uid, gid) = (Some(Uid::from_raw_unchecked(meta.uid)), Some(Gid::from_raw_unchecked(meta.gid)));
        let owned = self.as_root && {
            let changed = match target {
                Handle::Open(fd) => rustix::fs::fchown(fd, uid, gid),
                Handle::Named(dir, name) => {
                    rustix::fs::chownat(dir, name.as_os_str(), uid, gid, AtFlags::SYMLINK_NOFOLLOW)
                }
            };
            self.if_allowed(changed, "owners")?
        };
        if self.exact {
            self.drop_other_xattrs(target, meta)?;
        }
        for (name, value) in &meta.xattrs {
            self.if_allowed(target.set(name, value), &format!("the extended attribute {}", show(name)))?;
        }
        // A set-id bit must not pass to another user or group.
        let foreign = |bit: u16, same: bool| if owned || same { 0 } else { bit };
        let dropped = foreign(0o4000, meta.uid == rustix::process::geteuid().as_raw())
            | foreign(0o2000, meta.gid == rustix::process::getegid().as_raw());
        let mode = Mode::from_raw_mode((meta.mode & !dropped).into());
        let time = Timespec { tv_sec: meta.mtime.seconds, tv_nsec: meta.mtime.nanos.into() };
        let times = Timestamps { last_access: time, last_modification: time };
        let applied = match target {
            Handle::Open(fd) => rustix::fs::fchmod(fd, mode).and_then(|()| rustix::fs::futimens(fd, &times)),
            Handle::Named(dir, name) => (if is_symlink { Ok(()) } else { chmod_no_follow(dir, name, mode) })
                .and_then(|()| {
                    rustix::fs::utimensat(dir, name.as_os_str(), &times, AtFlags::SYMLINK_NOFOLLOW)
                }),
        };
        applied.map_err(Error::from_io)
    }

    /// An entry may have them from before, or from its directory's default ACL.
    fn drop_other_xattrs(&self, target: Handle<'_>, meta: &Meta) -> Result<()> {
        let present = target.read_all().map_err(Error::from_io)?;
        for name in present.keys().filter(|name| !meta.xattrs.contains_key(*name) && *name != HOST_LABEL) {
            self.if_allowed(target.remove(name), "the absence of an extended attribute")?;
        }
        Ok(())
    }

    /// What this user or this file system cannot keep is a warning, as it is for `cp -a`.
    fn if_allowed(&self, result: Result<(), Errno>, what: &str) -> Result<bool> {
        match result {
            Err(cause @ (Errno::PERM | Errno::NOTSUP | Errno::INVAL | Errno::ACCESS)) => {
                if !self.warned.swap(true, Relaxed) {
                    tracing::warn!("cannot restore {what} in {}: {cause}", show_path(self.destination));
                }
                Ok(false)
            }
            result => result.map(|()| true).map_err(Error::from_io),
        }
    }
}

/// Lets its owner change a directory that is read-only, as an earlier download may have left it.
pub(super) fn open_to_change(parent: BorrowedFd<'_>, name: &FileName) -> Result<()> {
    let user = rustix::process::geteuid();
    match look_at(parent, name)? {
        Some(stat) if !user.is_root() && stat.st_uid == user.as_raw() && stat.st_mode & 0o700 != 0o700 => {
            chmod_no_follow(parent, name, Mode::from_raw_mode(stat.st_mode) | Mode::RWXU)
                .map_err(Error::from_io)
        }
        _ => Ok(()),
    }
}

/// Through `O_PATH`, because `fchmodat` always follows a link.
fn chmod_no_follow(dir: BorrowedFd<'_>, name: &FileName, mode: Mode) -> Result<(), Errno> {
    let opened = rustix::fs::openat(
        dir,
        name.as_os_str(),
        OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    if FileType::from_raw_mode(rustix::fs::fstat(&opened)?.st_mode) == FileType::Symlink {
        return Err(Errno::LOOP);
    }
    rustix::fs::chmod(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&opened)), mode)
}
