//! A view as a file system.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use facetfs_mount::{Answer, FileSystem, Node, Space};

use super::sources::View;
use crate::base::files::spare_bytes;
use crate::base::patience;

/// A view from one of its directories down.
pub(crate) struct Mounted {
    pub(super) view: Arc<View>,
    pub(super) root: Arc<dyn Node>,
    /// Where to keep what file handles need, if they are to last.
    pub(super) handle_notes: Option<PathBuf>,
}

impl Mounted {
    /// One whose file handles last, through `state_dir`, the state of its mount point.
    pub(crate) fn lasting(view: Arc<View>, root: Arc<dyn Node>, state_dir: &Path) -> Self {
        Self { view, root, handle_notes: Some(state_dir.join("handles")) }
    }
}

impl FileSystem for Mounted {
    fn root(&self) -> Arc<dyn Node> {
        self.root.clone()
    }

    /// That of the staging disk, which is what limits a write.
    fn space(&self) -> Answer<Space> {
        let dir = self.view.host.state_dir();
        let Ok(disk) = rustix::fs::statvfs(dir) else { return Ok(Space::default()) };
        let (total_bytes, free_bytes) = (disk.f_blocks * disk.f_frsize, spare_bytes(dir).unwrap_or(0));
        Ok(Space { total_bytes, free_bytes, total_files: disk.f_files, free_files: disk.f_favail })
    }

    fn handle_notes(&self) -> Option<PathBuf> {
        self.handle_notes.clone()
    }

    fn forbid_waiting(&self) {
        patience::allow_ranks(0);
    }

    fn refused_rank(&self) -> usize {
        patience::refused() as usize
    }

    fn allow_waiting(&self, rank: usize) {
        const { assert!(patience::RANKS == facetfs_mount::WAIT_RANKS) };
        patience::allow_ranks(rank + 1);
    }
}
