//! The bytes of a split's files.
//!
//! A file is staged, as a plain local file, from its first write until it has been uploaded. Reads and
//! writes run outside the split's lock: a file with a writer is never uploaded, and a reader's
//! descriptor outlives the staging file's name.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;
use rustix::fs::{FallocateFlags, SeekFrom};

use super::Workspace;
use super::attributes::drop_privileges;
use super::inode::*;
use super::state::State;
use crate::base::error::IoContext;
use crate::base::files::sync_dir;
use crate::base::patience;
use crate::cas::{Content, Digest};
use crate::tree::Timestamp;
use crate::{Error, Result};

type Locked<'a> = MutexGuard<'a, State>;

enum Source {
    Staged(Arc<File>),
    /// With the file's size, which may be less than the content's.
    Stored(Content, u64),
}

impl Workspace {
    fn open_staging(&self, file: &mut FileData, id: StagingId) -> Result<Arc<File>> {
        if let Some(open) = &file.open {
            return Ok(open.clone());
        }
        let path = self.staging_path(id);
        let open = Arc::new(File::options().read(true).write(true).open(&path).at("open", &path)?);
        file.open = (file.writers > 0).then(|| open.clone());
        Ok(open)
    }

    fn source(&self, ino: Ino) -> Result<Source> {
        let mut state = self.state.lock();
        let file = state.get(ino)?.file()?;
        match file.backing {
            Backing::Staged(id) => self.open_staging(file, id).map(Source::Staged),
            Backing::Stored(content) | Backing::Borrowed(content) => Ok(Source::Stored(content, file.size)),
        }
    }

    pub(crate) fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Bytes> {
        match self.source(ino)? {
            Source::Stored(content, size) => {
                self.reader.read_at(&content, offset, size.saturating_sub(offset).min(len.into()) as u32)
            }
            Source::Staged(file) => {
                let mut bytes = Vec::with_capacity(len as usize);
                rustix::io::pread(&*file, rustix::buffer::spare_capacity(&mut bytes), offset)
                    .map_err(Error::from_io)?;
                Ok(bytes.into())
            }
        }
    }

    /// The digest of a file that has not been uploaded, or `None` if this is no file.
    pub(crate) fn hash_now(&self, ino: Ino) -> Result<Option<Digest>> {
        if self.state.lock().get(ino)?.file().is_err() {
            return Ok(None);
        }
        patience::may_wait()?;
        let mut hasher = blake3::Hasher::new();
        while let bytes = self.read(ino, hasher.count(), 1 << 20)?
            && !bytes.is_empty()
        {
            hasher.update(&bytes);
        }
        Ok(Some(Digest(hasher.finalize().into())))
    }

    pub(crate) fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<Option<u64>> {
        match self.source(ino)? {
            Source::Stored(_, size) if offset >= size => Ok(None),
            Source::Stored(content, size) => Ok(self
                .reader
                .seek(&content, offset, hole)?
                .map(|at| at.min(size))
                .filter(|at| hole || *at < size)),
            Source::Staged(file) => match rustix::fs::seek(
                &*file,
                if hole { SeekFrom::Hole(offset) } else { SeekFrom::Data(offset) },
            ) {
                Err(rustix::io::Errno::NXIO) => Ok(None),
                found => found.map(Some).map_err(Error::from_io),
            },
        }
    }

    pub(crate) fn open_for_writing(&self, ino: Ino) -> Result<()> {
        let mut state = self.lock_to_change(ino)?;
        let file = state.get(ino)?.file()?;
        file.writers += 1;
        file.version = file.version.wrapping_add(1);
        Ok(())
    }

    pub(crate) fn close_for_writing(&self, ino: Ino) -> Result<()> {
        let mut state = self.state.lock();
        let file = state.get(ino)?.file()?;
        file.writers = file.writers.saturating_sub(1);
        if file.writers > 0 {
            return Ok(());
        }
        file.open = None;
        if std::mem::take(&mut file.times_pending) {
            state.edit(ino)?;
        }
        state.enqueue(ino);
        self.closed.notify_all();
        self.journal(&mut state)
    }

    /// Locks the split with the file staged. If it has to be fetched, only `keep` bytes are needed.
    pub(super) fn lock_staged<'a>(
        &'a self,
        ino: Ino,
        keep: u64,
        lock: impl Fn() -> Result<Locked<'a>>,
    ) -> Result<(Locked<'a>, Arc<File>)> {
        loop {
            let mut state = lock()?;
            let id = StagingId(state.next_number());
            let file = state.get(ino)?.file()?;
            let (before, len) = ((file.backing, file.size), file.size.min(keep));
            let content = match file.backing {
                Backing::Staged(id) => return self.open_staging(file, id).map(|open| (state, open)),
                Backing::Stored(content) | Backing::Borrowed(content) => content,
            };
            let staged = if len == 0 {
                self.create_staging(id)?
            } else {
                drop(state);
                let staged = self.fetch_to_staging(id, &content, len);
                let relocked = staged.and_then(|staged| Ok((staged, lock()?)));
                let staged;
                (staged, state) = relocked.inspect_err(|_| self.delete_staging(id))?;
                staged
            };
            let file = state.edit(ino)?.file()?;
            if (file.backing, file.size) != before {
                self.delete_staging(id);
                continue;
            }
            let staged = Arc::new(staged);
            (file.backing, file.size, file.synced, file.reopened) =
                (Backing::Staged(id), len, len > 0, len > 0);
            file.open = (file.writers > 0).then(|| staged.clone());
            return Ok((state, staged));
        }
    }

    fn create_staging(&self, id: StagingId) -> Result<File> {
        let path = self.staging_path(id);
        File::options().read(true).write(true).create_new(true).open(&path).at("create", &path)
    }

    fn fetch_to_staging(&self, id: StagingId, content: &Content, len: u64) -> Result<File> {
        patience::may_wait()?;
        self.shared.wait_for_space(content.data_bytes().min(len))?;
        let file = self.create_staging(id)?;
        let mut offset = 0;
        // Through the cache, so that what was just uploaded can be changed while the store is down.
        while let Some(data) = self.reader.seek(content, offset, false)?.filter(|data| *data < len) {
            offset = data;
            let end = self.reader.seek(content, data, true)?.unwrap_or(len).min(len);
            while offset < end {
                let bytes = self.reader.read_at(content, offset, (end - offset).min(1 << 20) as u32)?;
                file.write_all_at(&bytes, offset).map_err(Error::from_io)?;
                offset += bytes.len() as u64;
            }
        }
        // These bytes were durable in the store. The journal must not point here before they are again.
        file.set_len(len)
            .and_then(|()| file.sync_data())
            .and_then(|()| sync_dir(&self.staging_dir))
            .map_err(Error::from_io)?;
        Ok(file)
    }

    /// Runs `change` on the staging file, as a write. It returns the least size that the file now has.
    fn modify(
        &self,
        ino: Ino,
        space: u64,
        clear_set_id: bool,
        change: impl FnOnce(&File) -> std::io::Result<u64>,
    ) -> Result<()> {
        if space > 0 {
            self.shared.wait_for_space(space)?;
        }
        let (mut state, staged) = self.lock_staged(ino, u64::MAX, || self.lock_to_change(ino))?;
        let (inode, now) = (state.get(ino)?, Timestamp::now());
        (inode.meta.mtime, inode.ctime, inode.written) = (now, now, now);
        let lost_privileges = drop_privileges(&mut inode.meta, clear_set_id, &|_| true);
        if !std::mem::replace(&mut inode.file()?.times_pending, true) || lost_privileges {
            state.edit(ino)?;
        }
        self.journal(&mut state)?;
        drop(state);
        let changed = change(&staged);
        // A failed write may still have written a part.
        let size = changed
            .as_ref()
            .copied()
            .unwrap_or_else(|_| staged.metadata().map_or(0, |metadata| metadata.len()));
        let mut state = self.state.lock();
        let file = state.get(ino)?.file()?;
        file.size = file.size.max(size);
        changed.map(drop).map_err(Error::from_io)
    }

    pub(crate) fn write(&self, ino: Ino, offset: u64, bytes: &[u8], clear_set_id: bool) -> Result<()> {
        let len = bytes.len() as u64;
        self.modify(ino, len, clear_set_id, |file| file.write_all_at(bytes, offset).map(|()| offset + len))
    }

    pub(crate) fn allocate(&self, ino: Ino, offset: u64, len: u64, mode: i32) -> Result<()> {
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        self.modify(ino, if flags.contains(FallocateFlags::PUNCH_HOLE) { 0 } else { len }, false, |file| {
            rustix::fs::fallocate(file, flags, offset, len)?;
            Ok(file.metadata()?.len())
        })
    }

    /// Leaves the split locked, and the change to be journaled.
    pub(super) fn truncate(&self, ino: Ino, size: u64) -> Result<Locked<'_>> {
        let mut state = self.lock_to_change(ino)?;
        if state.get(ino)?.file()?.size != size {
            drop(state);
            let staged;
            (state, staged) = self.lock_staged(ino, size, || self.lock_to_change(ino))?;
            staged.set_len(size).map_err(Error::from_io)?;
        }
        let inode = state.edit(ino)?;
        inode.written = Timestamp::now();
        let file = inode.file()?;
        (file.size, file.version) = (size, file.version.wrapping_add(1));
        state.enqueue(ino);
        Ok(state)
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
        let mut state = self.lock_to_change(ino)?;
        let file = state.get(ino)?.file()?;
        let end = offset.saturating_add(len).min(source.size);
        let continues = file.size == offset && (offset == 0 || file.backing == Backing::Borrowed(source));
        if end <= offset || !continues {
            return Ok((end <= offset).then_some(0));
        }
        let old = std::mem::replace(&mut file.backing, Backing::Borrowed(source));
        (file.size, file.open, file.times_pending) = (end, None, false);
        if let Backing::Staged(id) = old {
            state.trash.push(id);
        }
        let (inode, now) = (state.edit(ino)?, Timestamp::now());
        (inode.meta.mtime, inode.ctime, inode.written) = (now, now, now);
        drop_privileges(&mut inode.meta, false, &|_| true);
        self.journal(&mut state).map(|()| Some(end - offset))
    }

    /// Makes a file's bytes, and every change to the split's tree so far, survive a power loss.
    pub(crate) fn sync(&self, ino: Ino) -> Result<()> {
        patience::may_wait()?;
        let mut state = self.state.lock();
        let mut staged = None;
        if let Data::File(file) = &mut state.edit(ino)?.data
            && let Backing::Staged(id) = file.backing
        {
            file.synced = true;
            staged = Some(self.open_staging(file, id)?);
        }
        self.journal(&mut state)?;
        drop(state);
        if let Some(file) = staged {
            file.sync_all().and_then(|()| sync_dir(&self.staging_dir)).map_err(Error::from_io)?;
        }
        self.shared.journal.sync()
    }
}
