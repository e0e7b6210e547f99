//! All the splits of one mount point.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ids::Ino;
use super::inode::{Inode, Owner};
use super::journal::Journal;
use super::names::NewInode;
use super::recover::recover;
use super::space::Space;
use super::split::Workspace;
use super::staging::Staging;
use super::table::{Header, State, Table};
use super::upload::Urgency;
use crate::base::parallel::map_requests;
use crate::facets::diamond::DiamondRef;
use crate::facets::diamond::split::{self, SplitId, SplitRef, Start};
use crate::storage::host::Host;
use crate::storage::tree::Meta;
use crate::{Error, Result};

/// No split is checked for a discard by another host more often than this.
const VOID_CHECK_INTERVAL: Duration = Duration::from_secs(10);

pub(super) enum Listed {
    /// With when the store last said that it still counts.
    Live(Arc<Workspace>, Instant),
    /// Sealed. It is served from memory for as long as the kernel holds it, so that a working
    /// directory in it stays valid.
    Sealed(Weak<Workspace>),
    /// Discarded, taken over or cleaned away, with its files.
    Dropped,
}

impl Listed {
    pub(super) fn workspace(&self) -> Option<Arc<Workspace>> {
        match self {
            Self::Live(workspace, _) => Some(workspace.clone()),
            Self::Sealed(workspace) => workspace.upgrade(),
            Self::Dropped => None,
        }
    }
}

pub(crate) struct Workspaces {
    host: Host,
    pub(super) journal: Arc<Journal>,
    pub(super) staging: Arc<Staging>,
    space: Arc<Space>,
    /// Whom a mount that is not root's shows as the owner of what the base recorded.
    shown_owner: Option<(u32, u32)>,
    pub(super) splits: Mutex<BTreeMap<SplitRef, Listed>>,
}

impl Workspaces {
    /// Brings back every split that was running in `dir`, the state of one mount point.
    pub(crate) fn open(host: &Host, dir: &Path, shown_owner: Option<(u32, u32)>) -> Result<Self> {
        let workspaces = Self::empty(host, dir, shown_owner)?;
        recover(&workspaces.journal, &workspaces.staging)?
            .into_iter()
            .for_each(|state| workspaces.add(state));
        Ok(workspaces)
    }

    /// Like [`Self::open`], but leaves the journal unread, for splits that are handed over.
    pub(crate) fn empty(host: &Host, dir: &Path, shown_owner: Option<(u32, u32)>) -> Result<Self> {
        let journal = Arc::new(Journal::new(dir.join("journal")));
        let staging = Staging::open(dir.join("staging"), journal.clone(), host.cas.clone())?;
        let space = Space::new(staging.clone(), host.cas.clone());
        Ok(Self { host: host.clone(), journal, staging, space, shown_owner, splits: Mutex::default() })
    }

    pub(super) fn assemble(&self, state: State) -> Arc<Workspace> {
        let table = Table::new(state, self.journal.clone(), self.staging.clone());
        Workspace::new(&self.host, table, &self.space, self.shown_owner)
    }

    fn add(&self, state: State) {
        let workspace = self.assemble(state);
        self.splits.lock().insert(workspace.attempt.split.clone(), Listed::Live(workspace, Instant::now()));
    }

    /// Starts a split in the store, with `root` as its directory unless the diamond has a base.
    pub(crate) fn start(&self, diamond: &DiamondRef, id: SplitId, root: NewInode) -> Result<()> {
        self.space.wait_for(0)?;
        let store = &self.host.store;
        let attempt = split::start(store, diamond, Start::Mount(id), self.host.settings.contributor(), None)?;
        self.find(&attempt.split).map_or(Ok(()), |discarded| discarded.sealer.retire())?;
        let is_guest = root.uid != 0 && self.shown_owner.is_none_or(|(uid, _)| root.uid != uid);
        let guest = is_guest.then_some((root.uid, root.gid));
        let root = match &attempt.base {
            Some(base) => {
                Inode::from_base(base.tree.clone().into(), if is_guest { Owner::Lent } else { Owner::Base })
            }
            None => root.into_inode(&Meta::default()),
        };
        let (writers, hints) = Default::default();
        let mut state =
            State::new(Header { attempt: attempt.clone(), writers, hints, sealed_as: None, guest });
        state.edit_header();
        assert_eq!(state.insert(Inode { names: 1, ..root }), Ino::ROOT);
        let journaled = state.write_to(&self.journal).and_then(|()| self.journal.sync());
        journaled
            .and_then(|()| self.staging.create_dir(attempt.id))
            .inspect_err(|_| attempt.mark_failed(store))?;
        self.add(state);
        Ok(())
    }

    /// A split that this mount is writing, or has sealed and still holds.
    pub(crate) fn find(&self, split: &SplitRef) -> Option<Arc<Workspace>> {
        self.splits.lock().get(split)?.workspace()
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
            let Listed::Live(workspace, _) = listed else { return None };
            let workspace = workspace.clone();
            if workspace.is_retired() {
                *listed = Listed::Sealed(Arc::downgrade(&workspace));
                return None;
            }
            Some(workspace)
        });
        live.collect()
    }

    /// Starts the background uploads that are due, or that a full disk calls for.
    pub(crate) fn poll_uploads(&self) {
        let urgency = if self.space.take_request() { Urgency::ForRoom } else { Urgency::WhenDue };
        let hopeful = self.unsealed().iter().filter(|workspace| workspace.background.poll(urgency)).count();
        if urgency == Urgency::ForRoom && hopeful == 0 {
            self.space.give_up_hope();
        }
    }

    /// Of the splits that are `suspect`, forgets those that were discarded, taken over or cleaned away.
    pub(crate) fn drop_void(&self, suspect: impl Fn(&SplitRef) -> bool) -> Result<()> {
        let mut suspects = self.unsealed();
        suspects.retain(|workspace| suspect(&workspace.attempt.split));
        map_requests(&suspects, |workspace| self.drop_if_void(workspace)).map(drop)
    }

    /// Like [`Self::drop_void`] for the one split that has gone unchecked for longest.
    pub(crate) fn drop_void_in_turn(&self) -> Result<()> {
        let mut splits = self.splits.lock();
        let live = splits.values_mut().filter_map(|listed| match listed {
            Listed::Live(workspace, checked) if checked.elapsed() >= VOID_CHECK_INTERVAL => {
                Some((workspace, checked))
            }
            _ => None,
        });
        let Some((workspace, checked)) = live.min_by_key(|(_, checked)| **checked) else { return Ok(()) };
        *checked = Instant::now();
        let workspace = workspace.clone();
        drop(splits);
        self.drop_if_void(&workspace)
    }

    fn drop_if_void(&self, workspace: &Arc<Workspace>) -> Result<()> {
        let split = &workspace.attempt.split;
        if workspace.is_retired() || !workspace.attempt.is_void(&self.host.store)? {
            return Ok(());
        }
        tracing::info!("dropping {split}, which was discarded, taken over or cleaned");
        // A new split of that name may have started meanwhile.
        if let Some(listed) = self.splits.lock().get_mut(split)
            && matches!(listed, Listed::Live(other, _) if Arc::ptr_eq(other, workspace))
        {
            *listed = Listed::Dropped;
        }
        workspace.sealer.retire()
    }

    /// Makes everything that was written so far survive a power loss.
    pub(crate) fn sync_all(&self) -> Result<()> {
        let unsealed = self.unsealed();
        if unsealed.is_empty() {
            return Ok(());
        }
        for workspace in &unsealed {
            workspace.table.journal(&mut workspace.table.lock())?;
        }
        let disk = std::fs::File::open(&self.staging.root).map_err(Error::from_io)?;
        rustix::fs::syncfs(disk).map_err(Error::from_io)?;
        self.journal.sync()
    }

    /// Stops all changes, and makes them durable, for an unmount.
    pub(crate) fn close(&self) -> Result<()> {
        let unsealed = self.unsealed();
        for workspace in &unsealed {
            workspace.table.lock().freeze();
        }
        self.sync_all()?;
        self.staging.empty_trash()
    }
}
