//! What a sync that failed or died leaves on this host, so that the next need not download it again.
//!
//! Nothing here is trusted: a partial file is checked once it is whole, and a receipt counts only if
//! the store still has what it names.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::manifest::Fetched;
use crate::Result;
use crate::base::error::IoContext;
use crate::base::files::{create_private_dir, entries_of, replace_file, try_lock};
use crate::base::id::derive_bytes;

pub(super) struct Staging(PathBuf);

impl Staging {
    pub(super) fn new(state_dir: &Path) -> Self {
        Self(state_dir.join("boot-downloads"))
    }

    fn path(&self, key: &str, suffix: &str) -> PathBuf {
        self.0.join(hex::encode(derive_bytes::<16>(&[key.as_bytes()]))).with_extension(suffix)
    }

    /// The file to download into, locked. If another sync has it, this is an empty one with no name.
    pub(super) fn partial(&self, key: &str) -> Result<File> {
        create_private_dir(&self.0)?;
        let path = self.path(key, "part");
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).open(&path).at("open", &path)?;
        if file.try_lock().is_ok() { Ok(file) } else { self.unnamed() }
    }

    /// An empty file beside the partial ones, which goes when it is closed.
    pub(super) fn unnamed(&self) -> Result<File> {
        tempfile::tempfile_in(&self.0).at("write in", &self.0)
    }

    /// Trades the downloaded bytes for a note of where they are in the store.
    pub(super) fn stored(&self, key: &str, fetched: &Fetched) {
        if let Ok(receipt) = serde_json::to_vec(fetched) {
            let _ = replace_file(&self.path(key, "json"), &receipt);
        }
        let _ = fs::remove_file(self.path(key, "part"));
    }

    pub(super) fn receipt(&self, key: &str) -> Option<Fetched> {
        serde_json::from_slice(&fs::read(self.path(key, "json")).ok()?).ok()
    }

    /// Removes all that no running sync is using.
    pub(super) fn clear(&self) {
        for path in entries_of(&self.0).map(|entry| entry.path()) {
            if let Ok(Some(_lock)) = try_lock(&path) {
                let _ = fs::remove_file(path);
            }
        }
    }
}
