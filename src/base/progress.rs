//! How far a long operation is, and whether it was asked to stop.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use super::error::{Error, Result};

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// The flag that a signal handler sets to end all waiting for the store.
pub(crate) fn interrupt_flag() -> Arc<AtomicBool> {
    INTERRUPTED.clone()
}

pub(crate) fn is_interrupted() -> bool {
    INTERRUPTED.load(Relaxed)
}

/// Counters shared between an operation and whoever displays it. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Progress {
    counters: Arc<Counters>,
    stop: Arc<AtomicBool>,
}

#[derive(Default)]
struct Counters {
    files: AtomicU64,
    bytes: AtomicU64,
    total_bytes: AtomicU64,
}

impl Progress {
    pub(crate) fn add_file(&self) {
        self.counters.files.fetch_add(1, Relaxed);
    }

    pub(crate) fn add_bytes(&self, bytes: u64) {
        self.counters.bytes.fetch_add(bytes, Relaxed);
    }

    /// Raises the total, which may be found out while the work is under way.
    pub(crate) fn expect_bytes(&self, bytes: u64) {
        self.counters.total_bytes.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn files(&self) -> u64 {
        self.counters.files.load(Relaxed)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.counters.bytes.load(Relaxed)
    }

    pub(crate) fn total_bytes(&self) -> u64 {
        self.counters.total_bytes.load(Relaxed)
    }

    /// The flag that a signal handler sets to stop the operation.
    pub(crate) fn stop_flag(&self) -> Arc<AtomicBool> {
        self.stop.clone()
    }

    pub(crate) fn check_stop(&self) -> Result<()> {
        if self.stop.load(Relaxed) { Err(Error::other("interrupted")) } else { Ok(()) }
    }
}
