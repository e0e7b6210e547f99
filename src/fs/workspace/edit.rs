//! Changes the bytes of a split's files. No change needs the store.
//!
//! One thread at a time has the turn to edit a file. It does all its waiting first, then changes the
//! staging file with the table unlocked, and only then tells the table and the journal. So a call that
//! fails, or a daemon that dies, leaves at most bytes that nothing refers to. No upload ends while a
//! file has a writer, which keeps its staging file in place.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::fs::FallocateFlags;

use super::attributes::drop_capabilities;
use super::file::{GROWTH_STEP_BYTES, MAX_FILE_BYTES, Staged};
use super::ids::{Ino, StagingId};
use super::inode::Data;
use super::patches::Patch;
use super::space::Space;
use super::table::{State, Table};
use crate::base::patience::{Wait, may_wait};
use crate::storage::cas::Content;
use crate::storage::tree::Timestamp;
use crate::{Error, ErrorKind, Result};

/// Longer than a write takes, and shorter than a sync.
const BRIEF_WAIT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
enum Edit<'a> {
    Write(&'a [u8]),
    /// Pages that were changed earlier, through a mapping.
    WriteBack(&'a [u8]),
    Allocate(FallocateFlags),
    /// Makes the file end where the range does.
    Resize,
}

impl Edit<'_> {
    fn replaces_bytes(self) -> bool {
        match self {
            Self::Write(_) | Self::WriteBack(_) => true,
            Self::Allocate(flags) => {
                flags.intersects(FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE)
            }
            Self::Resize => false,
        }
    }

    fn takes_disk(self) -> bool {
        match self {
            Self::Write(_) | Self::WriteBack(_) => true,
            Self::Allocate(flags) => !flags.contains(FallocateFlags::PUNCH_HOLE),
            Self::Resize => false,
        }
    }

    /// Returns the least size that the staging file then has.
    fn apply(self, staging: &File, range: &Range<u64>) -> io::Result<u64> {
        match self {
            Self::Write(bytes) | Self::WriteBack(bytes) => staging.write_all_at(bytes, range.start)?,
            Self::Resize => staging.set_len(range.end)?,
            Self::Allocate(flags) => {
                rustix::fs::fallocate(staging, flags, range.start, range.end - range.start)?;
                return Ok(staging.metadata()?.len());
            }
        }
        Ok(range.end)
    }

    /// Zeros need no checksum, since bytes that never reach the disk read as zeros too.
    fn patch(self, range: &Range<u64>, gap: &Range<u64>) -> Patch {
        let checksum = match self {
            Self::Write(bytes) | Self::WriteBack(bytes) => Some(crc32fast::hash(
                &bytes[(gap.start - range.start) as usize..(gap.end - range.start) as usize],
            )),
            Self::Allocate(_) | Self::Resize => None,
        };
        Patch { end: gap.end, checksum }
    }
}

pub(crate) struct FileEditor {
    table: Arc<Table>,
    space: Arc<Space>,
    /// The files whose turn is taken.
    busy: Mutex<HashSet<Ino>>,
    turn_ended: Condvar,
}

struct Turn<'a> {
    editor: &'a FileEditor,
    ino: Ino,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.editor.busy.lock().remove(&self.ino);
        self.editor.turn_ended.notify_all();
    }
}

fn range_of(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES);
    Ok(offset..end.ok_or_else(|| Error::os(libc::EFBIG))?)
}

impl FileEditor {
    pub(super) fn new(table: Arc<Table>, space: Arc<Space>) -> Self {
        Self { table, space, busy: Mutex::default(), turn_ended: Condvar::new() }
    }

    /// Each success must be followed by one [`Self::close`].
    pub(crate) fn open(&self, ino: Ino) -> Result<()> {
        let mut state = self.table.lock_to_change(ino)?;
        let file = state.file(ino)?;
        file.writers += 1;
        file.version = file.version.wrapping_add(1);
        Ok(())
    }

    /// The last close offers the file for upload.
    pub(crate) fn close(&self, ino: Ino) -> Result<()> {
        let mut state = self.table.lock();
        let file = state.file(ino)?;
        file.writers = file.writers.saturating_sub(1);
        if file.writers > 0 {
            return Ok(());
        }
        if std::mem::take(&mut file.times_pending) {
            state.edit(ino)?;
        }
        state.offer_for_upload(ino);
        self.table.closed.notify_all();
        self.table.journal(&mut state)
    }

    pub(crate) fn write(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        self.edit(ino, range_of(offset, bytes.len() as u64)?, Edit::Write(bytes))
    }

    /// A write whose caller may never hear of a failure. So the file remembers that, until the range is
    /// written again or cut off: reading it, `fsync` and the seal all fail.
    pub(crate) fn write_back(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = range_of(offset, bytes.len() as u64)?;
        self.edit(ino, range.clone(), Edit::WriteBack(bytes)).inspect_err(|error| {
            if error.kind() != ErrorKind::WouldWait {
                self.mark_lost(ino, range, error);
            }
        })
    }

    /// `mode` is that of `fallocate(2)`.
    pub(crate) fn allocate(&self, ino: Ino, offset: u64, len: u64, mode: i32) -> Result<()> {
        self.edit(ino, range_of(offset, len)?, Edit::Allocate(FallocateFlags::from_bits_retain(mode as u32)))
    }

    /// Sets the size, whether or not the file is open.
    pub(crate) fn truncate(&self, ino: Ino, size: u64) -> Result<()> {
        let whole = range_of(0, size)?;
        // It may come by path, with the file not open.
        self.open(ino)?;
        let truncated = self.take_turn(ino).and_then(|turn| {
            let kept = self.table.lock().file(ino)?.kept;
            if size <= kept {
                self.cut(&turn, size)
            } else {
                self.edit_in(&turn, size..whole.end, Edit::Resize)
            }
        });
        truncated.and(self.close(ino))
    }

    fn take_turn(&self, ino: Ino) -> Result<Turn<'_>> {
        let mut busy = self.busy.lock();
        self.turn_ended.wait_while_for(&mut busy, |busy| busy.contains(&ino), BRIEF_WAIT);
        if busy.contains(&ino) {
            may_wait(Wait::Disk)?;
            self.turn_ended.wait_while(&mut busy, |busy| busy.contains(&ino));
        }
        busy.insert(ino);
        Ok(Turn { editor: self, ino })
    }

    fn edit(&self, ino: Ino, range: Range<u64>, edit: Edit<'_>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        if edit.takes_disk() {
            self.wait_for_room(ino, &range)?;
        }
        self.edit_in(&self.take_turn(ino)?, range, edit)
    }

    fn wait_for_room(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let len = range.end - range.start;
        if self.space.lacking(len).is_none() {
            return Ok(());
        }
        // What was written or preallocated has its blocks, and a full disk must not refuse it.
        let id = self.table.lock_to_change(ino)?.file(ino)?.staging_id();
        let unallocated = id.and_then(|id| self.table.metadata(id).ok()).map_or(len, |metadata| {
            metadata.len().max(range.end).saturating_sub(metadata.blocks() * 512).min(len)
        });
        if unallocated == 0 { Ok(()) } else { self.space.wait_for(unallocated) }
    }

    fn edit_in(&self, turn: &Turn<'_>, range: Range<u64>, edit: Edit<'_>) -> Result<()> {
        let ino = turn.ino;
        if edit.replaces_bytes() {
            self.sync_patches_before(turn, range.clone())?;
        }
        let mut state = self.table.lock_to_change(ino)?;
        // Those of a mapping were changed before whatever was granted since.
        if !matches!(edit, Edit::WriteBack(_)) && drop_capabilities(&mut state.get(ino)?.meta) {
            state.edit(ino)?;
            self.table.journal(&mut state)?;
        }
        let staging = self.stage(&mut state, ino, range.end)?;
        let file = state.file(ino)?;
        let gaps = if edit.replaces_bytes() { file.parts_from_store(range.clone()) } else { Vec::new() };
        let size_before = file.size;
        if let Some(staged) = file.staged.as_mut().filter(|_| range.start < size_before) {
            staged.has_only_grown = false;
        }
        drop(state);

        let applied = edit.apply(&staging, &range);
        let patches: Vec<_> = gaps.iter().map(|gap| (gap.start, edit.patch(&range, gap))).collect();

        let mut state = self.table.lock();
        let file = state.file(ino)?;
        let staged_size = match applied {
            Ok(size) => size,
            Err(cause) => {
                // A part of it may have been written, and the caller is told that none was.
                if staging.metadata().is_ok_and(|metadata| metadata.len() > file.size) {
                    let _ = staging.set_len(file.size);
                }
                return Err(Error::from_io(cause));
            }
        };
        let staged = file.staged.as_mut().ok_or_else(|| Error::os(libc::ESTALE))?;
        patches.into_iter().for_each(|(start, patch)| staged.patches.insert(start, patch));
        if staged.has_tail {
            file.size = if matches!(edit, Edit::Resize) { staged_size } else { file.size.max(staged_size) };
        }
        let has_grown_a_step = file.size / GROWTH_STEP_BYTES > size_before / GROWTH_STEP_BYTES;
        let replaced = if matches!(edit, Edit::Resize) { range.end..u64::MAX } else { range };
        if (edit.replaces_bytes() || matches!(edit, Edit::Resize)) && file.lost.overlaps(&replaced) {
            file.lost.remove(replaced);
            state.edit(ino)?;
        }
        if has_grown_a_step && matches!(edit, Edit::Write(_)) {
            state.offer_for_upload(ino);
        }
        state.note_patches(ino)?;
        self.record_write(&mut state, ino)
    }

    /// The staging file, ready for an edit that ends at `end`.
    fn stage(&self, state: &mut State, ino: Ino, end: u64) -> Result<Arc<File>> {
        let (staging, is_new) = match &state.file(ino)?.staged {
            Some(staged) => (self.table.descriptor(staged.id)?, false),
            None => {
                let id = StagingId(state.next_number());
                let staging = self.table.create_staging(id)?;
                let file = state.edit(ino)?.file()?;
                file.staged = Some(Staged::new(id, file.kept));
                (staging, true)
            }
        };
        let file = state.file(ino)?;
        if let Some(staged) = file.staged.as_mut().filter(|staged| end > file.kept && !staged.has_tail) {
            if !is_new {
                trim(&staging, file.kept).map_err(Error::from_io)?;
            }
            staged.has_tail = true;
            state.edit(ino)?;
        }
        Ok(staging)
    }

    /// Moves the times. The journal hears of the first write, and of the last when the file is closed.
    fn record_write(&self, state: &mut State, ino: Ino) -> Result<()> {
        let inode = state.get(ino)?;
        inode.mark_written(Timestamp::now());
        if !std::mem::replace(&mut inode.file()?.times_pending, true) {
            state.edit(ino)?;
        }
        self.table.journal(state)
    }

    /// Makes the file end within its stored content, or be empty.
    fn cut(&self, turn: &Turn<'_>, size: u64) -> Result<()> {
        let ino = turn.ino;
        let cuts_patches = size > 0 && {
            let mut state = self.table.lock();
            let staged = state.file(ino)?.staged.as_ref();
            staged.is_some_and(|staged| staged.patches.overlapping(size..u64::MAX).next().is_some())
        };
        if cuts_patches {
            may_wait(Wait::Disk)?;
            self.sync_patches_before(turn, size..u64::MAX)?;
        }
        let mut state = self.table.lock_to_change(ino)?;
        if size == 0 {
            state.set_content(ino, Content::empty(), None)?;
        }
        let inode = state.edit(ino)?;
        inode.mark_written(Timestamp::now());
        drop_capabilities(&mut inode.meta);
        let file = inode.file()?;
        (file.size, file.kept, file.times_pending) = (size, size, false);
        file.lost.remove(size..u64::MAX);
        let staging = file.staged.as_mut().map(|staged| {
            staged.has_tail = false;
            staged.patches.cut(size);
            self.table.descriptor(staged.id)
        });
        state.note_patches(ino)?;
        self.table.journal(&mut state)?;
        drop(state);
        // If a power loss undid the cut in the journal alone, those patches would be back without their bytes.
        if cuts_patches {
            self.table.sync_journal()?;
        }
        // This only frees the disk.
        let _ = staging.map(|staging| staging.map(|staging| trim(&staging, size)));
        Ok(())
    }

    /// Appends `source` from `offset` by reference, to a file that is empty or is that much of it
    /// already. The kernel asks for at most 4 GiB at a time. `None` if the file is anything else.
    pub(crate) fn copy_reference(
        &self,
        ino: Ino,
        source: Content,
        offset: u64,
        len: u64,
    ) -> Result<Option<u64>> {
        let _turn = self.take_turn(ino)?;
        let mut state = self.table.lock_to_change(ino)?;
        let file = state.file(ino)?;
        let end = offset.saturating_add(len).min(source.size);
        if end <= offset {
            return Ok(Some(0));
        }
        let is_start_of_source = file.stored == source && file.staged.is_none() && file.lost.is_empty();
        if file.size != offset || (offset > 0 && !is_start_of_source) {
            return Ok(None);
        }
        state.set_content(ino, source, None)?;
        let inode = state.edit(ino)?;
        inode.mark_written(Timestamp::now());
        drop_capabilities(&mut inode.meta);
        let file = inode.file()?;
        (file.size, file.kept, file.pinned) = (end, end, false);
        state.offer_for_upload(ino);
        self.table.journal(&mut state).map(|()| Some(end - offset))
    }

    /// Makes a file's bytes, and every change to the split's tree so far, survive a power loss.
    pub(crate) fn sync(&self, ino: Ino) -> Result<()> {
        may_wait(Wait::Disk)?;
        let has_patches = matches!(&self.table.lock().get(ino)?.data, Data::File(file) if file.kept > 0);
        // Without patches to mark, writes can go on meanwhile.
        let turn = has_patches.then(|| self.take_turn(ino)).transpose()?;
        self.sync_file(ino, turn.as_ref())?;
        let mut state = self.table.lock();
        let has_lost_writes = state.file(ino).is_ok_and(|file| !file.lost.is_empty());
        if has_lost_writes { Err(state.lost_writes(ino)) } else { Ok(()) }
    }

    fn sync_patches_before(&self, turn: &Turn<'_>, range: Range<u64>) -> Result<()> {
        let mut state = self.table.lock();
        if state.file(turn.ino)?.staged.as_ref().is_none_or(|staged| !staged.patches.need_sync_before(range))
        {
            return Ok(());
        }
        drop(state);
        may_wait(Wait::Disk)?;
        self.sync_file(turn.ino, Some(turn))
    }

    fn sync_file(&self, ino: Ino, turn: Option<&Turn<'_>>) -> Result<()> {
        let mut state = self.table.lock();
        let staging = state.staged(ino).map(|staged| {
            staged.synced = true;
            self.table.descriptor(staged.id)
        });
        drop(state);
        if let Some(staging) = staging.transpose()? {
            // The kernel reports a failed writeback only once, and does not say where it was.
            let synced = staging.sync_all().map_err(Error::from_io);
            synced.inspect_err(|error| self.mark_lost(ino, 0..u64::MAX, error))?;
            self.table.sync_staging_names()?;
        }
        let mut state = self.table.lock();
        if let Some(staged) = state.staged(ino).filter(|_| turn.is_some()) {
            staged.patches.mark_synced();
            state.note_patches(ino)?;
        }
        state.edit(ino)?;
        self.table.journal(&mut state)?;
        drop(state);
        self.table.sync_journal()
    }

    fn mark_lost(&self, ino: Ino, range: Range<u64>, cause: &Error) {
        let mut state = self.table.lock();
        let Ok(file) = state.edit(ino).and_then(|inode| inode.file()) else { return };
        let (range, is_first) = (range.start..range.end.min(file.size), file.lost.is_empty());
        if range.is_empty() {
            return;
        }
        file.mark_lost(range);
        if is_first {
            tracing::error!("{}: {}: {cause}", state.header.attempt.split, state.lost_writes(ino));
        }
        // If this fails too, it stays to be written.
        let _ = self.table.journal(&mut state);
    }
}

/// Cuts off what is past `size`, and never lengthens.
pub(super) fn trim(staging: &File, size: u64) -> io::Result<()> {
    if staging.metadata()?.len() > size { staging.set_len(size) } else { Ok(()) }
}
