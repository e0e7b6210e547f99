//! A store in a directory, which may be on NFS.
//!
//! An object is written under `tmp/`, synced, and then linked or renamed into place. A
//! compare-and-swap holds a lock on the old file while it compares and renames.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File, Metadata, TryLockError};
use std::io::{self, ErrorKind as IoKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rustix::fs::{CWD, RenameFlags};

use super::backend::{Backend, Condition, Listed, Object, TEMPORARY_DIR, Version};
use super::format::FORMAT_KEY;
use super::pace::Pacing;
use super::reserve::Reserve;
use super::sharing::share_like;
use crate::base::files::{read_range, sync_dir};
use crate::base::id::Token;
use crate::base::units::now;
use crate::{Error, ErrorKind, Result};

const LOCK_WAIT: Duration = Duration::from_secs(20);
const MAX_STALE_HANDLES: usize = 20;
const MAX_LISTINGS: usize = 8;
const CLOCK_TICK: Duration = Duration::from_secs(1);

pub(super) struct LocalBackend {
    root: PathBuf,
    /// Whether the format file is known to belong here, so that its absence means an outage.
    established: bool,
    pacing: Pacing,
}

impl LocalBackend {
    pub(super) fn new(root: PathBuf, established: bool, pacing: &Pacing) -> Self {
        Self { root, established, pacing: pacing.clone() }
    }

    /// An unmounted or moved store looks like an empty directory, and must not be taken for one.
    fn check_present(&self) -> Result<()> {
        if !self.established {
            return Ok(());
        }
        let marker = self.root.join(FORMAT_KEY);
        fs::metadata(&marker).map(drop).map_err(|cause| failure("find", &marker, cause))
    }

    fn found<T>(&self, verb: &str, path: &Path, work: impl FnMut() -> io::Result<T>) -> Result<Option<T>> {
        match despite_stale_handles(work) {
            Ok(value) => Ok(Some(value)),
            Err(cause) if matches!(cause.kind(), IoKind::NotFound | IoKind::NotADirectory) => {
                self.check_present().map(|()| None)
            }
            Err(cause) => Err(failure(verb, path, cause)),
        }
    }

    fn write_object(&self, path: &Path, parts: &[Bytes], condition: Condition<'_>) -> io::Result<bool> {
        let (root, dir) = (self.root.metadata()?, path.parent().unwrap_or(&self.root));
        self.make_dirs(&root, &self.root.join(TEMPORARY_DIR))?;
        self.make_dirs(&root, dir)?;
        let temporary = tempfile::TempPath::try_from_path(self.temporary_path())?;
        let mut file = File::create_new(&temporary)?;
        share_like(&root, &file)?;
        for part in parts {
            std::thread::sleep(self.pacing.upload.pause_for(part.len()));
            file.write_all(part)?;
        }
        file.sync_all()?;
        let placed = match condition {
            Condition::Always => fs::rename(&temporary, path).map(|()| true)?,
            // Unlike RENAME_NOREPLACE, a link is atomic on NFS too.
            Condition::Absent => match fs::hard_link(&temporary, path) {
                Err(cause) if cause.kind() == IoKind::AlreadyExists => false,
                linked => linked.map(|()| true)?,
            },
            Condition::Unchanged(expected) => despite_stale_handles(|| swap(&temporary, path, expected))?,
        };
        // Also when refused: the caller will act on the winner's write, which may not be synced yet.
        despite_stale_handles(|| sync_dir(dir))?;
        Ok(placed)
    }

    fn temporary_path(&self) -> PathBuf {
        self.root.join(TEMPORARY_DIR).join(Token::random().to_string())
    }

    /// A directory gets its name only once it has its rights, so that no crash can lock other users out of it.
    fn make_dirs(&self, root: &Metadata, dir: &Path) -> io::Result<()> {
        if dir == self.root || dir.is_dir() {
            return Ok(());
        }
        let parent = dir.parent().unwrap_or(&self.root);
        self.make_dirs(root, parent)?;
        let is_for_drafts = dir == self.root.join(TEMPORARY_DIR);
        let draft = if is_for_drafts {
            self.root.join(format!(".{}", Token::random()))
        } else {
            self.temporary_path()
        };
        fs::create_dir(&draft)?;
        let opened =
            File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(&draft);
        if let Err(cause) =
            opened.and_then(|made| share_like(root, &made)).and_then(|()| rename_new(&draft, dir))
        {
            let _ = fs::remove_dir(&draft);
            if !dir.is_dir() {
                return Err(cause);
            }
        }
        sync_dir(parent)
    }

    fn list_into(&self, dir: &str, listed: &mut Vec<Listed>) -> Result<()> {
        for name in self.children(dir)? {
            let key = format!("{dir}/{name}");
            let path = self.root.join(&key);
            let Some(metadata) = self.found("list", &path, || fs::metadata(&path))? else { continue };
            if metadata.is_dir() {
                self.list_into(&key, listed)?;
            } else {
                let modified = metadata.modified().map_err(|cause| failure("list", &path, cause))?.into();
                listed.push(Listed { key, size: metadata.len(), modified, tag: tag_of(&metadata) });
            }
        }
        Ok(())
    }
}

/// Where there is no `RENAME_NOREPLACE`, as on NFS, it may replace an empty directory, which does no harm.
fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        Err(rustix::io::Errno::INVAL) => fs::rename(from, to),
        renamed => Ok(renamed?),
    }
}

/// On NFS, a file that another host has replaced since it was opened is gone. Its name leads to the new one.
fn despite_stale_handles<T>(mut open_and_use: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 1..MAX_STALE_HANDLES {
        match open_and_use() {
            Err(cause) if cause.kind() == IoKind::StaleNetworkFileHandle => {}
            result => return result,
        }
    }
    open_and_use()
}

/// Locks the file that `path` names, which nobody then replaces or deletes. `None` if there is none.
fn lock(path: &Path) -> io::Result<Option<File>> {
    let started = Instant::now();
    let try_once = || {
        let file = match File::options().read(true).write(true).open(path) {
            // NFS locks only what is open for writing. Elsewhere, another user's record can still be replaced.
            Err(cause) if cause.kind() == IoKind::PermissionDenied => File::open(path)?,
            opened => opened?,
        };
        match file.try_lock() {
            Err(TryLockError::Error(cause)) => Err(cause),
            Err(TryLockError::WouldBlock) => Ok(None),
            // The name is opened again, because NFS revalidates on open but may answer a stat from its cache.
            Ok(()) => Ok((File::open(path)?.metadata()?.ino() == file.metadata()?.ino()).then_some(file)),
        }
    };
    while started.elapsed() < LOCK_WAIT {
        match try_once() {
            Err(cause) if cause.kind() == IoKind::NotFound => return Ok(None),
            Ok(None) => std::thread::sleep(Duration::from_millis(1)),
            locked => return locked,
        }
    }
    Err(io::Error::other("a stalled process has it locked"))
}

fn swap(temporary: &Path, path: &Path, expected: &Version) -> io::Result<bool> {
    let Some(mut old) = lock(path)? else { return Ok(false) };
    let mut bytes = Vec::new();
    old.read_to_end(&mut bytes)?;
    if version_of(&[bytes]) != *expected {
        return Ok(false);
    }
    fs::rename(temporary, path).map(|()| true)
}

/// Under the lock, or a swap that has compared already would bring the record back.
fn remove(path: &Path) -> io::Result<()> {
    let _locked = lock(path)?.ok_or(IoKind::NotFound)?;
    fs::remove_file(path)
}

/// Where a rename moves an entry, as on Btrfs, a listing can miss a record that is being swapped. So a
/// directory that is changing is read several times.
fn names_in(dir: &Path) -> io::Result<BTreeSet<OsString>> {
    let mut names = BTreeSet::new();
    for round in 0..MAX_LISTINGS {
        let before = fs::metadata(dir)?.modified()?;
        for entry in fs::read_dir(dir)? {
            names.insert(entry?.file_name());
        }
        // Two changes within one tick of the file system's clock leave the same time.
        let settled = round > 0 || before.elapsed().is_ok_and(|age| age > CLOCK_TICK);
        if settled && fs::metadata(dir)?.modified()? == before {
            break;
        }
    }
    Ok(names)
}

/// A new version is a new file. Its inode may be an old one's, so the time must have moved on to tell them apart.
fn tag_of(file: &Metadata) -> Option<String> {
    let is_settled = now().timestamp() - file.ctime() > 2 * CLOCK_TICK.as_secs() as i64;
    is_settled
        .then(|| format!("{:x}-{:x}-{:x}.{:x}", file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

/// A record's bytes never repeat, because they hold a generation, so their hash is a sound version.
fn version_of(parts: &[impl AsRef<[u8]>]) -> Version {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(part.as_ref());
    }
    Version { tag: Some(hasher.finalize().to_string()), generation: None }
}

fn failure(verb: &str, path: &Path, cause: io::Error) -> Error {
    let (kind, hint) = match cause.kind() {
        IoKind::PermissionDenied | IoKind::ReadOnlyFilesystem => {
            (ErrorKind::Denied, "run as a user who has that right in the store's directory")
        }
        IoKind::StorageFull | IoKind::QuotaExceeded => (
            ErrorKind::Other,
            "free some space on the store's disk, or delete what is not needed and run `facetfs gc`",
        ),
        _ => (ErrorKind::Unreachable, "check that the store's directory is there, then try again"),
    };
    Error::io(verb, path, cause).with_kind(kind).hint(hint)
}

impl Backend for LocalBackend {
    fn get(&self, key: &str) -> Result<Option<Object>> {
        let path = self.root.join(key);
        let bytes = self.found("read", &path, || fs::read(&path))?;
        Ok(bytes.map(|bytes| Object { version: version_of(&[&bytes]), bytes }))
    }

    fn get_range(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let path = self.root.join(key);
        let read = || {
            File::open(&path).and_then(|file| {
                let end = range.end.min(file.metadata()?.len()).max(range.start);
                read_range(&file, range.start..end).map(Bytes::from)
            })
        };
        let bytes = self.found("read", &path, read)?;
        std::thread::sleep(self.pacing.download.pause_for(bytes.as_ref().map_or(0, Bytes::len)));
        Ok(bytes)
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        let path = self.root.join(key);
        self.found("read", &path, || File::open(&path).and_then(|file| Ok(file.metadata()?.len())))
    }

    fn put(&self, key: &str, parts: &[Bytes], condition: Condition<'_>) -> Result<Option<Version>> {
        self.check_present()?;
        let path = self.root.join(key);
        let (reserve, write) = (Reserve::of(&self.root), || self.write_object(&path, parts, condition));
        let placed = match condition {
            Condition::Always => reserve.keep().and_then(|()| write()),
            _ => reserve.draw_on(parts.iter().map(Bytes::len).sum(), write),
        };
        let placed = placed.map_err(|cause| failure("write", &path, cause))?;
        Ok(placed.then(|| match condition {
            Condition::Always => Version::default(),
            _ => version_of(parts),
        }))
    }

    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        let mut listed = Vec::new();
        self.list_into(dir, &mut listed)?;
        listed.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(listed)
    }

    fn children(&self, dir: &str) -> Result<Vec<String>> {
        let path = self.root.join(dir);
        let names = self.found("list", &path, || names_in(&path))?.into_iter().flatten();
        // No key has a dot file or other bytes in it: those are NFS's or an editor's.
        Ok(names.filter_map(|name| name.into_string().ok()).filter(|name| !name.starts_with('.')).collect())
    }

    fn delete(&self, key: &str) -> Result<()> {
        let path = self.root.join(key);
        let removed = || remove(&path).and_then(|()| sync_dir(path.parent().unwrap_or(&self.root)));
        self.found("delete", &path, removed).map(drop)
    }

    fn room(&self) -> Option<u64> {
        rustix::fs::statvfs(&self.root).ok().map(|disk| disk.f_bavail * disk.f_frsize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delete_waits_for_a_swap_that_has_compared() {
        let dir = tempfile::tempdir().unwrap();
        let (record, next) = (dir.path().join("record"), dir.path().join("next"));
        [&record, &next].iter().for_each(|path| fs::write(path, "").unwrap());
        let pacing = crate::storage::settings::Settings::default().pacing();
        let swapping = lock(&record).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| LocalBackend::new(dir.path().into(), false, &pacing).delete("record").unwrap());
            std::thread::sleep(Duration::from_millis(100));
            fs::rename(&next, &record).unwrap();
            drop(swapping);
        });
        assert!(!record.exists());
    }
}
