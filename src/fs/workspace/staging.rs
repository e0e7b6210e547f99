//! The staging files of one mount point: a directory for each split, and a file for each that was written.
//!
//! Descriptors are shared and bounded. A file that the journal may still name after a power loss is not
//! deleted at once: it waits in the trash for the journal to be synced, which needs no store.

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use super::ids::StagingId;
use super::journal::Journal;
use crate::Result;
use crate::base::error::IoContext;
use crate::base::files::{create_private_dir, entries_of, sync_dir};
use crate::base::id::Token;
use crate::base::pool::Pool;
use crate::storage::cas::{Cas, Digest};

const MAX_DESCRIPTORS: u64 = 256;
static EMPTIER: Pool = Pool::new("trash", 1);

/// A split's attempt id, and a file of that split.
pub(super) type StagingFile = (Token, StagingId);

/// A staging file that is no longer needed.
pub(super) struct Spent {
    pub(super) file: StagingFile,
    /// Its digest, if it is worth a place in the cache.
    pub(super) cache_as: Option<Digest>,
}

pub(super) struct Staging {
    pub(super) root: PathBuf,
    journal: Arc<Journal>,
    cas: Arc<Cas>,
    descriptors: Mutex<LruCache<StagingFile, Arc<File>>>,
    trash: Mutex<Vec<Spent>>,
    emptying: Mutex<()>,
}

impl Staging {
    pub(super) fn open(root: PathBuf, journal: Arc<Journal>, cas: Arc<Cas>) -> Result<Arc<Self>> {
        create_private_dir(&root)?;
        let share = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 8);
        let count = NonZeroUsize::new(share.min(MAX_DESCRIPTORS) as usize).unwrap_or(NonZeroUsize::MIN);
        let (descriptors, (trash, emptying)) = (Mutex::new(LruCache::new(count)), Default::default());
        Ok(Arc::new(Self { root, journal, cas, descriptors, trash, emptying }))
    }

    fn dir(&self, split: Token) -> PathBuf {
        self.root.join(split.to_string())
    }

    pub(super) fn path(&self, (split, id): StagingFile) -> PathBuf {
        self.dir(split).join(id.0.to_string())
    }

    pub(super) fn create_dir(&self, split: Token) -> Result<()> {
        create_private_dir(&self.dir(split))?;
        sync_dir(&self.root).at("sync", &self.root)
    }

    pub(super) fn create(&self, file: StagingFile) -> Result<Arc<File>> {
        let path = self.path(file);
        let create =
            || File::options().read(true).write(true).create_new(true).open(&path).at("create", &path);
        // A sealed split has no directory, but may have files that are open and have no name.
        let created = create().or_else(|_| create_private_dir(&self.dir(file.0)).and_then(|()| create()))?;
        Ok(self.remember(file, created))
    }

    /// Call it with the table locked, which keeps the file from being spent meanwhile.
    pub(super) fn descriptor(&self, file: StagingFile) -> Result<Arc<File>> {
        if let Some(open) = self.descriptors.lock().get(&file) {
            return Ok(open.clone());
        }
        let path = self.path(file);
        Ok(self.remember(file, File::options().read(true).write(true).open(&path).at("open", &path)?))
    }

    fn remember(&self, file: StagingFile, open: File) -> Arc<File> {
        let open = Arc::new(open);
        let _closed_with_the_lock_released = self.descriptors.lock().push(file, open.clone());
        open
    }

    pub(super) fn metadata(&self, file: StagingFile) -> std::io::Result<fs::Metadata> {
        let open = self.descriptors.lock().peek(&file).cloned();
        open.map_or_else(|| self.path(file).metadata(), |open| open.metadata())
    }

    pub(super) fn sync_names(&self, split: Token) -> Result<()> {
        sync_dir(&self.dir(split)).at("sync", self.dir(split))
    }

    /// Best effort: recovery deletes what is left.
    pub(super) fn delete(&self, file: StagingFile) {
        let _closed_with_the_lock_released = self.descriptors.lock().pop(&file);
        let _ = fs::remove_file(self.path(file));
    }

    /// Deletes a split's files but for those that are `needed`, and its directory if that leaves it empty.
    pub(super) fn sweep(&self, split: Token, needed: impl Fn(StagingId) -> bool) {
        for entry in entries_of(&self.dir(split)) {
            let id = entry.file_name().to_str().and_then(|name| name.parse().ok()).map(StagingId);
            if let Some(id) = id.filter(|id| !needed(*id)) {
                self.delete((split, id));
            }
        }
        let _ = fs::remove_dir(self.dir(split));
    }

    /// Deletes the directories of all other splits.
    pub(super) fn keep_only(&self, splits: &[Token]) {
        for entry in entries_of(&self.root) {
            if !splits.iter().any(|split| entry.file_name() == *split.to_string()) {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }

    /// Takes files that the journal has been told are gone, and soon deletes them.
    pub(super) fn throw_away(self: &Arc<Self>, spent: Vec<Spent>) {
        let mut trash = self.trash.lock();
        if trash.is_empty() {
            let staging = self.clone();
            EMPTIER.queue(move || staging.empty_trash());
        }
        trash.extend(spent);
    }

    /// Returns once all that was thrown away before the call is gone.
    pub(super) fn empty_trash(&self) -> Result<()> {
        let _turn = self.emptying.lock();
        let trash = std::mem::take(&mut *self.trash.lock());
        if trash.is_empty() {
            return Ok(());
        }
        if let Err(error) = self.journal.sync() {
            self.trash.lock().extend(trash);
            return Err(error);
        }
        for Spent { file, cache_as } in trash {
            if let (Some(digest), Some(cache)) = (cache_as, self.cas.cache()) {
                cache.take_file(&digest, &self.path(file));
            }
            self.delete(file);
        }
        Ok(())
    }
}
