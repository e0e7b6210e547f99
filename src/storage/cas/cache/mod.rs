//! The cache on this host's disk, which all mounts of one store share. Anyone may delete or alter any of it.
//!
//! Frames and small objects are checked against their digests on every read. A large object is trusted
//! while it matches its [`Stamp`], and is hashed again when it does not. Objects are not synced, so an
//! unclean shutdown voids every stamp.
//!
//! Lock order: a partial file's state, the turn to stamp, the shared count of bytes.

mod layout;
mod room;
mod stamp;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use tempfile::NamedTempFile;

pub(super) use room::Grant;
pub(super) use stamp::{Stamp, is_due_for_touch};

use super::frame;
use super::ids::{Digest, PackId};
use crate::base::error::IoContext;
use crate::base::files::{ScratchDir, create_private_dir, entries_of, replace_file, sync_dir};
use crate::base::patience::{Wait, may_wait};
use crate::base::units::format_size;
use crate::{Error, Result};
use layout::{FRAMES, OBJECTS, PINS, SESSIONS, STAMPS};
use room::Room;

pub(super) const BLOCK_BYTES: u64 = 4096;

pub(crate) struct Cache {
    dir: PathBuf,
    room: Room,
    session: ScratchDir,
    /// Whoever stamps an object holds one of these, so that many readers cause one hashing.
    stamping: [Mutex<()>; 16],
    added_objects: AtomicBool,
    pub(crate) hits: AtomicU64,
    pub(crate) misses: AtomicU64,
}

/// What a scrub found.
#[derive(Debug, Default, serde::Serialize)]
pub(crate) struct Scrubbed {
    pub(crate) checked: u64,
    pub(crate) removed: u64,
}

fn has_digest(file: &File, digest: &Digest) -> bool {
    blake3::Hasher::new().update_reader(file).is_ok_and(|hasher| Digest(hasher.finalize().into()) == *digest)
}

/// Makes `path`, in a directory that may have been deleted.
fn make_at(path: &Path, make: impl Fn(&Path) -> std::io::Result<()>) -> bool {
    make(path).is_ok()
        || (path.parent().is_some_and(|dir| create_private_dir(dir).is_ok()) && make(path).is_ok())
}

/// The bytes of a file that its reader checks, unless it has more than `limit`.
fn read_entry(path: &Path, limit: usize) -> Option<Bytes> {
    let mut file = File::open(path).ok()?;
    let metadata = file.metadata().ok()?;
    if is_due_for_touch(&metadata) {
        let _ = file.set_modified(SystemTime::now());
    }
    let mut bytes = vec![0; usize::try_from(metadata.len()).ok().filter(|len| *len <= limit)?];
    file.read_exact(&mut bytes).ok().map(|()| bytes.into())
}

impl Cache {
    pub(super) fn open(dir: PathBuf, limit: u64) -> Result<Self> {
        let sessions = dir.join(SESSIONS);
        let session = ScratchDir::create_after(&sessions, || drop(fs::remove_dir_all(dir.join(STAMPS))))?;
        // The session must outlive a power loss, or the loss would pass for a clean shutdown.
        sync_dir(&sessions).at("sync", &sessions)?;
        // The first release sets objects aside after a crash. With no stamp, they are hashed before use.
        for suspect in entries_of(&dir.join("suspect")) {
            make_at(&dir.join(OBJECTS).join(suspect.file_name()), |to| fs::rename(suspect.path(), to));
        }
        let (stamping, added_objects, hits, misses) = Default::default();
        Ok(Self { room: Room::new(dir.clone(), limit), dir, session, stamping, added_objects, hits, misses })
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
        self.room.limit
    }

    /// The bytes that the cache in `dir` takes on disk.
    pub(crate) fn measure(dir: &Path) -> u64 {
        layout::entries(dir).iter().map(|entry| entry.bytes).sum()
    }

    /// The bytes in use, as they were last counted.
    pub(crate) fn used(&self) -> u64 {
        self.room.used()
    }

    /// Checks every frame and object of the cache in `dir`, and removes those that fail.
    pub(crate) fn scrub(dir: &Path) -> Scrubbed {
        let mut scrubbed = Scrubbed::default();
        for entry in layout::entries(dir) {
            let sound = match entry.digest {
                _ if entry.is_in(FRAMES) => {
                    fs::read(&entry.path).is_ok_and(|bytes| frame::sound_len(&bytes) == Some(bytes.len()))
                }
                _ if !entry.is_in(OBJECTS) => continue,
                Some(digest) => File::open(&entry.path).is_ok_and(|file| has_digest(&file, &digest)),
                None => false,
            };
            scrubbed.checked += 1;
            scrubbed.removed += u64::from(!sound && entry.remove(dir));
        }
        scrubbed
    }

    /// The work that a new session owes: keep to its limit, and drop the stamps of objects that are gone.
    pub(crate) fn tidy(&self) {
        self.room.recount();
        for stamp in entries_of(&self.dir.join(STAMPS)) {
            if !self.dir.join(OBJECTS).join(stamp.file_name()).exists() {
                let _ = fs::remove_file(stamp.path());
            }
        }
    }

    fn frame_path(&self, pack: PackId, offset: u32) -> PathBuf {
        self.dir.join(format!("{FRAMES}/{pack}-{offset}"))
    }

    fn object_path(&self, digest: &Digest) -> PathBuf {
        self.dir.join(format!("{OBJECTS}/{digest}"))
    }

    pub(super) fn frame(&self, pack: PackId, offset: u32) -> Option<Bytes> {
        read_entry(&self.frame_path(pack, offset), frame::MAX_FRAME_BYTES)
    }

    /// Best effort, like every addition: a full disk makes reads slower and no less right.
    pub(super) fn add_frame(&self, pack: PackId, offset: u32, frame: &[u8]) {
        let _ = self.add(&self.frame_path(pack, offset), frame);
    }

    pub(super) fn remove_frame(&self, pack: PackId, offset: u32) {
        let _ = fs::remove_file(self.frame_path(pack, offset));
    }

    /// An object of at most one chunk, checked.
    pub(super) fn small_object(&self, digest: &Digest) -> Option<Bytes> {
        let bytes = read_entry(&self.object_path(digest), frame::MAX_FRAME_BYTES)?;
        if Digest::of(&bytes) != *digest {
            self.discard_altered(digest);
            return None;
        }
        Some(bytes)
    }

    /// The file with this digest. What is read from it is right for as long as the stamp fits.
    pub(super) fn large_object(&self, digest: &Digest) -> Result<Option<(File, Stamp)>> {
        let Ok(file) = File::open(self.object_path(digest)) else { return Ok(None) };
        let stamp_path = layout::stamp_path(&self.dir, digest);
        let saved_stamp = || {
            let stamp = file.metadata().ok().map(|metadata| Stamp::of(&metadata));
            stamp.filter(|stamp| stamp.is_saved_at(&stamp_path))
        };
        if let Some(stamp) = saved_stamp() {
            return Ok(Some((file, stamp)));
        }
        may_wait(Wait::Chore)?;
        let _turn = self.turn_to_stamp(digest);
        if let Some(stamp) = saved_stamp() {
            return Ok(Some((file, stamp)));
        }
        let Some(stamp) = Stamp::renew(&file).ok().filter(|_| has_digest(&file, digest)) else {
            self.discard_altered(digest);
            return Ok(None);
        };
        self.save_stamp(digest, stamp);
        Ok(Some((file, stamp)))
    }

    fn turn_to_stamp(&self, digest: &Digest) -> MutexGuard<'_, ()> {
        self.stamping[usize::from(digest.0[0]) % self.stamping.len()].lock()
    }

    fn save_stamp(&self, digest: &Digest, stamp: Stamp) {
        self.added_objects.store(true, Relaxed);
        make_at(&layout::stamp_path(&self.dir, digest), |path| stamp.save(path));
    }

    fn discard_altered(&self, digest: &Digest) {
        if fs::remove_file(self.object_path(digest)).is_ok() {
            tracing::warn!("the cached copy of {digest} was altered, and will be fetched again");
        }
    }

    pub(super) fn add_small_object(&self, digest: &Digest, bytes: &[u8]) -> Result<()> {
        self.added_objects.store(true, Relaxed);
        self.add(&self.object_path(digest), bytes)
    }

    /// Moves in a file that has this digest and that nothing will write again. Tells whether it did.
    pub(crate) fn take_file(&self, digest: &Digest, path: &Path) -> bool {
        let Ok(metadata) = path.metadata() else { return false };
        self.grant(metadata.blocks() * 512, path).is_some_and(|_grant| self.make_object(digest, path))
    }

    /// Like [`Self::take_file`], for a file whose room was granted already.
    pub(super) fn make_object(&self, digest: &Digest, path: &Path) -> bool {
        let Ok(file) = File::open(path) else { return false };
        let _turn = self.turn_to_stamp(digest);
        let moved = make_at(&self.object_path(digest), |to| fs::rename(path, to));
        if moved && let Ok(stamp) = Stamp::renew(&file) {
            self.save_stamp(digest, stamp);
        }
        moved
    }

    fn add(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let _grant = self
            .grant((bytes.len() as u64).next_multiple_of(BLOCK_BYTES), path)
            .ok_or_else(|| self.full())?;
        let mut file = self.new_file("new")?;
        let placed = file.write_all(bytes).is_ok() && make_at(path, |to| fs::rename(file.path(), to));
        file.disable_cleanup(placed);
        if placed { Ok(()) } else { Err(self.full()) }
    }

    pub(super) fn full(&self) -> Error {
        Error::other(format!("the cache, which is limited to {}, has no room", format_size(self.limit())))
            .hint("raise --cache-size, or free some space on its disk")
    }

    /// An empty file for parts of the one with this digest. It is evicted like any other.
    pub(super) fn new_partial_file(&self, digest: &Digest) -> Result<NamedTempFile> {
        self.new_file(&format!("{digest}."))
    }

    fn new_file(&self, prefix: &str) -> Result<NamedTempFile> {
        let dir = self.session.path();
        let create = || tempfile::Builder::new().prefix(prefix).tempfile_in(dir);
        create().or_else(|_| create_private_dir(dir).and_then(|()| create().at("create a file in", dir)))
    }

    /// Room for `bytes` more in the file at `path`, which is not evicted for it.
    pub(super) fn grant(&self, bytes: u64, path: &Path) -> Option<Grant<'_>> {
        self.room.grant(bytes, path)
    }

    /// Frees up to `wanted` bytes of the disk if it can free `needed`, and tells whether it did.
    pub(crate) fn give_up(&self, needed: u64, wanted: u64) -> bool {
        self.room.give_up(needed, wanted)
    }

    /// Keeps these objects from eviction, by any process, in place of what `owner` kept before.
    pub(crate) fn set_pinned(&self, owner: &str, objects: &HashSet<Digest>) -> Result<()> {
        let path = self.dir.join(PINS).join(owner);
        if objects.is_empty() {
            let _ = fs::remove_file(path);
            return Ok(());
        }
        replace_file(&path, &objects.iter().flat_map(|digest| digest.0).collect::<Vec<_>>())
    }

    pub(crate) fn pinned_by(&self, owner: &str) -> HashSet<Digest> {
        layout::read_pins(&self.dir.join(PINS).join(owner))
    }
}
