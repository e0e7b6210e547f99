//! Where each inode was found, kept on disk so that a file handle outlives the kernel's inode.
//!
//! The kernel makes handles without telling us, so every inode is noted. That costs an append to a buffer.
//! The files are indexed only when a handle comes back, which happens only on a mount that is exported.
//! A note is a hint: whoever follows one checks what it leads to, so a torn or lost one does no harm.
//!
//! Lock order: the files, then the pending notes or the inodes.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fuser::INodeNo;
use parking_lot::Mutex;

/// About a million notes. Then the file takes the place of the one before it.
const MAX_FILE_BYTES: u64 = 64 << 20;
/// A note is two numbers in hex, a name and a zero byte.
const NUMBER_BYTES: usize = 16;
const MAX_NOTE_BYTES: usize = 2 * NUMBER_BYTES + 256;

/// The directory that an inode was found in, and its name there.
pub(crate) type Place = (INodeNo, Vec<u8>);

pub(crate) struct Trail {
    path: PathBuf,
    max_file_bytes: u64,
    pending: Mutex<Vec<u8>>,
    files: Mutex<Files>,
}

#[derive(Default)]
struct Files {
    newer: Index,
    older: Index,
    /// What the newer file began with, which does not count against its size.
    carried_bytes: u64,
}

/// Where in one file each inode's last note is.
#[derive(Default)]
struct Index {
    offsets: HashMap<INodeNo, u64>,
    indexed_bytes: u64,
}

fn notes_in(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split_inclusive(|byte| *byte == 0)
}

fn number_at(note: &[u8], start: usize) -> Option<INodeNo> {
    let digits = str::from_utf8(note.get(start..start + NUMBER_BYTES)?).ok()?;
    u64::from_str_radix(digits, 16).ok().map(INodeNo)
}

impl Index {
    fn find(&mut self, path: &Path, ino: INodeNo) -> io::Result<Option<Place>> {
        let file = match File::open(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        self.catch_up(&file)?;
        let Some(offset) = self.offsets.get(&ino) else { return Ok(None) };
        let mut bytes = [0; MAX_NOTE_BYTES];
        let len = file.read_at(&mut bytes, *offset)?;
        let note = notes_in(&bytes[..len]).next().unwrap_or_default();
        let name = note.get(2 * NUMBER_BYTES..).and_then(|rest| rest.strip_suffix(&[0]));
        Ok(number_at(note, NUMBER_BYTES).zip(name.map(<[u8]>::to_vec)))
    }

    fn catch_up(&mut self, file: &File) -> io::Result<()> {
        let len = file.metadata()?.len();
        if len < self.indexed_bytes {
            *self = Self::default();
        }
        let mut bytes = vec![0; (len - self.indexed_bytes) as usize];
        file.read_exact_at(&mut bytes, self.indexed_bytes)?;
        for note in notes_in(&bytes) {
            self.offsets.extend(number_at(note, 0).map(|ino| (ino, self.indexed_bytes)));
            self.indexed_bytes += note.len() as u64;
        }
        Ok(())
    }
}

impl Trail {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, max_file_bytes: MAX_FILE_BYTES, pending: Mutex::default(), files: Mutex::default() }
    }

    fn older_path(&self) -> PathBuf {
        self.path.with_extension("old")
    }

    pub(crate) fn note(&self, ino: INodeNo, dir: INodeNo, name: &[u8]) {
        let mut pending = self.pending.lock();
        let _ = write!(pending, "{:016x}{:016x}", ino.0, dir.0);
        pending.extend_from_slice(name);
        pending.push(0);
    }

    pub(crate) fn find(&self, ino: INodeNo) -> io::Result<Option<Place>> {
        let mut files = self.files.lock();
        // On a full disk, the earlier notes are still good.
        let _ = self.append_pending();
        match files.newer.find(&self.path, ino)? {
            None => files.older.find(&self.older_path(), ino),
            found => Ok(found),
        }
    }

    /// Writes the notes out. If that fills the file, the next begins with those of the inodes that are
    /// `held`, so that each file has the whole path of every inode in it.
    pub(crate) fn flush(&self, held: impl FnOnce() -> HashSet<INodeNo>) -> io::Result<()> {
        let mut files = self.files.lock();
        if !self.append_pending()? || self.path.metadata()?.len() < self.max_file_bytes + files.carried_bytes
        {
            return Ok(());
        }
        let (full, mut held) = (fs::read(&self.path)?, held());
        let is_held = |note: &&[u8]| number_at(note, 0).is_some_and(|ino| held.remove(&ino));
        let carried = notes_in(&full).filter(is_held).collect::<Vec<_>>().concat();
        fs::rename(&self.path, self.older_path())?;
        files.older = std::mem::take(&mut files.newer);
        files.carried_bytes = carried.len() as u64;
        fs::write(&self.path, carried)
    }

    /// Tells whether there were any. Call it with the files locked.
    fn append_pending(&self) -> io::Result<bool> {
        let pending = std::mem::take(&mut *self.pending.lock());
        if pending.is_empty() {
            return Ok(false);
        }
        let mut file = File::options().create(true).append(true).open(&self.path)?;
        // This ends a note that was torn.
        file.write_all(&[0])?;
        file.write_all(&pending).map(|()| true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_are_bounded_and_keep_what_is_held_or_recent() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("handles");
        fs::write(&path, "00000torn").unwrap();
        let open = || Trail { max_file_bytes: 1000, ..Trail::new(path.clone()) };
        let (trail, held) = (open(), INodeNo(2));
        trail.note(held, INodeNo::ROOT, b"held");
        for number in 3..500 {
            trail.note(INodeNo(number), held, &[b'n'; 255][..number as usize % 256]);
            trail.flush(|| HashSet::from([held])).unwrap();
            assert_eq!(trail.find(INodeNo(number)).unwrap().unwrap().1.len(), number as usize % 256);
        }
        for trail in [trail, open()] {
            assert_eq!(trail.find(held).unwrap(), Some((INodeNo::ROOT, b"held".to_vec())));
            assert_eq!(trail.find(INodeNo(497)).unwrap().unwrap().0, held);
            assert_eq!(trail.find(INodeNo(3)).unwrap(), None);
        }
        assert!(dir.path().read_dir().unwrap().all(|file| file.unwrap().metadata().unwrap().len() < 1400));
    }
}
