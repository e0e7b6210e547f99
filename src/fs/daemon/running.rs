//! The state of a mount that is being served, and what it says of itself.

use std::fs::File;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use facetfs_mount::Session;
use parking_lot::Mutex;

use super::admission::Admission;
use super::pins;
use super::stats::{Attached, Stats};
use super::tunnel::Tunnel;
use crate::base::log;
use crate::base::text::{show_path, to_text};
use crate::fs::view::View;
use crate::storage::tree::TreePath;

pub(super) struct Daemon {
    pub(super) view: Arc<View>,
    pub(super) session: Session,
    pub(super) pins: pins::Pins,
    pub(super) point: PathBuf,
    /// Tells this mount from a later one on the same path.
    pub(super) device: Option<u64>,
    /// What the mount point shows, with links followed.
    pub(super) subdir: TreePath,
    pub(super) attached: Option<Attached>,
    pub(super) log: Option<PathBuf>,
    pub(super) read_only: bool,
    pub(super) allow_other: bool,
    pub(super) binary: PathBuf,
    /// How many daemons have served this mount before.
    pub(super) reloads: u64,
    /// Keeps other daemons from the mount point's state.
    pub(super) lock: File,
    pub(super) control: OnceLock<UnixListener>,
    pub(super) metrics: Option<TcpListener>,
    pub(super) tunnel: OnceLock<Arc<Tunnel>>,
    pub(super) admission: Admission,
    pub(super) reloading: Mutex<()>,
    pub(super) ending: AtomicBool,
}

impl Daemon {
    /// Only the mount's owner sees the last error, which may name a file.
    pub(super) fn stats(&self, for_owner: bool) -> Stats {
        let (host, session) = (&self.view.host, &self.session);
        let (traffic, (errors, last_error)) = (host.store.traffic(), log::errors());
        let mut stats = Stats {
            path: to_text(self.point.as_os_str().as_encoded_bytes()),
            pid: std::process::id(),
            version: Some(env!("CARGO_PKG_VERSION").into()),
            binary: Some(to_text(self.binary.as_os_str().as_encoded_bytes())),
            reloads: self.reloads,
            log: self.log.as_deref().map(show_path),
            read_only: self.read_only,
            attached: self.attached.clone(),
            ending: self.ending.load(Relaxed),
            passthrough: session.why_no_passthrough().is_none(),
            passthrough_off_reason: session.why_no_passthrough().map(str::to_owned),
            passthrough_opens: session.passthrough_opens(),
            inodes: session.inode_count() as u64,
            store_requests: traffic.requests.load(Relaxed),
            store_failures: traffic.failures.load(Relaxed),
            store_read_bytes: traffic.bytes_read.load(Relaxed),
            store_written_bytes: traffic.bytes_written.load(Relaxed),
            fuse_requests: session.request_counts(),
            pins: self.pins.paths.iter().map(ToString::to_string).collect(),
            pin_error: self.pins.failure.lock().clone().filter(|_| for_owner),
            errors,
            last_error: last_error.filter(|_| for_owner),
            ..Stats::default()
        };
        if let Some(cache) = host.cas.cache() {
            let (hits, misses) = (cache.hits.load(Relaxed), cache.misses.load(Relaxed));
            (stats.cache_limit_bytes, stats.cache_used_bytes, stats.cache_hits, stats.cache_misses) =
                (cache.limit(), cache.used(), hits, misses);
            stats.cache_hit_rate = (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64);
        }
        for workspace in self.view.workspaces.iter().flat_map(|workspaces| workspaces.unsealed()) {
            let (split, (bytes, files)) = (&workspace.attempt.split, workspace.waiting());
            stats.unsealed_splits.push(format!(
                "repos/{}/diamonds/{}/splits/{}",
                split.diamond.repo, split.diamond.id, split.id
            ));
            stats.waiting_bytes += bytes;
            stats.waiting_files += files;
        }
        stats
    }
}
