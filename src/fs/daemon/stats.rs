//! What a mount says of itself, to `facetfs status` and to Prometheus.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::base::log::LoggedError;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Stats {
    pub(crate) path: String,
    pub(crate) pid: u32,
    pub(crate) version: Option<String>,
    /// The path that the daemon's binary had when it started. A release that cannot reload gives none.
    pub(crate) binary: Option<String>,
    pub(crate) reloads: u64,
    /// The file that a detached daemon logs to.
    pub(crate) log: Option<String>,
    pub(crate) read_only: bool,
    /// Only for what `facetfs attach` mounted.
    pub(crate) attached: Option<Attached>,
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

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Attached {
    /// From the top of the whole tree, with links followed.
    pub(crate) path: String,
    /// Why the tree is served through FUSE and not as an image, if it is.
    pub(crate) image_off_reason: Option<String>,
}
