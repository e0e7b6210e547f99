//! All the splits of one mount point, and the thread that uploads for them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::inode::{Ino, Inode};
use super::journal::Journal;
use super::names::NewInode;
use super::state::{Header, State};
use super::upload::Urgency;
use super::{Workspace, recover};
use crate::base::files::{create_private_dir, entries_of, spare_bytes};
use crate::base::parallel::{worker_count, worker_pool};
use crate::base::patience;
use crate::diamond::DiamondRef;
use crate::diamond::split::{self, SplitId, SplitRef, Start};
use crate::host::Host;
use crate::tree::Meta;
use crate::{Error, Result};

/// How long a write waits on a full disk for uploads to make room.
const SPACE_WAIT: Duration = Duration::from_secs(60);
const SPACE_POLL: Duration = Duration::from_millis(50);

/// What the splits of a mount point share.
pub(super) struct Shared {
    pub(super) host: Host,
    pub(super) journal: Journal,
    pub(super) workers: rayon::ThreadPool,
    /// Whom a mount that is not root's shows as the owner of what the base recorded.
    pub(super) shown_owner: Option<(u32, u32)>,
    pub(super) staging_root: PathBuf,
    /// Set by a write that is waiting for room.
    disk_full: AtomicBool,
    /// Counts the rounds of uploads that began with the disk full and could do nothing about it.
    fruitless_rounds: AtomicU64,
}

impl Shared {
    /// Back-pressure: gives up cache and waits for uploads until `bytes` fit, or fails with ENOSPC.
    pub(super) fn wait_for_space(&self, bytes: u64) -> Result<()> {
        let (started, rounds) = (Instant::now(), self.fruitless_rounds.load(Relaxed));
        while spare_bytes(&self.staging_root).is_some_and(|spare| spare <= bytes) {
            patience::may_wait()?;
            if self.host.cas.cache().is_some_and(|cache| cache.shrink(bytes + (256 << 20))) {
                continue;
            }
            if self.fruitless_rounds.load(Relaxed) > rounds || started.elapsed() > SPACE_WAIT {
                tracing::warn!("the staging disk is full, and there is nothing more to upload or evict");
                return Err(Error::os(libc::ENOSPC));
            }
            self.disk_full.store(true, Relaxed);
            std::thread::sleep(SPACE_POLL);
        }
        Ok(())
    }
}

enum Listed {
    Live(Arc<Workspace>),
    /// Sealed. It is served from memory for as long as the kernel holds it, so that a working
    /// directory in it stays valid.
    Sealed(Weak<Workspace>),
    /// Discarded, taken over or cleaned away, with its files.
    Dropped,
}

pub(crate) struct Workspaces {
    shared: Arc<Shared>,
    splits: Mutex<BTreeMap<SplitRef, Listed>>,
}

impl Workspaces {
    /// Brings back every split that was running in `dir`, the state of one mount point.
    pub(crate) fn open(host: &Host, dir: &Path, shown_owner: Option<(u32, u32)>) -> Result<Self> {
        let staging_root = dir.join("staging");
        create_private_dir(&staging_root)?;
        let (journal, workers) = (Journal::new(dir.join("journal")), worker_pool(worker_count())?);
        let states = recover::replay(&journal)?;
        for entry in entries_of(&staging_root) {
            if !states.keys().any(|attempt| entry.file_name() == *attempt.to_string()) {
                let _ = std::fs::remove_dir_all(entry.path());
            }
        }
        let (disk_full, fruitless_rounds) = Default::default();
        let shared = Arc::new(Shared {
            host: host.clone(),
            journal,
            workers,
            shown_owner,
            staging_root,
            disk_full,
            fruitless_rounds,
        });
        let mut splits = BTreeMap::new();
        for state in states.into_values() {
            let workspace = Workspace::new(&shared, state)?;
            workspace.match_staging()?;
            splits.insert(workspace.attempt.split.clone(), Listed::Live(workspace));
        }
        Ok(Self { shared, splits: Mutex::new(splits) })
    }

    /// Starts a split in the store, with `root` as its directory unless the diamond has a base.
    pub(crate) fn start(&self, diamond: &DiamondRef, id: SplitId, root: NewInode) -> Result<Arc<Workspace>> {
        self.shared.wait_for_space(0)?;
        let host = &self.shared.host;
        let attempt = split::start(&host.store, diamond, Start::Mount(id), host.config.contributor(), None)?;
        self.find(&attempt.split).map_or(Ok(()), |discarded| discarded.retire())?;
        let root = match &attempt.base {
            Some(base) => Inode::from_base(base.tree.clone().into()),
            None => root.into_inode(&Meta::default()),
        };
        let mut state = State::new(Header {
            attempt: attempt.clone(),
            writers: Vec::new(),
            hints: Default::default(),
            sealed_as: None,
        });
        state.edit_header();
        assert_eq!(state.insert(Inode { names: 1, ..root }), Ino::ROOT);
        let journaled = state.write_to(&self.shared.journal).and_then(|()| self.shared.journal.sync());
        let workspace = journaled
            .and_then(|()| Workspace::new(&self.shared, state))
            .inspect_err(|_| attempt.mark_failed(&host.store))?;
        self.splits.lock().insert(attempt.split, Listed::Live(workspace.clone()));
        Ok(workspace)
    }

    pub(crate) fn find(&self, split: &SplitRef) -> Option<Arc<Workspace>> {
        match self.splits.lock().get(split)? {
            Listed::Live(workspace) => Some(workspace.clone()),
            Listed::Sealed(workspace) => workspace.upgrade(),
            Listed::Dropped => None,
        }
    }

    /// Whether what this mount wrote under that name is gone, whatever the store has there now.
    pub(crate) fn has_dropped(&self, split: &SplitRef) -> bool {
        matches!(self.splits.lock().get(split), Some(Listed::Dropped))
    }

    /// The splits whose files this mount answers for: running ones, and those that missed their commit.
    pub(crate) fn unsealed(&self) -> Vec<Arc<Workspace>> {
        let mut splits = self.splits.lock();
        splits.retain(
            |_, listed| !matches!(listed, Listed::Sealed(workspace) if workspace.strong_count() == 0),
        );
        let live = splits.values_mut().filter_map(|listed| {
            let Listed::Live(workspace) = listed else { return None };
            let workspace = workspace.clone();
            if workspace.is_retired() {
                *listed = Listed::Sealed(Arc::downgrade(&workspace));
                return None;
            }
            Some(workspace)
        });
        live.collect()
    }

    /// One round of background uploads, which tells whether there may be more to do at once.
    pub(crate) fn upload_round(&self) -> Result<bool> {
        let urgency =
            if self.shared.disk_full.swap(false, Relaxed) { Urgency::Now } else { Urgency::WhenDue };
        let (mut progressed, mut failure) = (false, None);
        for workspace in self.unsealed() {
            // A seal holds the lock, and uploads for itself.
            let Some(mut uploader) = workspace.uploader.try_lock() else { continue };
            match workspace.upload_batch(&mut uploader, urgency) {
                Ok(uploaded) => progressed |= uploaded,
                Err(error) => failure = Some(error.context(&workspace.attempt.split)),
            }
        }
        self.shared.fruitless_rounds.fetch_add((urgency == Urgency::Now && !progressed).into(), Relaxed);
        failure.map_or(Ok(progressed), Err)
    }

    /// Waits after a failed round, but not while a write is waiting to hear that the disk is full.
    pub(crate) fn rest(&self, duration: Duration) {
        let started = Instant::now();
        while started.elapsed() < duration && !self.shared.disk_full.load(Relaxed) {
            std::thread::sleep(SPACE_POLL);
        }
    }

    /// Forgets the splits that were discarded, taken over or cleaned away.
    pub(crate) fn drop_void(&self) -> Result<()> {
        for workspace in self.unsealed() {
            if workspace.attempt.is_void(&self.shared.host.store)? {
                tracing::info!(
                    "dropping {}, which was discarded, taken over or cleaned",
                    workspace.attempt.split
                );
                // A new split of that name may have started meanwhile.
                if let Some(listed) = self.splits.lock().get_mut(&workspace.attempt.split)
                    && matches!(listed, Listed::Live(other) if Arc::ptr_eq(other, &workspace))
                {
                    *listed = Listed::Dropped;
                }
                workspace.retire()?;
            }
        }
        Ok(())
    }

    /// Makes everything that was written durable, for an unmount.
    pub(crate) fn sync_all(&self) -> Result<()> {
        let unsealed = self.unsealed();
        for workspace in &unsealed {
            let mut state = workspace.state.lock();
            workspace.journal(&mut state)?;
            state.freeze();
        }
        if unsealed.is_empty() {
            return Ok(());
        }
        let disk = std::fs::File::open(&self.shared.staging_root).map_err(Error::from_io)?;
        rustix::fs::syncfs(disk).map_err(Error::from_io)?;
        self.shared.journal.sync()
    }
}
