//! The tree that a worker mounts for its commands.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use facetfs_mount::{MountOptions, Session};

use super::folder::{Child, Folder};
use super::mounted::Mounted;
use super::sources::View;
use crate::base::mounts::facetfs_mounts;
use crate::facets::job::{Shelf, Workshop};
use crate::storage::host::Host;
use crate::storage::tree::Snapshot;
use crate::{Error, Result};

struct Attempts(Shelf);

struct Deps(Arc<BTreeMap<String, Snapshot>>);

impl Folder for Attempts {
    fn child(&self, _: &View, name: &str) -> Result<Option<Child>> {
        Ok(self.0.trees_of(name).map(|trees| Child::folder(Deps(trees))))
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(self.0.attempts())
    }
}

impl Folder for Deps {
    fn child(&self, _: &View, name: &str) -> Result<Option<Child>> {
        Ok(self.0.get(name).cloned().map(Child::snapshot))
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(self.0.keys().cloned().collect())
    }
}

/// Clears a mount point, whether its process lives or not.
fn detach(point: &Path) {
    if facetfs_mounts().iter().any(|mount| mount.point == point) {
        let _ = facetfs_mount::detach(point);
    }
}

impl View {
    /// Runs `work` with a workshop under `parent` whose shelf is mounted. This process serves the mount,
    /// which so cannot outlive it. `on_end` is called if the mount goes, for whatever reason.
    pub(crate) fn with_workshop<T>(
        host: &Host,
        parent: &Path,
        on_end: impl FnOnce() + Send + 'static,
        work: impl FnOnce(&Workshop) -> Result<T>,
    ) -> Result<T> {
        let (workshop, view) = (Workshop::open(parent, detach)?, Self::open(host.clone(), None, None)?);
        let root = Child::folder(Attempts(workshop.shelf.clone())).into_node(&view, String::new())?;
        let options =
            MountOptions { source: host.store.url().to_string(), read_only: true, ..Default::default() };
        let point = workshop.mount_point();
        let tree = Arc::new(Mounted { view, root, handle_notes: None });
        let _session = Session::mount(tree, &point, &options, |_| on_end())
            .map_err(|cause| Error::io("mount on", &point, cause).hint("a worker needs access to FUSE"))?;
        let result = work(&workshop);
        detach(&point);
        result
    }
}
