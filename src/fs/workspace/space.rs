//! Back-pressure on a full staging disk.
//!
//! A write that does not fit first gets what the trash holds, then what the cache holds, and then waits
//! for uploads. The cache gives up nothing unless that makes the write fit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::staging::Staging;
use crate::base::files::{disk_bytes, spare_bytes};
use crate::base::patience::{Wait, may_wait};
use crate::storage::cas::Cas;
use crate::{Error, Result};

const MAX_WAIT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(50);
/// Each eviction measures the whole cache, so it frees up to this much more than one write needs.
const MAX_EXTRA_BYTES: u64 = 256 << 20;

pub(super) struct Space {
    staging: Arc<Staging>,
    cas: Arc<Cas>,
    wanted: AtomicBool,
    /// How often room was wanted and no upload could make any.
    hopeless: AtomicU64,
}

impl Space {
    pub(super) fn new(staging: Arc<Staging>, cas: Arc<Cas>) -> Arc<Self> {
        Arc::new(Self { staging, cas, wanted: AtomicBool::new(false), hopeless: AtomicU64::new(0) })
    }

    /// How much would have to be freed for `bytes` to fit.
    pub(super) fn lacking(&self, bytes: u64) -> Option<u64> {
        bytes.saturating_add(1).checked_sub(spare_bytes(&self.staging.root)?).filter(|lacking| *lacking > 0)
    }

    /// Returns once `bytes` fit, or fails with ENOSPC.
    pub(super) fn wait_for(&self, bytes: u64) -> Result<()> {
        if self.lacking(bytes).is_none() {
            return Ok(());
        }
        let disk = disk_bytes(&self.staging.root).unwrap_or(u64::MAX);
        if bytes >= disk {
            return Err(Error::os(libc::ENOSPC));
        }
        may_wait(Wait::Chore)?;
        let (started, hopeless_before) = (Instant::now(), self.hopeless.load(SeqCst));
        loop {
            // Before the last look at the disk, so that an upload which has just ended counts.
            let is_last_try = self.hopeless.load(SeqCst) > hopeless_before || started.elapsed() > MAX_WAIT;
            self.staging.empty_trash()?;
            let Some(lacking) = self.lacking(bytes) else { return Ok(()) };
            let wanted = lacking + MAX_EXTRA_BYTES.min(disk / 16);
            if self.cas.cache().is_some_and(|cache| cache.give_up(lacking, wanted)) {
                continue;
            }
            if is_last_try {
                tracing::warn!("the staging disk is full, and there is too little to upload or evict");
                return Err(Error::os(libc::ENOSPC));
            }
            self.wanted.store(true, SeqCst);
            std::thread::sleep(POLL);
        }
    }

    /// Whether a write has asked for uploads since the last call.
    pub(super) fn take_request(&self) -> bool {
        self.wanted.swap(false, SeqCst)
    }

    /// Tells the writes that wait that no upload will help them.
    pub(super) fn give_up_hope(&self) {
        self.hopeless.fetch_add(1, SeqCst);
    }
}
