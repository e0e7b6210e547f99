//! The cache on this host's disk, which all mounts of one store share. Anyone may delete any of it.
//!
//! - `frames/` holds frames as the store has them. They are checked on every read.
//! - `objects/` holds files named by their digest. Large ones are not rehashed on each read, and are
//!   not synced, so after an unclean shutdown all move to `suspect/` until they are scrubbed.
//! - `pins/` lists the objects that mounts keep, and `sessions/` has each process's unfinished files.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::frame;
use super::ids::{Digest, PackId};
use crate::Result;
use crate::base::error::IoContext;
use crate::base::files::{ScratchDir, create_private_dir, entries_of, replace_file, spare_bytes, sync_dir};
use crate::base::patience;

const FRAMES: &str = "frames";
const OBJECTS: &str = "objects";
const SUSPECT: &str = "suspect";
/// An entry's mtime is its last use, to within this.
const TOUCH_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Cache {
    dir: PathBuf,
    limit: u64,
    session: ScratchDir,
    usage: Mutex<Usage>,
    /// The bytes of this process's unfinished files, which count against the limit too.
    unfinished: AtomicU64,
    added_objects: AtomicBool,
    pub(crate) hits: AtomicU64,
    pub(crate) misses: AtomicU64,
}

#[derive(Default)]
struct Usage {
    /// Unknown until the first scan.
    scanned: Option<u64>,
    added_since: u64,
}

/// What a scrub found.
#[derive(Debug, Default, serde::Serialize)]
pub(crate) struct Scrubbed {
    pub(crate) checked: u64,
    pub(crate) removed: u64,
}

fn disk_bytes(metadata: &fs::Metadata) -> u64 {
    metadata.blocks() * 512
}

fn files_in(dir: &Path) -> impl Iterator<Item = (PathBuf, fs::Metadata)> {
    let entries = [FRAMES, OBJECTS, SUSPECT].into_iter().flat_map(|kind| entries_of(&dir.join(kind)));
    entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?)))
}

fn digest_of_name(path: &Path) -> Option<Digest> {
    path.file_name()?.to_str()?.parse().ok()
}

fn matches_its_name(path: &Path) -> bool {
    let mut hasher = blake3::Hasher::new();
    File::open(path).and_then(|file| hasher.update_reader(file).map(drop)).is_ok()
        && digest_of_name(path) == Some(Digest(hasher.finalize().into()))
}

/// Renames into a directory that may have been deleted.
fn place(from: &Path, to: &Path) -> bool {
    fs::rename(from, to).is_ok()
        || (to.parent().is_some_and(|dir| create_private_dir(dir).is_ok()) && fs::rename(from, to).is_ok())
}

impl Cache {
    pub(super) fn open(dir: PathBuf, limit: u64) -> Result<Self> {
        let sessions = dir.join("sessions");
        let session = ScratchDir::create_after(&sessions, || {
            for entry in entries_of(&dir.join(OBJECTS)) {
                place(&entry.path(), &dir.join(SUSPECT).join(entry.file_name()));
            }
        })?;
        // The session must outlive a power loss, or the loss would pass for a clean shutdown.
        sync_dir(&sessions).at("sync", &sessions)?;
        let (usage, unfinished, added_objects, hits, misses) = Default::default();
        Ok(Self { dir, limit, session, usage, unfinished, added_objects, hits, misses })
    }

    /// Makes the objects that this process added survive a power loss.
    pub(crate) fn sync(&self) {
        let synced = || File::open(&self.dir).is_ok_and(|dir| rustix::fs::syncfs(dir).is_ok());
        if self.added_objects.swap(false, Relaxed) && !synced() {
            self.added_objects.store(true, Relaxed);
        }
    }

    /// Ends the session cleanly, so that the next one trusts what is here.
    pub(super) fn close(&self) {
        self.sync();
        if !self.added_objects.load(Relaxed) {
            self.session.remove();
        }
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    /// The bytes that the cache in `dir` takes on disk.
    pub(crate) fn measure(dir: &Path) -> u64 {
        files_in(dir).map(|(_, metadata)| disk_bytes(&metadata)).sum()
    }

    /// The bytes in use, as far as this process knows.
    pub(crate) fn used(&self) -> u64 {
        let usage = self.usage.lock();
        usage.scanned.unwrap_or(0) + usage.added_since + self.unfinished.load(Relaxed)
    }

    /// Checks every entry of the cache in `dir`, and removes those that fail.
    pub(crate) fn scrub(dir: &Path) -> Scrubbed {
        let mut scrubbed = Scrubbed::default();
        for (path, _) in files_in(dir) {
            let sound = if path.parent().is_some_and(|parent| parent.ends_with(FRAMES)) {
                fs::read(&path).is_ok_and(|bytes| frame::sound_len(&bytes) == Some(bytes.len()))
            } else {
                matches_its_name(&path)
            };
            scrubbed.checked += 1;
            scrubbed.removed += u64::from(!sound && fs::remove_file(&path).is_ok());
        }
        scrubbed
    }

    /// The work that a new session owes: keep to its limit, and scrub what a crash left.
    pub(crate) fn recover(&self) {
        self.make_room(0);
        for entry in entries_of(&self.dir.join(SUSPECT)) {
            self.clear_suspect(&entry.path());
        }
    }

    fn clear_suspect(&self, path: &Path) {
        match digest_of_name(path) {
            Some(digest) if matches_its_name(path) => {
                self.added_objects.store(true, Relaxed);
                place(path, &self.object_path(&digest));
            }
            _ => drop(fs::remove_file(path)),
        }
    }

    fn frame_path(&self, pack: PackId, offset: u32) -> PathBuf {
        self.dir.join(format!("{FRAMES}/{pack}-{offset}"))
    }

    fn object_path(&self, digest: &Digest) -> PathBuf {
        self.dir.join(format!("{OBJECTS}/{digest}"))
    }

    pub(super) fn frame(&self, pack: PackId, offset: u32) -> Option<Bytes> {
        let (mut file, len) = open_entry(&self.frame_path(pack, offset))?;
        let mut bytes = vec![0; usize::try_from(len).ok().filter(|len| *len <= frame::MAX_FRAME_BYTES)?];
        std::io::Read::read_exact(&mut file, &mut bytes).ok().map(|()| bytes.into())
    }

    /// Best effort, like every addition: a full disk makes reads slower and no less right.
    pub(super) fn add_frame(&self, pack: PackId, offset: u32, frame: &[u8]) {
        let _ = self.add(&self.frame_path(pack, offset), frame);
    }

    pub(super) fn remove_frame(&self, pack: PackId, offset: u32) {
        let _ = fs::remove_file(self.frame_path(pack, offset));
    }

    /// The file with this digest and its length. The caller checks the length, or the digest.
    pub(super) fn object(&self, digest: &Digest) -> Result<Option<(File, u64)>> {
        let path = self.object_path(digest);
        if let Some(found) = open_entry(&path) {
            return Ok(Some(found));
        }
        let suspect = self.dir.join(format!("{SUSPECT}/{digest}"));
        if !suspect.exists() {
            return Ok(None);
        }
        patience::may_wait()?;
        self.clear_suspect(&suspect);
        Ok(open_entry(&path))
    }

    pub(super) fn add_object(&self, digest: &Digest, bytes: &[u8]) -> Result<()> {
        self.added_objects.store(true, Relaxed);
        self.add(&self.object_path(digest), bytes)
    }

    pub(super) fn remove_object(&self, digest: &Digest) {
        let _ = fs::remove_file(self.object_path(digest));
    }

    /// Moves in a file that has this digest and that nothing will write again. Tells whether it did.
    pub(crate) fn take_file(&self, digest: &Digest, path: &Path) -> bool {
        self.added_objects.store(true, Relaxed);
        let Ok(file) = File::open(path) else { return false };
        let _ = file.set_modified(SystemTime::now());
        file.metadata().is_ok_and(|metadata| self.make_room(disk_bytes(&metadata)))
            && place(path, &self.object_path(digest))
    }

    fn add(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let mut file = self.new_file()?;
        let placed = self.make_room((bytes.len() as u64).next_multiple_of(4096))
            && std::io::Write::write_all(&mut file, bytes).is_ok()
            && place(file.path(), path);
        file.disable_cleanup(placed);
        if placed { Ok(()) } else { Err(self.full()) }
    }

    pub(super) fn full(&self) -> crate::Error {
        let limit = crate::base::units::format_size(self.limit);
        crate::Error::other(format!("the cache, which is limited to {limit}, has no room"))
            .hint("raise --cache-size, or free some space on its disk")
    }

    /// An empty file on the cache's disk, which is deleted unless the cache takes it.
    pub(super) fn new_file(&self) -> Result<NamedTempFile> {
        let dir = self.session.path();
        NamedTempFile::new_in(dir).or_else(|_| {
            create_private_dir(dir)?;
            NamedTempFile::new_in(dir).at("create a file in", dir)
        })
    }

    /// Counts bytes of an unfinished file, unless they do not fit.
    pub(super) fn reserve(&self, bytes: u64) -> bool {
        self.unfinished.fetch_add(bytes, Relaxed);
        self.make_room(0) || {
            self.release(bytes);
            false
        }
    }

    pub(super) fn release(&self, bytes: u64) {
        self.unfinished.fetch_sub(bytes, Relaxed);
    }

    pub(super) fn unfinished(&self) -> u64 {
        self.unfinished.load(Relaxed)
    }

    /// Keeps these objects from eviction, by any process, in place of what `owner` kept before.
    pub(crate) fn set_pinned(&self, owner: &str, objects: &HashSet<Digest>) -> Result<()> {
        let path = self.dir.join("pins").join(owner);
        if objects.is_empty() {
            let _ = fs::remove_file(path);
            return Ok(());
        }
        replace_file(&path, &objects.iter().flat_map(|digest| digest.0).collect::<Vec<_>>())
    }

    pub(crate) fn pinned_by(&self, owner: impl AsRef<Path>) -> HashSet<Digest> {
        fs::read(self.dir.join("pins").join(owner))
            .unwrap_or_default()
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(Digest)
            .collect()
    }

    fn pinned(&self) -> HashSet<Digest> {
        entries_of(&self.dir.join("pins")).flat_map(|entry| self.pinned_by(entry.file_name())).collect()
    }

    /// Gives up about `bytes` of the disk, and tells whether there was anything to give.
    pub(crate) fn shrink(&self, bytes: u64) -> bool {
        let (mut usage, before) = (self.usage.lock(), Self::measure(&self.dir));
        let after = self.evict_to(before.saturating_sub(bytes));
        *usage = Usage { scanned: Some(after), added_since: 0 };
        after < before
    }

    /// Evicts until `bytes` more fit, and counts them. Tells whether they fit.
    fn make_room(&self, bytes: u64) -> bool {
        let needed = bytes + self.unfinished.load(Relaxed);
        // A full disk is left to staging, which holds what exists nowhere else.
        if needed > self.limit || spare_bytes(&self.dir).is_some_and(|spare| spare <= bytes) {
            return false;
        }
        let mut usage = self.usage.lock();
        let fits = |usage: &Usage| {
            usage.scanned.is_some_and(|scanned| scanned + usage.added_since + needed <= self.limit)
        };
        // Other processes add to the cache too, so the count is renewed from time to time.
        if !fits(&usage) || usage.added_since > self.limit / 8 {
            *usage = Usage {
                scanned: Some(self.evict_to((self.limit - needed).saturating_sub(self.limit / 8))),
                added_since: 0,
            };
        }
        let fits = fits(&usage);
        usage.added_since += if fits { bytes } else { 0 };
        fits
    }

    /// Removes the least recently used entries down to `target` bytes, and returns what is left.
    fn evict_to(&self, target: u64) -> u64 {
        let mut files: Vec<_> = files_in(&self.dir)
            .map(|(path, metadata)| (metadata.modified().ok(), disk_bytes(&metadata), path))
            .collect();
        let mut used: u64 = files.iter().map(|(_, bytes, _)| bytes).sum();
        if used <= target {
            return used;
        }
        files.sort_unstable();
        let pinned = self.pinned();
        for (_, bytes, path) in files {
            if used > target && !digest_of_name(&path).is_some_and(|digest| pinned.contains(&digest)) {
                let _ = fs::remove_file(path);
                used -= bytes;
            }
        }
        used
    }
}

fn open_entry(path: &Path) -> Option<(File, u64)> {
    let file = File::open(path).ok()?;
    let metadata = file.metadata().ok()?;
    if metadata.modified().ok()?.elapsed().is_ok_and(|idle| idle > TOUCH_INTERVAL) {
        let _ = file.set_modified(SystemTime::now());
    }
    Some((file, metadata.len()))
}
