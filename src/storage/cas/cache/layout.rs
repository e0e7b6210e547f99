//! What is where in a cache's directory.
//!
//! - `frames/` holds frames as the store has them.
//! - `objects/` holds whole files and pages, named by their digest.
//! - `stamps/` has, for each large object, what its inode looked like when its digest was last known.
//! - `sessions/` has a directory for each process, with the files that it has only partly read.
//! - `pins/` lists the objects that mounts keep, and `used` counts the bytes of it all.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::base::files::entries_of;
use crate::storage::cas::ids::Digest;

pub(super) const FRAMES: &str = "frames";
pub(super) const OBJECTS: &str = "objects";
pub(super) const STAMPS: &str = "stamps";
pub(super) const SESSIONS: &str = "sessions";
pub(super) const PINS: &str = "pins";
pub(super) const USED: &str = "used";

/// A file that can be evicted.
pub(super) struct Entry {
    pub(super) path: PathBuf,
    pub(super) bytes: u64,
    pub(super) last_use: SystemTime,
    /// Of the file that it is, or is a part of. A frame has none.
    pub(super) digest: Option<Digest>,
}

pub(super) fn stamp_path(dir: &Path, digest: &Digest) -> PathBuf {
    dir.join(format!("{STAMPS}/{digest}"))
}

/// A partly read file is named by its digest, a dot and a random part.
pub(super) fn digest_of_name(path: &Path) -> Option<Digest> {
    path.file_stem()?.to_str()?.parse().ok()
}

pub(super) fn entries(dir: &Path) -> Vec<Entry> {
    let whole = [FRAMES, OBJECTS].into_iter().flat_map(|kind| entries_of(&dir.join(kind)));
    let partial = entries_of(&dir.join(SESSIONS))
        .flat_map(|session| entries_of(&session.path()))
        .filter(|file| digest_of_name(&file.path()).is_some());
    let stamped: HashSet<_> = entries_of(&dir.join(STAMPS)).map(|stamp| stamp.file_name()).collect();
    let describe = |file: fs::DirEntry| {
        let (path, metadata) = (file.path(), file.metadata().ok()?);
        let mut last_use = metadata.modified().ok()?;
        if stamped.contains(&file.file_name())
            && let Ok(stamp) = fs::symlink_metadata(dir.join(STAMPS).join(file.file_name()))
        {
            last_use = last_use.max(stamp.modified().ok()?);
        }
        Some(Entry { bytes: metadata.blocks() * 512, last_use, digest: digest_of_name(&path), path })
    };
    whole.chain(partial).filter_map(describe).collect()
}

impl Entry {
    pub(super) fn remove(&self, dir: &Path) -> bool {
        if let Some(digest) = self.digest.filter(|_| self.is_in(OBJECTS)) {
            let _ = fs::remove_file(stamp_path(dir, &digest));
        }
        fs::remove_file(&self.path).is_ok()
    }

    pub(super) fn is_in(&self, kind: &str) -> bool {
        self.path.parent().is_some_and(|parent| parent.ends_with(kind))
    }
}

pub(super) fn read_pins(file: &Path) -> HashSet<Digest> {
    fs::read(file).unwrap_or_default().as_chunks().0.iter().copied().map(Digest).collect()
}
