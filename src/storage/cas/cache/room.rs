//! Keeps a cache to its limit, by evicting what was used least recently.
//!
//! All processes count what they add in one locked file, and do not count what they delete. When the count
//! reaches the limit, the directory is measured. Room is made only for bytes that are at hand, and only if
//! enough can be made, so nothing that fails evicts anything.

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::layout::{self, Entry, PINS, USED};
use crate::base::files::{create_private_dir, entries_of, spare_bytes};

pub(super) struct Room {
    dir: PathBuf,
    pub(super) limit: u64,
    /// Granted in this process and not written yet, and so missing from a measurement.
    unwritten: AtomicU64,
}

/// Room for some bytes, to be held until they are written.
pub(in crate::storage::cas) struct Grant<'a> {
    room: &'a Room,
    bytes: u64,
}

impl Drop for Grant<'_> {
    fn drop(&mut self) {
        self.room.unwritten.fetch_sub(self.bytes, Relaxed);
    }
}

/// The shared count, locked.
struct Count(File);

impl Count {
    fn lock(dir: &Path) -> Option<Self> {
        let open =
            || File::options().read(true).write(true).create(true).truncate(false).open(dir.join(USED));
        let file = open().ok().or_else(|| create_private_dir(dir).ok().and_then(|()| open().ok()))?;
        file.lock().ok().map(|()| Self(file))
    }

    fn get(&self) -> Option<u64> {
        let mut bytes = [0; 8];
        self.0.read_exact_at(&mut bytes, 0).ok().map(|()| u64::from_le_bytes(bytes))
    }

    fn set(&self, used: u64) -> bool {
        self.0.write_all_at(&used.to_le_bytes(), 0).is_ok()
    }
}

impl Room {
    pub(super) fn new(dir: PathBuf, limit: u64) -> Self {
        Self { dir, limit, unwritten: AtomicU64::new(0) }
    }

    /// At least what is in use, or 0 before anything was counted.
    pub(super) fn used(&self) -> u64 {
        File::open(self.dir.join(USED)).ok().and_then(|file| Count(file).get()).unwrap_or(0)
    }

    /// Makes room for `bytes` more, without evicting the file that they are `meant_for`.
    pub(super) fn grant(&self, bytes: u64, meant_for: &Path) -> Option<Grant<'_>> {
        // A full disk is left to staging, which holds what exists nowhere else.
        if bytes > self.limit || spare_bytes(&self.dir).is_some_and(|spare| spare <= bytes) {
            return None;
        }
        let count = Count::lock(&self.dir)?;
        let fits = |used: &u64| used.saturating_add(bytes) <= self.limit;
        let used = count.get().filter(fits).unwrap_or_else(|| self.trim(&count, bytes, Some(meant_for)));
        (fits(&used) && count.set(used + bytes)).then(|| {
            self.unwritten.fetch_add(bytes, Relaxed);
            Grant { room: self, bytes }
        })
    }

    /// Measures afresh, and keeps to the limit as far as pins allow.
    pub(super) fn recount(&self) {
        if let Some(count) = Count::lock(&self.dir) {
            self.trim(&count, 0, None);
        }
    }

    /// Frees up to `wanted` bytes of the disk if it can free `needed`, and tells whether it did.
    pub(super) fn give_up(&self, needed: u64, wanted: u64) -> bool {
        let count = Count::lock(&self.dir);
        let entries = layout::entries(&self.dir);
        let used = self.used_by(&entries);
        let freed = self.evict(entries, needed, wanted, None);
        count.inspect(|count| _ = count.set(used - freed));
        freed > 0
    }

    /// Measures, evicts if `bytes` more would not fit, and returns what is in use then.
    fn trim(&self, count: &Count, bytes: u64, spared: Option<&Path>) -> u64 {
        let entries = layout::entries(&self.dir);
        let mut used = self.used_by(&entries);
        // An eighth is left free, so that the next additions need no measuring.
        let [excess, wanted] =
            [0, self.limit / 8].map(|free| (used + bytes + free).saturating_sub(self.limit));
        used -= self.evict(entries, if bytes == 0 { 0 } else { excess }, wanted, spared);
        count.set(used);
        used
    }

    fn used_by(&self, entries: &[Entry]) -> u64 {
        self.unwritten.load(Relaxed) + entries.iter().map(|entry| entry.bytes).sum::<u64>()
    }

    /// Returns the bytes that it freed, which is none if there are fewer than `needed` to free.
    fn evict(&self, mut entries: Vec<Entry>, needed: u64, wanted: u64, spared: Option<&Path>) -> u64 {
        let pinned: HashSet<_> =
            entries_of(&self.dir.join(PINS)).flat_map(|owner| layout::read_pins(&owner.path())).collect();
        entries.retain(|entry| {
            Some(&*entry.path) != spared && entry.digest.is_none_or(|digest| !pinned.contains(&digest))
        });
        if entries.iter().map(|entry| entry.bytes).sum::<u64>() < needed {
            return 0;
        }
        entries.sort_unstable_by_key(|entry| entry.last_use);
        let mut freed = 0;
        for entry in entries {
            if freed >= wanted {
                break;
            }
            freed += if entry.remove(&self.dir) { entry.bytes } else { 0 };
        }
        freed
    }
}
