//! What a mount says of itself, to `facetfs status` and to Prometheus.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Daemon;
use crate::base::log::{self, LoggedError};
use crate::base::text::{show_path, to_text};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Stats {
    pub(crate) path: String,
    pub(crate) pid: u32,
    /// The file that a detached daemon logs to.
    pub(crate) log: Option<String>,
    pub(crate) read_only: bool,
    /// Whether the kernel has let go of the mount, so that the daemon is about to end.
    pub(crate) ending: bool,
    pub(crate) passthrough: bool,
    pub(crate) passthrough_off_reason: Option<String>,
    pub(crate) passthrough_opens: u64,
    pub(crate) cache_limit_bytes: u64,
    pub(crate) cache_used_bytes: u64,
    pub(crate) cache_hits: u64,
    pub(crate) cache_misses: u64,
    pub(crate) cache_hit_rate: Option<f64>,
    pub(crate) pins: Vec<String>,
    /// Why the pinned paths are not up to date, if they are not.
    pub(crate) pin_error: Option<String>,
    /// The paths in the mount of the splits that are not sealed.
    pub(crate) unsealed_splits: Vec<String>,
    pub(crate) waiting_bytes: u64,
    pub(crate) waiting_files: u64,
    pub(crate) inodes: u64,
    pub(crate) store_requests: u64,
    pub(crate) store_failures: u64,
    pub(crate) store_read_bytes: u64,
    pub(crate) store_written_bytes: u64,
    pub(crate) fuse_requests: BTreeMap<String, u64>,
    pub(crate) errors: u64,
    pub(crate) last_error: Option<LoggedError>,
}

impl Daemon {
    /// Only the mount's owner sees the last error, which may name a file.
    pub(super) fn stats(&self, for_owner: bool) -> Stats {
        let (host, session) = (&self.view.host, &self.session);
        let (traffic, (errors, last_error)) = (host.store.traffic(), log::errors());
        let mut stats = Stats {
            path: to_text(self.point.as_os_str().as_encoded_bytes()),
            pid: std::process::id(),
            log: self.log.as_deref().map(show_path),
            read_only: self.read_only,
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
