//! Notices that a cache file has changed, without reading it.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW};

use crate::base::id::derive_bytes;

/// An entry's last use is known to within this.
const TOUCH_INTERVAL: Duration = Duration::from_secs(60);
/// More than a tick of any file system's clock.
const BACKDATING: Duration = Duration::from_secs(2);

pub(in crate::storage::cas) fn is_due_for_touch(metadata: &Metadata) -> bool {
    metadata.modified().is_ok_and(|used| used.elapsed().is_ok_and(|idle| idle > TOUCH_INTERVAL))
}

/// A file's inode, size, mtime and ctime. No call can put a ctime back.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::storage::cas) struct Stamp([u8; 16]);

impl Stamp {
    pub(in crate::storage::cas) fn of(metadata: &Metadata) -> Self {
        let times = [metadata.mtime(), metadata.mtime_nsec(), metadata.ctime(), metadata.ctime_nsec()];
        let (identity, times) =
            ([metadata.ino(), metadata.len()].map(u64::to_le_bytes), times.map(i64::to_le_bytes));
        Self(derive_bytes(&[identity.as_flattened(), times.as_flattened()]))
    }

    /// Backdates the mtime first, so that a write within the same tick of the clock shows too.
    pub(in crate::storage::cas) fn renew(file: &File) -> io::Result<Self> {
        file.set_modified(SystemTime::now() - BACKDATING)?;
        Ok(Self::of(&file.metadata()?))
    }

    pub(in crate::storage::cas) fn still_fits(self, file: &File) -> bool {
        file.metadata().is_ok_and(|metadata| Self::of(&metadata) == self)
    }

    /// Keeps it as the target of a link, which is written atomically and takes no block.
    pub(super) fn save(self, path: &Path) -> io::Result<()> {
        let _ = fs::remove_file(path);
        std::os::unix::fs::symlink(hex::encode(self.0), path)
    }

    /// If so, the link's own mtime notes the use. Touching the file would void the stamp.
    pub(super) fn is_saved_at(self, path: &Path) -> bool {
        let saved = fs::read_link(path).is_ok_and(|target| target.as_os_str() == &*hex::encode(self.0));
        if saved && fs::symlink_metadata(path).is_ok_and(|link| is_due_for_touch(&link)) {
            let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
            let times = Timestamps { last_access: now, last_modification: now };
            let _ = rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW);
        }
        saved
    }
}
