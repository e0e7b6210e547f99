//! Extended attributes of this host's files.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use rustix::buffer::spare_capacity;
use rustix::io::Errno;

use crate::storage::tree::{FileName, Xattrs};

/// The kernel's limit for a list of names, and for a value.
const MAX_BYTES: usize = 64 << 10;

/// A file that is open, or one that cannot be opened, such as a symbolic link.
#[derive(Clone, Copy)]
pub(super) enum Handle<'a> {
    Open(BorrowedFd<'a>),
    Named(BorrowedFd<'a>, &'a FileName),
}

/// There is no `getxattrat` before Linux 6.13, so the directory is reached through `/proc`.
fn path_through(dir: BorrowedFd<'_>, name: &FileName) -> PathBuf {
    PathBuf::from(format!("/proc/self/fd/{}", dir.as_raw_fd())).join(name.as_os_str())
}

impl Handle<'_> {
    pub(super) fn read_all(self) -> Result<Xattrs, Errno> {
        let list = |names: &mut [u8]| match self {
            Self::Open(fd) => rustix::fs::flistxattr(fd, names),
            Self::Named(dir, name) => rustix::fs::llistxattr(path_through(dir, name), names),
        };
        // Most files have none, and one byte of room is enough to find that out.
        if matches!(list(&mut [0]), Ok(0) | Err(Errno::NOTSUP)) {
            return Ok(Xattrs::new());
        }
        let mut names = vec![0; MAX_BYTES];
        let len = list(&mut names)?;
        let mut xattrs = Xattrs::new();
        for name in names[..len].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
            xattrs.extend(self.get(name)?.map(|value| (name.to_vec(), value)));
        }
        Ok(xattrs)
    }

    pub(super) fn get(self, xattr: &[u8]) -> Result<Option<Vec<u8>>, Errno> {
        let mut value = Vec::with_capacity(MAX_BYTES);
        let read = match self {
            Self::Open(fd) => rustix::fs::fgetxattr(fd, xattr, spare_capacity(&mut value)),
            Self::Named(dir, name) => {
                rustix::fs::lgetxattr(path_through(dir, name), xattr, spare_capacity(&mut value))
            }
        };
        match read {
            Err(Errno::NODATA) => Ok(None),
            read => read.map(|_| Some(value.to_vec())),
        }
    }

    pub(super) fn remove(self, xattr: &[u8]) -> Result<(), Errno> {
        match self {
            Self::Open(fd) => rustix::fs::fremovexattr(fd, xattr),
            Self::Named(dir, name) => rustix::fs::lremovexattr(path_through(dir, name), xattr),
        }
    }

    pub(super) fn set(self, xattr: &[u8], value: &[u8]) -> Result<(), Errno> {
        let flags = rustix::fs::XattrFlags::empty();
        match self {
            Self::Open(fd) => rustix::fs::fsetxattr(fd, xattr, value, flags),
            Self::Named(dir, name) => rustix::fs::lsetxattr(path_through(dir, name), xattr, value, flags),
        }
    }
}
