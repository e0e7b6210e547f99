//! Helpers for this host's files.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::error::{Error, IoContext, Result};
use super::id::Token;

/// Makes a directory, and those above it, for this user alone.
pub(crate) fn create_private_dir(path: &Path) -> Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).at("create the directory", path)
}

/// Does not wait for a writer if the path turns out to be a FIFO.
pub(crate) fn open_to_read(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

/// Replaces a file so that readers see all of it or none. It is not synced.
pub(crate) fn replace_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let dir = path.parent().unwrap_or(Path::new("."));
    create_private_dir(dir)?;
    let mut temporary = tempfile::NamedTempFile::new_in(dir).at("create a file in", dir)?;
    temporary.write_all(bytes).at("write", path)?;
    temporary.persist(path).at("write", path).map(drop)
}

/// Takes a lock that lasts as long as the returned file, or gives `None` if another holds it.
pub(crate) fn try_lock(path: &Path) -> Result<Option<File>> {
    let file = File::options().create(true).append(true).open(path).at("open", path)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(cause)) => Err(Error::io("lock", path, cause)),
    }
}

/// The entries of a directory of disposable files, where one that cannot be read counts as empty.
pub(crate) fn entries_of(dir: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten()
}

/// Makes the names in a directory survive a power loss.
pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

/// The bytes of `range`, or fewer where the file ends sooner.
pub(crate) fn read_range(file: &File, range: Range<u64>) -> io::Result<Vec<u8>> {
    let len = (range.end - range.start) as usize;
    let mut bytes = Vec::with_capacity(len);
    while bytes.len() < len {
        let offset = range.start + bytes.len() as u64;
        if rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), offset)? == 0 {
            break;
        }
    }
    bytes.truncate(len);
    Ok(bytes)
}

/// `None` unless all of `range` could be read.
pub(crate) fn read_exactly(file: &File, range: Range<u64>) -> Option<Bytes> {
    let len = range.end - range.start;
    read_range(file, range).ok().filter(|bytes| bytes.len() as u64 == len).map(Bytes::from)
}

/// The size of the disk that `dir` is on.
pub(crate) fn disk_bytes(dir: &Path) -> Option<u64> {
    rustix::fs::statvfs(dir).ok().map(|disk| disk.f_blocks * disk.f_frsize)
}

/// The bytes that are free on a disk beyond a reserve, which keeps the journal from ever finding it full.
pub(crate) fn spare_bytes(dir: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(dir).ok()?;
    let reserve = (disk.f_blocks * disk.f_frsize / 6).min(128 << 20);
    Some((disk.f_bavail * disk.f_frsize).saturating_sub(reserve))
}

/// Reads a file from its start without touching its holes, which would fill the page cache with zeros.
/// Before each read it asks `proceed`, with the length of the last one.
pub(crate) struct SparseReader<'a, F> {
    file: &'a File,
    offset: u64,
    /// Where the present run of data or of zeros ends, and whether it is zeros.
    run: (u64, bool),
    last_len: u64,
    proceed: F,
}

impl<'a, F: Fn(u64) -> Result<()>> SparseReader<'a, F> {
    pub(crate) fn new(file: &'a File, proceed: F) -> Self {
        Self { file, offset: 0, run: (0, false), last_len: 0, proceed }
    }

    /// Starts at `offset` instead. For a small file, `looking_for_holes` costs more than it saves.
    pub(crate) fn from(self, offset: u64, looking_for_holes: bool) -> Self {
        Self { offset, run: (if looking_for_holes { 0 } else { u64::MAX }, false), ..self }
    }

    fn next_run(&self) -> io::Result<(u64, bool)> {
        use rustix::fs::{SeekFrom, seek};
        let run = match seek(self.file, SeekFrom::Data(self.offset)) {
            Ok(data) if data > self.offset => (data, true),
            Ok(_) => (seek(self.file, SeekFrom::Hole(self.offset)).unwrap_or(0), false),
            Err(rustix::io::Errno::NXIO) => (self.file.metadata()?.len(), true),
            Err(_) => (0, false),
        };
        Ok(if run.0 > self.offset { run } else { (u64::MAX, false) })
    }
}

impl<F: Fn(u64) -> Result<()>> Read for SparseReader<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (self.proceed)(self.last_len).map_err(io::Error::other)?;
        if self.offset >= self.run.0 {
            self.run = self.next_run()?;
        }
        let len = (self.run.0 - self.offset).min(buffer.len() as u64) as usize;
        let len = if self.run.1 {
            buffer[..len].fill(0);
            len
        } else {
            self.file.read_at(&mut buffer[..len], self.offset)?
        };
        self.last_len = len as u64;
        self.offset += self.last_len;
        Ok(len)
    }
}

/// Fills an empty file, and leaves a hole for each write that is all zeros.
pub(crate) struct SparseWriter<'a> {
    file: &'a File,
    len: u64,
}

impl<'a> SparseWriter<'a> {
    pub(crate) fn new(file: &'a File) -> Self {
        Self { file, len: 0 }
    }
}

impl Write for SparseWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let end = self.len + bytes.len() as u64;
        if bytes.chunks(4096).all(|block| *block == [0; 4096][..block.len()]) {
            self.file.set_len(end)?;
        } else {
            self.file.write_all_at(bytes, self.len)?;
        }
        self.len = end;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A directory that belongs to one process. It is removed when dropped or, after a crash, by the
/// next process that makes one beside it.
pub(crate) struct ScratchDir {
    path: PathBuf,
    _lock: File,
}

impl ScratchDir {
    pub(crate) fn create(parent: &Path) -> Result<Self> {
        Self::create_after(parent, || ())
    }

    /// Calls `after_crash` first if a dead process left its directory here.
    pub(crate) fn create_after(parent: &Path, after_crash: impl FnOnce()) -> Result<Self> {
        create_private_dir(parent)?;
        // Held throughout, so that nobody takes a directory that is being made for an abandoned one.
        let turn = File::open(parent).at("open", parent)?;
        turn.lock().at("lock", parent)?;
        let is_abandoned = |path: &PathBuf| matches!(try_lock(&path.join("lock")), Ok(Some(_)));
        let abandoned: Vec<_> = entries_of(parent).map(|entry| entry.path()).filter(is_abandoned).collect();
        if !abandoned.is_empty() {
            after_crash();
        }
        for path in abandoned {
            let _ = fs::remove_dir_all(path);
        }
        let path = parent.join(Token::random().to_string());
        create_private_dir(&path)?;
        let lock = try_lock(&path.join("lock"))?.ok_or_else(|| Error::other("a new directory is locked"))?;
        Ok(Self { path, _lock: lock })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn remove(&self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

impl Drop for ScratchDir {
    fn drop(&mut self) {
        self.remove();
    }
}
