//! A shared mapping of a file, whose dirty pages stay with the kernel until it is synced or dropped.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub struct Mapping {
    start: *mut libc::c_void,
    len: usize,
}

impl Mapping {
    /// Maps all of a file. It keeps no descriptor and is not inherited, or each program that any test
    /// starts would write the pages back.
    pub fn of(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        let (len, access) = (file.metadata()?.len() as usize, libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: the kernel chooses the address, so no memory in use is replaced or advised on.
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED, file.as_raw_fd(), 0);
            if start == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            libc::madvise(start, len, libc::MADV_DONTFORK);
            Ok(Self { start, len })
        }
    }

    /// The kernel does the copying, so a page that cannot be read is `EFAULT`, and not a `SIGBUS` that
    /// ends every test.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let source = tempfile::tempfile()?;
        source.write_all_at(bytes, 0)?;
        // SAFETY: this is the whole mapping, which lasts as long as `self`.
        let pages = unsafe { std::slice::from_raw_parts_mut(self.start.cast::<u8>(), self.len) };
        source.read_exact_at(&mut pages[offset as usize..][..bytes.len()], 0)
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: this is the whole mapping, which lasts as long as `self`.
        match unsafe { libc::msync(self.start, self.len, libc::MS_SYNC) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing borrows from the mapping any more.
        unsafe { libc::munmap(self.start, self.len) };
    }
}
