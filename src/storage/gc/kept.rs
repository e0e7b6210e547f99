//! Index files and packs of trees that `gc` and `du` have fetched from a bucket, kept on this host for their
//! next run. Their names are never reused, and all that is read from here is checked.

use std::collections::HashSet;
use std::fs::{self, File};
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;

use crate::Result;
use crate::base::files::{entries_of, read_exactly, replace_file, spare_bytes};
use crate::storage::host::Host;
use crate::storage::store::{Store, StoreUrl};

/// No index file or pack is larger.
const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone)]
pub(super) struct Kept {
    pub(super) store: Store,
    /// `None` if nothing is kept.
    dir: Option<PathBuf>,
}

fn name_of(key: &str) -> &str {
    key.rsplit('/').next().unwrap_or(key)
}

impl Kept {
    pub(super) fn on(host: &Host) -> Self {
        let is_remote = !matches!(host.store.url(), StoreUrl::Directory(_));
        Self { store: host.store.clone(), dir: is_remote.then(|| host.state_dir().join("survey")) }
    }

    /// For a reader that must see what the store itself has.
    pub(super) fn nothing(store: &Store) -> Self {
        Self { store: store.clone(), dir: None }
    }

    fn path(&self, key: &str) -> Option<PathBuf> {
        Some(self.dir.as_ref()?.join(name_of(key)))
    }

    fn has_room(&self, size: u64) -> bool {
        self.dir.as_ref().and_then(|dir| spare_bytes(dir.parent()?)).is_some_and(|spare| spare > size)
    }

    fn read_kept(&self, key: &str, range: Range<u64>) -> Option<Bytes> {
        read_exactly(&File::open(self.path(key)?).ok()?, range)
    }

    pub(super) fn keep(&self, key: &str, bytes: &[u8]) {
        if let Some(path) = self.path(key).filter(|_| self.has_room(bytes.len() as u64)) {
            let _ = replace_file(&path, bytes);
        }
    }

    /// Fetches an object of `size` bytes if it is not here and there is room for it.
    pub(super) fn prefetch(&self, key: &str, size: u64) -> Result<()> {
        if self.path(key).is_some_and(|path| !path.exists()) && self.has_room(size) {
            self.store
                .objects()
                .get_range(key, 0..size.clamp(1, MAX_BYTES))?
                .inspect(|bytes| self.keep(key, bytes));
        }
        Ok(())
    }

    /// What `check` makes of a range of an object, or `None` if the store no longer has it. A kept copy
    /// that fails the check is dropped, and the store is asked.
    pub(super) fn read<T>(
        &self,
        key: &str,
        range: Range<u64>,
        check: impl Fn(&Bytes) -> Result<T>,
    ) -> Result<Option<Result<T>>> {
        let range = range.start..range.end.clamp(range.start + 1, MAX_BYTES.max(range.start + 1));
        if let Some(Ok(checked)) = self.read_kept(key, range.clone()).as_ref().map(&check) {
            return Ok(Some(Ok(checked)));
        }
        self.path(key).inspect(|path| drop(fs::remove_file(path)));
        Ok(self.store.objects().get_range(key, range)?.as_ref().map(check))
    }

    /// Drops all but the objects with these names.
    pub(super) fn keep_only(&self, names: impl Iterator<Item = String>) {
        let Some(dir) = &self.dir else { return };
        let names: HashSet<_> = names.collect();
        let is_wanted =
            |entry: &fs::DirEntry| entry.file_name().to_str().is_some_and(|name| names.contains(name));
        entries_of(dir)
            .filter(|entry| !is_wanted(entry))
            .for_each(|entry| drop(fs::remove_file(entry.path())));
    }
}
