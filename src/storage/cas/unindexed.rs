//! Notes, on this host, which writers have stored packs that no index file lists yet.
//!
//! A writer holds the lock on its note. If it fails or dies, the host's next writer finds the note
//! free, and takes those packs over instead of sending them again. A lost note costs only that.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::ids::WriterId;
use crate::base::files::{create_private_dir, entries_of, try_lock};

const DIR: &str = "unindexed";

pub(super) struct Note {
    pub(super) writer: WriterId,
    path: PathBuf,
    _lock: File,
}

impl Note {
    /// `None` if another has it, or it cannot be written.
    pub(super) fn take(state_dir: &Path, writer: WriterId) -> Option<Self> {
        create_private_dir(&state_dir.join(DIR)).ok()?;
        let path = state_dir.join(DIR).join(writer.to_string());
        Some(Self { writer, _lock: try_lock(&path).ok()??, path })
    }

    /// Takes the notes of the writers that have ended.
    pub(super) fn take_abandoned(state_dir: &Path) -> Vec<Self> {
        let writers =
            entries_of(&state_dir.join(DIR)).filter_map(|note| note.file_name().to_str()?.parse().ok());
        writers.filter_map(|writer| Self::take(state_dir, writer)).collect()
    }

    /// Its writer's packs are all indexed.
    pub(super) fn remove(self) {
        let _ = fs::remove_file(&self.path);
    }
}
