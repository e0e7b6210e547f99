//! The tree that a mount shows. It needs no kernel: `facetfs-mount` serves it.
//!
//! Each top-level directory is one file here, and one line in [`TOP_LEVEL`].

mod artifacts;
mod boot;
mod builds;
mod failure;
mod folder;
mod gather;
mod jobs;
mod repos;
mod split;
mod stored;

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use facetfs_mount::{Answer, FileSystem, Node, Space};

pub(crate) use folder::{Child, Folder};
pub(crate) use gather::Gathered;

use crate::Result;
use crate::base::files::spare_bytes;
use crate::base::patience;
use crate::facets::diamond::split::SplitRef;
use crate::fs::workspace::Workspaces;
use crate::storage::cas::Content;
use crate::storage::host::Host;
use crate::storage::store::{Mirror, Recorder, Store, StoreId};
use crate::storage::transfer::{REFERENCE_XATTR, encode_reference};

type MakeChild = fn() -> Child;

const TOP_LEVEL: &[(&str, MakeChild)] = &[
    ("jobs", || Child::folder(jobs::Jobs)),
    ("artifacts", || Child::folder(artifacts::Artifacts)),
    ("builds", || Child::folder(builds::Builds)),
    ("boot", || Child::folder(boot::Boot)),
    ("repos", || Child::folder(repos::Repos)),
];

/// These can be read and not set, and are not listed, so that `cp -a` does not carry them off.
const OWN_XATTRS: &[u8] = b"user.facetfs.";
const DIGEST_XATTR: &[u8] = b"user.facetfs.blake3";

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
    started: SystemTime,
}

impl View {
    /// With `journal_dir`, the state of one mount point, splits can be written.
    pub(crate) fn open(host: Host, journal_dir: Option<&Path>, writers: Option<u32>) -> Result<Arc<Self>> {
        let (records, mirror) = host.store.mirrored(host.state_dir().join("records"));
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let mut view =
            Self { host, records, mirror, workspaces: None, owner, writers, started: SystemTime::now() };
        view.workspaces =
            journal_dir.map(|dir| Workspaces::open(&view.host, dir, view.shown_owner())).transpose()?;
        Ok(Arc::new(view))
    }

    /// A root mount shows recorded owners, and any other shows the mounting user.
    pub(crate) fn shown_owner(&self) -> Option<(u32, u32)> {
        (self.owner.0 != 0).then_some(self.owner)
    }

    /// Makes the next lookups ask the store.
    pub(crate) fn expire_records(&self) {
        self.mirror.expire();
    }

    fn unsealed_splits(&self) -> Vec<SplitRef> {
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
                ..*self
            }),
            recorder,
        )
    }
}

fn content_xattr(store: StoreId, content: &Content, name: &[u8]) -> Option<Vec<u8>> {
    match name {
        DIGEST_XATTR => Some(content.digest.to_string().into()),
        REFERENCE_XATTR => Some(encode_reference(store, content)),
        _ => None,
    }
}

struct Top;

impl Folder for Top {
    fn child(&self, _: &View, name: &str) -> Result<Option<Child>> {
        Ok(TOP_LEVEL.iter().find(|(known, _)| *known == name).map(|(_, make)| make()))
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(TOP_LEVEL.iter().map(|(name, _)| (*name).to_owned()).collect())
    }
}

/// A view from one of its directories down.
pub(crate) struct Mounted {
    pub(crate) view: Arc<View>,
    pub(crate) root: Arc<dyn Node>,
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
