//! Writable splits: a POSIX tree in memory, kept safe by a journal and by staging files.
//!
//! Every operation changes the tree and writes the journal under the split's one lock, before it is
//! acknowledged. Whatever it needs from the store it gets first, with that lock released.
//! Lock order: the registry, a split's uploader, its state.

mod acl;
mod attributes;
mod base;
mod bytes;
mod inode;
mod journal;
mod names;
mod recover;
mod registry;
mod seal;
mod state;
mod upload;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub(crate) use acl::ACCESS as ACCESS_ACL;
pub(crate) use attributes::{AttributeChanges, Shape};
pub(crate) use inode::{Ino, position_of};
pub(crate) use names::{NewBody, NewInode, Rename};
pub(crate) use registry::Workspaces;

use crate::base::error::IoContext;
use crate::base::files::{create_private_dir, sync_dir};
use crate::cas::Reader;
use crate::diamond::split::Attempt;
use crate::{Error, Result};
use inode::{Backing, Data, StagingId};
use state::{Mode, State};

pub(crate) struct Workspace {
    shared: Arc<registry::Shared>,
    pub(crate) attempt: Attempt,
    reader: Reader,
    staging_dir: PathBuf,
    started: Instant,
    state: Mutex<State>,
    /// Signalled when a file loses its last writer.
    closed: Condvar,
    uploader: Mutex<Option<upload::Uploader>>,
}

/// Keeps an inode alive after its last name is gone.
pub(crate) struct Held {
    pub(crate) workspace: Arc<Workspace>,
    pub(crate) ino: Ino,
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut state = self.workspace.state.lock();
        if let Ok(inode) = state.get(self.ino) {
            inode.holds -= 1;
            self.workspace.reap(&mut state, self.ino);
        }
    }
}

impl Workspace {
    fn new(shared: &Arc<registry::Shared>, state: State) -> Result<Arc<Self>> {
        let attempt = state.header.attempt.clone();
        let staging_dir = shared.staging_root.join(attempt.id.to_string());
        create_private_dir(&staging_dir)?;
        sync_dir(&shared.staging_root).at("sync", &shared.staging_root)?;
        let hints: Vec<_> =
            attempt.base.iter().flat_map(|base| &base.hints).chain(&state.header.hints).copied().collect();
        Ok(Arc::new(Self {
            shared: shared.clone(),
            reader: shared.host.cas.reader(&hints),
            attempt,
            staging_dir,
            started: Instant::now(),
            state: Mutex::new(state),
            closed: Condvar::new(),
            uploader: Mutex::new(None),
        }))
    }

    pub(crate) fn root(self: &Arc<Self>) -> Result<Held> {
        self.hold(&mut self.state.lock(), Ino::ROOT)
    }

    pub(crate) fn store_id(&self) -> crate::store::StoreId {
        self.shared.host.store.format().id
    }

    /// Whether it is sealed or discarded, and so no longer this mount's to keep.
    pub(crate) fn is_retired(&self) -> bool {
        self.state.lock().mode == Mode::Retired
    }

    fn hold(self: &Arc<Self>, state: &mut State, ino: Ino) -> Result<Held> {
        state.get(ino)?.holds += 1;
        Ok(Held { workspace: self.clone(), ino })
    }

    /// Frees an inode that has neither a name nor a holder.
    fn reap(&self, state: &mut State, ino: Ino) {
        let std::collections::hash_map::Entry::Occupied(inode) = state.inodes.entry(ino) else { return };
        if inode.get().names + inode.get().holds == 0
            && let Data::File(file) = inode.remove().data
            && let Backing::Staged(id) = file.backing
        {
            // If a power loss undoes the removal, what was synced must come back with its name.
            if file.synced || state.behind { state.trash.push(id) } else { self.delete_staging(id) }
        }
    }

    fn staging_path(&self, id: StagingId) -> PathBuf {
        self.staging_dir.join(id.0.to_string())
    }

    /// Best effort: recovery deletes what is left.
    fn delete_staging(&self, id: StagingId) {
        let _ = std::fs::remove_file(self.staging_path(id));
    }

    fn journal(&self, state: &mut State) -> Result<()> {
        state.write_to(&self.shared.journal)
    }

    fn check_writable(&self, state: &mut State) -> Result<()> {
        match state.mode {
            // While the journal is failing, no further change may get ahead of it.
            Mode::Writable if state.behind => self.journal(state),
            Mode::Writable => Ok(()),
            Mode::Frozen | Mode::Retired => Err(Error::os(libc::EROFS)),
        }
    }

    /// Locks the split to change one inode. A file with no name is no part of a seal, and stays writable.
    fn lock_to_change(&self, ino: Ino) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if state.get(ino)?.names > 0 {
            self.check_writable(&mut state)?;
        }
        Ok(state)
    }
}
