//! What the nodes of one mount read from.

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use crate::Result;
use crate::facets::cache::Browser;
use crate::facets::diamond::split::SplitRef;
use crate::fs::workspace::Workspaces;
use crate::storage::host::Host;
use crate::storage::image::Layouts;
use crate::storage::store::{Mirror, NamedBy, Recorder, Store};

pub(crate) struct View {
    pub(crate) host: Host,
    /// The store for reading records, which may be up to a second old, or older in an outage.
    pub(crate) records: Store,
    pub(crate) mirror: Mirror,
    /// `None` on a read-only mount.
    pub(crate) workspaces: Option<Workspaces>,
    /// The user and group of the daemon.
    pub(crate) owner: (u32, u32),
    /// A group whose members may make repos, diamonds and splits, and commit.
    pub(crate) writers: Option<u32>,
    pub(super) started: SystemTime,
    pub(super) layouts: Arc<Layouts>,
    pub(super) actions: Arc<Browser>,
}

impl View {
    /// With `journal_dir`, the state of one mount point, splits can be written.
    pub(crate) fn open(host: Host, journal_dir: Option<&Path>, writers: Option<u32>) -> Result<Arc<Self>> {
        let mut view = Self::without_splits(host, writers);
        view.workspaces =
            journal_dir.map(|dir| Workspaces::open(&view.host, dir, view.shown_owner())).transpose()?;
        Ok(Arc::new(view))
    }

    pub(super) fn without_splits(host: Host, writers: Option<u32>) -> Self {
        let (records, mirror) = host.store.mirrored(host.state_dir().join("records"));
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let (layouts, actions) = (Layouts::new(host.state_dir()), Arc::new(Browser::new(host.clone())));
        Self {
            host,
            records,
            mirror,
            workspaces: None,
            owner,
            writers,
            started: SystemTime::now(),
            layouts,
            actions,
        }
    }

    /// A root mount shows recorded owners, and any other shows the mounting user.
    pub(crate) fn shown_owner(&self) -> Option<(u32, u32)> {
        (self.owner.0 != 0).then_some(self.owner)
    }

    /// Makes the next lookups ask the store.
    pub(crate) fn expire_records(&self) {
        self.mirror.expire();
    }

    /// The names in a directory of records, each of which is about to be looked up.
    pub(super) fn names_in(&self, dir: &str) -> Result<Vec<String>> {
        self.mirror.look_ahead(dir, NamedBy::Directory)?;
        self.records.objects().children(dir)
    }

    pub(super) fn unsealed_splits(&self) -> Vec<SplitRef> {
        self.workspaces
            .iter()
            .flat_map(Workspaces::unsealed)
            .map(|workspace| workspace.attempt.split.clone())
            .collect()
    }

    /// A read-only view that asks the store itself, and notes what it asks.
    pub(crate) fn recording(&self) -> (Arc<Self>, Recorder) {
        let (records, recorder) = self.host.store.recorded();
        (
            Arc::new(Self {
                host: self.host.clone(),
                records,
                mirror: self.mirror.clone(),
                workspaces: None,
                layouts: self.layouts.clone(),
                actions: self.actions.clone(),
                ..*self
            }),
            recorder,
        )
    }
}
