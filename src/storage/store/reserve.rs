//! Disk space that a directory store sets aside, so that deletes and `gc` can write their records when
//! the disk is full. Only records may draw on it.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::FallocateFlags;

use super::sharing::share_like;

const FILE: &str = ".reserve";
const BYTES: u64 = 2 << 20;
const LEAST_BYTES: u64 = 16 << 10;
const TURN_WAIT: Duration = Duration::from_secs(20);

pub(super) struct Reserve<'a> {
    root: &'a Path,
}

fn is_full(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

impl<'a> Reserve<'a> {
    pub(super) fn of(root: &'a Path) -> Self {
        Self { root }
    }

    /// Makes the reserve whole. It fails only for want of space.
    pub(super) fn keep(&self) -> io::Result<()> {
        if self.held_bytes() >= BYTES {
            return Ok(());
        }
        let filled = self.take_turn().and_then(|file| fill(&file, BYTES));
        filled.or_else(|cause| if is_full(&cause) { Err(cause) } else { Ok(()) })
    }

    /// Runs the `write` of a record of `len` bytes, and again with the reserve's space if the disk is full.
    pub(super) fn draw_on<T>(&self, len: usize, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        // The record's next version must fit beside this one.
        let (wanted, mut written) = (BYTES.max(2 * len as u64), write());
        let found_full = written.as_ref().is_err_and(is_full);
        if !found_full && (wanted == BYTES || self.held_bytes() >= wanted) {
            return written;
        }
        let Ok(file) = self.take_turn() else { return written };
        if found_full && release(&file).is_ok() {
            written = write();
        }
        // Whatever filled the disk must not get the rest.
        let smaller = |size: &u64| Some(size / 2).filter(|size| *size >= LEAST_BYTES);
        std::iter::successors(Some(wanted), smaller).any(|size| fill(&file, size).is_ok());
        written
    }

    fn held_bytes(&self) -> u64 {
        self.root.join(FILE).symlink_metadata().map_or(0, |file| file.len().max(file.blocks() * 512))
    }

    /// Locks the reserve, or one writer would fill it while another is about to use its space. A holder
    /// that has stalled is passed over.
    fn take_turn(&self) -> io::Result<File> {
        let (file, started) = (self.open()?, Instant::now());
        while matches!(file.try_lock(), Err(TryLockError::WouldBlock)) && started.elapsed() < TURN_WAIT {
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(file)
    }

    fn open(&self) -> io::Result<File> {
        let mut options = File::options();
        options.write(true).create(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let file = options.open(self.root.join(FILE))?;
        if file.metadata()?.nlink() > 1 {
            // A copy made with `cp -l` shares it with another store.
            std::fs::remove_file(self.root.join(FILE))?;
            return self.open();
        }
        share_like(&self.root.metadata()?, &file).map(|()| file)
    }
}

fn release(file: &File) -> io::Result<()> {
    // Some file systems free what lies past the end only when the size shrinks.
    let _ = file.set_len(1);
    file.set_len(0).and_then(|()| file.sync_all())
}

/// The file stays empty where it can, so that a copy of the store does not carry it along.
fn fill(file: &File, bytes: u64) -> io::Result<()> {
    match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, bytes) {
        Err(rustix::io::Errno::OPNOTSUPP) => {
            file.write_all_at(&vec![0xff; bytes as usize], 0).and_then(|()| file.sync_all())
        }
        allocated => Ok(allocated?),
    }
}
