//! Seal: freeze a split, upload what is left, write its tree, and mark it done.

use std::time::{Duration, Instant};

use super::Workspace;
use super::inode::*;
use super::state::Mode;
use super::upload::{Uploader, Urgency};
use crate::base::failpoint::failpoint;
use crate::base::id::derive_bytes;
use crate::cas::Writer;
use crate::diamond::Phase;
use crate::diamond::split::{Contents, drop_pins};
use crate::tree::*;
use crate::{Error, ErrorKind, Result};

/// The kernel reports a close only after `close` has returned, so a seal that follows at once must wait.
const RELEASE_WAIT: Duration = Duration::from_secs(2);

impl Workspace {
    /// Succeeds once the split is done and is sure to be in the bundle. It can be repeated after any failure.
    pub(crate) fn seal(&self) -> Result<()> {
        let (store, mut uploader) = (&self.shared.host.store, self.uploader.lock());
        if self.state.lock().mode != Mode::Retired {
            let done = self.mark_done(&mut uploader).inspect_err(|_| *uploader = None);
            done.map_err(|error| self.explain(error))?;
        }
        self.attempt.is_done(store)?;
        self.attempt.await_verdict(store).map_err(|error| self.explain(error))?;
        *uploader = None;
        failpoint("seal.accepted")?;
        self.retire()
    }

    fn explain(&self, error: Error) -> Error {
        if error.kind() != ErrorKind::Conflict || self.state.lock().mode == Mode::Writable {
            return error;
        }
        let split = &self.attempt.split;
        if split
            .diamond
            .get(&self.shared.host.store)
            .is_ok_and(|diamond| matches!(diamond.phase, Phase::Canceling | Phase::Canceled))
        {
            return error.hint("copy its files elsewhere: they stay readable until `diamond clean` or `gc`");
        }
        error.hint(format!(
            "its files stay readable: copy them elsewhere, then run `facetfs diamond split discard {} --split {}`",
            split.diamond.flags(),
            split.id
        ))
    }

    fn mark_done(&self, uploader: &mut Option<Uploader>) -> Result<()> {
        let store = &self.shared.host.store;
        let sealed_as = self.state.lock().header.sealed_as.clone();
        if sealed_as.is_some() && self.attempt.is_done(store)? {
            return Ok(());
        }
        let before = self.freeze()?;
        if let Err(error) = self.attempt.check_sealable(store) {
            // A diamond that has turned the split away will never take it, so it stays frozen.
            if error.kind() == ErrorKind::Conflict {
                self.attempt.mark_failed(store)
            } else {
                self.thaw(before)
            }
            return Err(error);
        }
        let store_tree = || failpoint("seal.uploading").and_then(|()| self.store_tree(uploader));
        let contents = sealed_as.map_or_else(store_tree, Ok).inspect_err(|_| self.thaw(before))?;
        // Also on a repeat, because the journal may have been what failed.
        let mut state = self.state.lock();
        state.edit_header().sealed_as = Some(contents.clone());
        self.journal(&mut state)?;
        drop(state);
        self.shared.journal.sync()?;
        failpoint("seal.frozen")?;
        self.attempt.mark_done(self.uploader(uploader)?, &contents)
    }

    /// Stops changes once no named file is open for writing, and returns the mode before.
    fn freeze(&self) -> Result<Mode> {
        let (mut state, deadline) = (self.state.lock(), Instant::now() + RELEASE_WAIT);
        loop {
            let is_open = |inode: &Inode| {
                matches!(inode, Inode { names: 1.., data: Data::File(FileData { writers: 1.., .. }), .. })
            };
            let Some(open) = state.inodes.iter().find_map(|(ino, inode)| is_open(inode).then_some(*ino))
            else {
                return Ok(state.freeze());
            };
            if Instant::now() >= deadline {
                return Err(Error::conflict(format!(
                    "cannot seal {}: {} is still open for writing",
                    self.attempt.split,
                    state.path_of(open)
                ))
                .hint("close it, or end the program that has it open, and seal again"));
            }
            self.closed.wait_until(&mut state, deadline);
        }
    }

    /// A split that was discarded meanwhile stays retired: the journal no longer has its header.
    fn thaw(&self, before: Mode) {
        let mut state = self.state.lock();
        if state.mode == Mode::Frozen {
            state.mode = before;
        }
    }

    fn store_tree(&self, uploader: &mut Option<Uploader>) -> Result<Contents> {
        while self.upload_batch(uploader, Urgency::Now)? {}
        let writer = self.uploader(uploader)?;
        let mut timed = self.store_dir(writer, Ino::ROOT, Timestamp::default(), 0)?;
        let mut hints: Vec<_> = self.state.lock().header.hints.iter().copied().collect();
        hints.extend(self.attempt.base.iter().flat_map(|base| &base.hints));
        timed.tree.dir = settle_links(writer, &hints, timed.tree.dir)?;
        let earlier = Snapshot { tree: timed.tree.clone(), hints };
        let snapshot = Snapshot::drawing_on(writer, timed.tree, [&earlier])?;
        writer.confirm().map(|()| Contents { snapshot, times: timed.times })
    }

    /// `moved` is the last rename of a directory above, which gave everything in it a new path.
    fn store_dir(&self, writer: &Writer, ino: Ino, moved: Timestamp, depth: usize) -> Result<TimedTree> {
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        // The root is always read, for the reserved names that a base may have there.
        let mut state = if ino == Ino::ROOT { self.lock_loaded(&[ino])? } else { self.state.lock() };
        let inode = state.get(ino)?;
        let (meta, changed, moved) = (inode.meta.clone(), inode.ctime, moved.max(inode.written));
        let dir = inode.dir()?;
        if let Some(dir) = dir.unloaded {
            return Ok(TimedTree { tree: Tree { dir, meta }, times: Uploaded { at: changed, below: None } });
        }
        let kept = dir.after(0).filter(|(_, name, _)| !(ino == Ino::ROOT && is_reserved_at_root(name)));
        let mut children: Vec<_> = kept.map(|(_, name, child)| (name.clone(), child)).collect();
        drop(state);
        children.sort_unstable();
        let mut built = TimedDirBuilder::new(writer, true);
        for (name, child) in children {
            let (node, uploaded) = match self.leaf(child, moved)? {
                Some(leaf) => leaf,
                None => self
                    .store_dir(writer, child, moved, depth + 1)
                    .map(|timed| (timed.tree.into(), timed.times))?,
            };
            built.push(Entry { name, node }, uploaded)?;
        }
        built.finish(meta, changed)
    }

    /// `None` for a directory.
    fn leaf(&self, ino: Ino, moved: Timestamp) -> Result<Option<(Node, Uploaded)>> {
        let mut state = self.state.lock();
        let inode = state.get(ino)?;
        let body = match &inode.data {
            Data::Dir(_) => return Ok(None),
            Data::Other(body) => (**body).clone(),
            Data::File(FileData { backing: Backing::Stored(content), .. }) => Body::File(*content),
            Data::File(_) => {
                return Err(
                    Error::other(format!("{} was not uploaded", state.path_of(ino))).hint("seal again")
                );
            }
        };
        let link =
            (inode.names > 1).then(|| Link { group: derive_bytes(&[&ino.to_bytes()]), count: inode.names });
        let written = if inode.written == Timestamp::default() { inode.ctime } else { inode.written };
        Ok(Some((
            Node { meta: inode.meta.clone(), body, link },
            Uploaded { at: written.max(moved), below: None },
        )))
    }

    /// Takes the split out of the journal, with its pins and staging files. Holders can still read it.
    pub(super) fn retire(&self) -> Result<()> {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.mode, Mode::Retired) == Mode::Retired {
            return Ok(());
        }
        let writers = state.header.writers.clone();
        drop(state);
        self.shared.journal.remove_split(self.attempt.id)?;
        let _ = std::fs::remove_dir_all(&self.staging_dir);
        drop_pins(&self.shared.host.store, &writers);
        Ok(())
    }
}
