//! Hands all the splits of a mount point to the next daemon.

use std::collections::{HashMap, HashSet};
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::ids::Ino;
use super::inode::Inode;
use super::registry::{Listed, Workspaces};
use super::saved::SavedTable;
use super::split::Workspace;
use super::table::{Held, Mode};
use crate::base::id::Token;
use crate::facets::diamond::split::SplitRef;
use crate::{Error, Result};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SavedSplits {
    /// Each with whether its name still leads to it.
    tables: Vec<(SavedTable, bool)>,
    dropped: Vec<SplitRef>,
}

/// Keeps all that was handed over alive until [`Self::release`]. Merely dropping it lets nothing go, for that
/// would delete staging files which the old daemon needs if it has to go on.
#[derive(Default)]
pub(crate) struct Inherited {
    splits: ManuallyDrop<HashMap<Token, Arc<Workspace>>>,
    unnamed: ManuallyDrop<Vec<Held>>,
}

impl Workspaces {
    /// Saves the running splits and those that are `held`. None of them changes until `then` returns.
    pub(crate) fn with_saved<T>(
        &self,
        mut held: HashMap<Token, Arc<Workspace>>,
        then: impl FnOnce(SavedSplits) -> Result<T>,
    ) -> Result<T> {
        self.staging.empty_trash()?;
        let (listed, mut saved) = (self.splits.lock(), SavedSplits::default());
        let mut named = HashSet::new();
        for (split, listed) in listed.iter() {
            if matches!(listed, Listed::Dropped) {
                saved.dropped.push(split.clone());
            } else if let Some(workspace) = listed.workspace() {
                named.insert(workspace.attempt.id);
                held.insert(workspace.attempt.id, workspace);
            }
        }
        let mut locked = Vec::new();
        for (attempt, workspace) in &held {
            let state = locked.push_mut(workspace.table.lock());
            workspace.table.journal(state)?;
            saved.tables.push((SavedTable::of(state)?, named.contains(attempt)));
        }
        then(saved)
    }

    /// Takes in what another daemon saved. It changes nothing on disk, so that one may still be running.
    pub(crate) fn inherit(&self, saved: SavedSplits) -> Result<Inherited> {
        let (mut listed, mut inherited) = (self.splits.lock(), Inherited::default());
        listed.extend(saved.dropped.into_iter().map(|split| (split, Listed::Dropped)));
        for (table, is_named) in saved.tables {
            let mut state = table.restore()?;
            if !is_named {
                state.mode = Mode::Retired;
            }
            let unnamed = state.inodes.iter().filter(|(_, inode)| inode.names == 0);
            let unnamed: Vec<_> = unnamed.map(|(ino, _)| *ino).collect();
            let workspace = self.assemble(state);
            inherited.splits.insert(workspace.attempt.id, workspace.clone());
            for ino in unnamed {
                inherited.unnamed.push(workspace.hold(ino)?);
            }
            if is_named {
                listed.insert(workspace.attempt.split.clone(), Listed::Live(workspace, Instant::now()));
            }
        }
        Ok(inherited)
    }

    /// Opens the journal, and finishes the deleting that the old daemon had begun. Call it before serving.
    pub(crate) fn take_over(&self, inherited: &Inherited) -> Result<()> {
        if inherited.splits.is_empty() {
            return Ok(());
        }
        self.journal.sync()?;
        for (attempt, workspace) in inherited.splits.iter() {
            if workspace.is_retired() {
                workspace.table.erase()?;
            } else {
                let used: HashSet<_> =
                    workspace.table.lock().inodes.values().filter_map(Inode::staging_id).collect();
                self.staging.sweep(*attempt, |id| used.contains(&id));
                self.staging.create_dir(*attempt)?;
            }
        }
        Ok(())
    }
}

impl Inherited {
    /// An inode of the split that has this attempt id.
    pub(crate) fn hold(&self, attempt: Token, ino: Ino) -> Result<(Arc<Workspace>, Held)> {
        let workspace = self.splits.get(&attempt).ok_or_else(|| Error::corrupt("an inode has no split"))?;
        Ok((workspace.clone(), workspace.hold(ino)?))
    }

    /// Leaves it to the kernel's inodes to keep alive what they need.
    pub(crate) fn release(self) {
        drop(ManuallyDrop::into_inner(self.unnamed));
        drop(ManuallyDrop::into_inner(self.splits));
    }
}
