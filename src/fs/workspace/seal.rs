//! Seal: freeze a split, upload what is left, write its tree, and mark it done.
//!
//! Any step may fail, or the daemon may die, and the seal can then be repeated. Up to the point where the
//! journal has the tree, a failure thaws the split. From there on it may be done, and never changes again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ids::Ino;
use super::names::Names;
use super::snapshot::store_tree;
use super::table::{Mode, State, Table};
use super::upload::{Exclusive, Uploader, Urgency};
use crate::base::failpoint::failpoint;
use crate::facets::diamond::Phase;
use crate::facets::diamond::split::{Attempt, Contents, drop_pins};
use crate::storage::store::Store;
use crate::storage::tree::is_reserved_at_root;
use crate::{Error, ErrorKind, Result};

/// The kernel reports a close only after `close` has returned, so a seal that follows at once must wait.
const RELEASE_WAIT: Duration = Duration::from_secs(2);
const MAX_NAMED_FILES: usize = 10;

pub(crate) struct Sealer {
    store: Store,
    attempt: Attempt,
    table: Arc<Table>,
    names: Arc<Names>,
    uploader: Arc<Uploader>,
}

impl Sealer {
    pub(super) fn new(store: Store, table: Arc<Table>, names: Arc<Names>, uploader: Arc<Uploader>) -> Self {
        let attempt = table.lock().header.attempt.clone();
        Self { store, attempt, table, names, uploader }
    }

    /// Succeeds once the split is done and is sure to be in the bundle. Returns what the user should know.
    pub(crate) fn seal(&self) -> Result<Vec<String>> {
        let mut uploader = self.uploader.lock();
        if self.table.lock().mode != Mode::Retired {
            self.mark_done(&mut uploader).map_err(|error| self.explain(error))?;
        }
        self.attempt.is_done(&self.store)?;
        self.attempt.await_verdict(&self.store).map_err(|error| self.explain(error))?;
        uploader.end_session();
        failpoint("seal.accepted")?;
        let warnings = self.reserved_names()?;
        self.retire().map(|()| warnings)
    }

    fn reserved_names(&self) -> Result<Vec<String>> {
        let mut state = self.table.lock();
        let names = state.get(Ino::ROOT)?.dir()?.after(0).map(|(_, name, _)| name);
        let warning = |name| format!("leaving out {name}, which is a reserved name at the root of a bundle");
        Ok(names.filter(|name| is_reserved_at_root(name)).map(warning).collect())
    }

    fn explain(&self, error: Error) -> Error {
        if error.kind() != ErrorKind::Conflict || self.table.lock().mode == Mode::Writable {
            return error;
        }
        let split = &self.attempt.split;
        let diamond = split.diamond.get(&self.store);
        if diamond.is_ok_and(|diamond| matches!(diamond.phase, Phase::Canceling | Phase::Canceled)) {
            return error.hint("copy its files elsewhere: they stay readable until `diamond clean` or `gc`");
        }
        error.hint(format!(
            "its files stay readable: copy them elsewhere, then run `facetfs diamond split discard {} --split {}`",
            split.diamond.flags(),
            split.id
        ))
    }

    fn mark_done(&self, uploader: &mut Exclusive<'_>) -> Result<()> {
        let sealed_as = self.table.lock().header.sealed_as.clone();
        if sealed_as.is_some() && self.attempt.is_done(&self.store)? {
            return Ok(());
        }
        let before = self.freeze()?;
        if let Err(error) = self.attempt.check_sealable(&self.store) {
            // A diamond that has turned the split away will never take it, so it stays frozen.
            if error.kind() == ErrorKind::Conflict {
                self.attempt.mark_failed(&self.store);
            } else {
                self.thaw(before);
            }
            return Err(error);
        }
        let stored =
            sealed_as.map_or_else(|| self.store_all(uploader), Ok).inspect_err(|_| self.thaw(before));
        let published = stored.and_then(|contents| self.publish(uploader, &contents));
        published.inspect_err(|_| uploader.end_session())
    }

    /// Stops changes once no named file is open for writing, and returns the mode before.
    fn freeze(&self) -> Result<Mode> {
        let (mut state, deadline) = (self.table.lock(), Instant::now() + RELEASE_WAIT);
        loop {
            let open = state.named_files().find(|(_, file)| file.writers > 0);
            let Some((open, _)) = open else { break };
            if Instant::now() >= deadline {
                let (split, path) = (&self.attempt.split, state.path_of(open));
                return Err(Error::conflict(format!(
                    "cannot seal {split}: {path} is still open for writing"
                ))
                .hint("close it, or end the program that has it open, and seal again"));
            }
            self.table.closed.wait_until(&mut state, deadline);
        }
        self.check_nothing_lost(&state)?;
        Ok(state.freeze())
    }

    fn check_nothing_lost(&self, state: &State) -> Result<()> {
        let mut hurt: Vec<_> =
            state.named_files().filter(|(_, file)| !file.lost.is_empty()).map(|(ino, _)| ino).collect();
        if hurt.is_empty() {
            return Ok(());
        }
        hurt.sort_unstable();
        let mut paths: Vec<_> =
            hurt.iter().take(MAX_NAMED_FILES).map(|ino| state.path_of(*ino).to_string()).collect();
        if hurt.len() > paths.len() {
            paths.push(format!("and {} more files", hurt.len() - paths.len()));
        }
        let (split, paths) = (&self.attempt.split, paths.join(", "));
        Err(Error::corrupt(format!("cannot seal {split}: the staging disk refused writes to {paths}"))
            .hint("free some space on it, then write each such file again or remove it"))
    }

    /// A split that was discarded meanwhile stays retired: the journal no longer has its header.
    fn thaw(&self, before: Mode) {
        let mut state = self.table.lock();
        if state.mode == Mode::Frozen {
            state.mode = before;
        }
    }

    fn store_all(&self, uploader: &mut Exclusive<'_>) -> Result<Contents> {
        failpoint("seal.uploading")?;
        while uploader.run_batch(Urgency::ForSeal)? {}
        if uploader.writer()?.heed_ledger()? {
            self.doubt_what_was_stored();
            while uploader.run_batch(Urgency::ForSeal)? {}
        }
        self.names.load(Ino::ROOT)?;
        store_tree(&self.table, uploader.writer()?)
    }

    /// Has every file that was written here pinned again. One that is in a damaged pack is then stored
    /// again from the cache, or fails the seal by name.
    fn doubt_what_was_stored(&self) {
        let mut state = self.table.lock();
        let written = state.inodes.iter_mut().filter(|(_, inode)| inode.names > 0 && !inode.is_as_in_base());
        let mut doubted = Vec::new();
        for (ino, inode) in written {
            if let Ok(file) = inode.file() {
                file.pinned = false;
                doubted.push(*ino);
            }
        }
        doubted.into_iter().for_each(|ino| state.offer_for_upload(ino));
    }

    fn publish(&self, uploader: &mut Exclusive<'_>, contents: &Contents) -> Result<()> {
        // Also on a repeat, because the journal may have been what failed.
        let mut state = self.table.lock();
        state.edit_header().sealed_as = Some(contents.clone());
        self.table.journal(&mut state)?;
        drop(state);
        self.table.sync_journal()?;
        failpoint("seal.frozen")?;
        self.attempt.mark_done(uploader.writer()?, contents)
    }

    /// Takes the split out of the journal, with its pins and staging files. Holders can still read it.
    pub(super) fn retire(&self) -> Result<()> {
        let mut state = self.table.lock();
        if std::mem::replace(&mut state.mode, Mode::Retired) == Mode::Retired {
            return Ok(());
        }
        let writers = state.header.writers.clone();
        drop(state);
        self.table.erase()?;
        drop_pins(&self.store, &writers);
        Ok(())
    }
}
