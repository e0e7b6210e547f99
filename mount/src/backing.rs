//! The large files that are open, and the local files that the kernel reads in their place.
//!
//! The kernel refuses to have one inode open both with and without passthrough, or with two backing
//! files (`fs/fuse/iomode.c`), so the first open decides for all that overlap it. Backing files are known
//! by plain numbers, which belong to the connection and so stay valid through a hand-over.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::os::fd::{AsRawFd, OwnedFd};

use fuser::INodeNo;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const FUSE_DEV_IOC_BACKING_CLOSE: u32 = libc::_IOW::<u32>(229, 2) as u32;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct LargeFile {
    opens: u64,
    backing: Option<u32>,
}

/// By inode number.
#[derive(Default)]
pub(crate) struct LargeFiles(pub(crate) Mutex<HashMap<u64, LargeFile>>);

impl LargeFiles {
    /// Counts an open. Only for the first is `register` asked for a backing file.
    pub(crate) fn open(&self, ino: INodeNo, register: impl FnOnce() -> Option<u32>) {
        self.0.lock().entry(ino.0).or_insert_with(|| LargeFile { opens: 0, backing: register() }).opens += 1;
    }

    pub(crate) fn backing(&self, ino: INodeNo) -> Option<u32> {
        self.0.lock().get(&ino.0)?.backing
    }

    pub(crate) fn release(&self, ino: INodeNo, device: Option<&OwnedFd>) {
        let mut files = self.0.lock();
        let Entry::Occupied(mut file) = files.entry(ino.0) else { return };
        file.get_mut().opens -= 1;
        if file.get().opens == 0
            && let (Some(backing), Some(device)) = (file.remove().backing, device)
        {
            // SAFETY: the kernel reads one `u32`.
            unsafe { libc::ioctl(device.as_raw_fd(), FUSE_DEV_IOC_BACKING_CLOSE as _, &raw const backing) };
        }
    }
}
