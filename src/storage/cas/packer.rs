//! Turns frames into packs and index files in the store, with a few packs in flight.

use std::collections::VecDeque;
use std::sync::Arc;

use super::handle::Cas;
use super::ids::{Class, Digest, IndexId, PackId, WriterId};
use super::pack::{Frame, Location, PackBuilder};
use super::pin::Pin;
use super::unindexed::Note;
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::parallel;
use crate::base::pool::{Pool, Task};

const PACKS_IN_FLIGHT: usize = 4;
static UPLOADS: Pool = Pool::new("pack", 32);
/// An index file is written at either bound, which also bounds what a crash leaves unindexed.
const ENTRIES_PER_INDEX: usize = 200_000;
const PACKS_PER_INDEX: usize = 256;
/// Larger frames belong to large files, which a mount caches whole.
const MAX_CACHED_FRAME_BYTES: usize = 300 << 10;

type Contents = Vec<(Digest, Location)>;

/// An index file that was written, with what it lists.
pub(super) struct Indexed {
    pub(super) id: IndexId,
    pub(super) entries: Contents,
}

pub(super) struct Packer {
    cas: Arc<Cas>,
    pin: Arc<Pin>,
    writer: WriterId,
    sequence: u32,
    open: [Option<PackBuilder>; 2],
    uploading: VecDeque<(Class, Task<Result<Contents>>)>,
    /// For each class, how many stored packs no index file lists yet, and their contents.
    unindexed: [(usize, Contents); 2],
    note: Option<Note>,
    pub(super) indexed: Vec<Indexed>,
    pub(super) stored_bytes: u64,
}

impl Packer {
    pub(super) fn new(cas: Arc<Cas>, pin: Arc<Pin>, writer: WriterId) -> Self {
        let (open, uploading, unindexed, indexed) = Default::default();
        Self {
            cas,
            pin,
            writer,
            sequence: 0,
            open,
            uploading,
            unindexed,
            note: None,
            indexed,
            stored_bytes: 0,
        }
    }

    /// With `keep`, the frame also goes into the disk cache, if there is one.
    pub(super) fn push(&mut self, class: Class, frame: Frame, keep: bool) -> Result<()> {
        let pack = self.open[class.slot()].get_or_insert_with(|| {
            self.sequence += 1;
            PackBuilder::new(PackId::new(self.writer, self.sequence), class)
        });
        let bytes = frame.bytes.clone();
        self.stored_bytes += bytes.len() as u64;
        let offset = pack.push(frame);
        if let Some(cache) = self.cas.cache().filter(|_| keep && bytes.len() <= MAX_CACHED_FRAME_BYTES) {
            cache.add_frame(pack.id, offset, &bytes);
        }
        if pack.is_full() { self.upload(class) } else { Ok(()) }
    }

    fn upload(&mut self, class: Class) -> Result<()> {
        let Some(pack) = self.open[class.slot()].take() else { return Ok(()) };
        self.pin.ensure_stored()?;
        self.note = self.note.take().or_else(|| Note::take(&self.cas.state_dir, self.writer));
        self.wait_until(PACKS_IN_FLIGHT - 1)?;
        let store = self.cas.store.clone();
        let upload = UPLOADS.start(move || {
            let key = pack.id.key();
            let (parts, contents) = pack.finish();
            store.put_immutable(&key, &parts).map(|()| contents)
        });
        self.uploading.push_back((class, upload));
        Ok(())
    }

    pub(super) fn wait_until(&mut self, in_flight: usize) -> Result<()> {
        while self.uploading.len() > in_flight
            && let Some((class, upload)) = self.uploading.pop_front()
        {
            self.add_stored(class, upload.join()?)?;
        }
        Ok(())
    }

    /// Takes the contents of a pack that is in the store, to be listed in the next index file.
    pub(super) fn add_stored(&mut self, class: Class, contents: Contents) -> Result<()> {
        let (packs, entries) = &mut self.unindexed[class.slot()];
        *packs += 1;
        entries.extend(contents);
        if *packs >= PACKS_PER_INDEX || entries.len() >= ENTRIES_PER_INDEX {
            self.write_indexes(&[class])
        } else {
            Ok(())
        }
    }

    fn write_indexes(&mut self, classes: &[Class]) -> Result<()> {
        let take = |class: &Class| (*class, std::mem::take(&mut self.unindexed[class.slot()]).1);
        let files: Vec<_> = classes.iter().map(take).filter(|(_, entries)| !entries.is_empty()).collect();
        let write = |(class, entries): &(Class, Contents)| self.cas.locator.publish(*class, entries);
        let ids = parallel::map_requests(&files, write)?;
        self.indexed.extend(ids.into_iter().zip(files).map(|(id, (_, entries))| Indexed { id, entries }));
        Ok(())
    }

    /// Returns once every frame so far is in a stored pack that a stored index file lists.
    pub(super) fn flush(&mut self) -> Result<()> {
        Class::ALL.into_iter().try_for_each(|class| self.upload(class))?;
        self.wait_until(0)?;
        failpoint("writer.packs-stored")?;
        self.write_indexes(&Class::ALL)?;
        self.note.take().into_iter().for_each(Note::remove);
        failpoint("writer.indexed")
    }

    /// Waits out the uploads of a writer that has failed, so that none lands after its pin is gone.
    pub(super) fn abandon(&mut self) {
        self.uploading.drain(..).for_each(|(_, upload)| drop(upload.join()));
    }
}
