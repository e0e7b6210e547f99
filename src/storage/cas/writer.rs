//! Stores objects, skipping those that the store has, and publishes the records that refer to them.
//!
//! Every object that a published record reaches must have passed through its writer, by being put or
//! adopted, so that the writer's pin covers a pack that holds it.
//!
//! Lock order: a lane, the packer, the pin, `reusable`, the tally.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::content::{ChunkList, Content};
use super::frame;
use super::handle::Cas;
use super::hints;
use super::ids::{Class, Digest, IndexId, PackId, WriterId};
use super::ledger::Ledger;
use super::pack::{Frame, Trailer};
use super::packer::Packer;
use super::pages::Sink;
use super::pin::Pin;
use super::reader::Reader;
use super::reusable::Reusable;
use super::unindexed::Note;
use crate::base::failpoint::failpoint;
use crate::base::parallel::{Ticker, map_requests};
use crate::storage::store::{Change, ChunkSizes, Record, Slot};
use crate::{Error, ErrorKind, Result};

/// Small objects share a frame up to this size. Tree frames are smaller, for cheap cold lookups.
const SHARED_FRAME_BYTES: [usize; 2] = [256 << 10, 64 << 10];
/// Each thread fills frames of its own, so that neighbours in a directory stay neighbours.
const LANES: usize = 16;
const RENEW_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
struct OpenFrame {
    raw: Vec<u8>,
    objects: Vec<(Digest, u32)>,
}

impl OpenFrame {
    fn close(&mut self) -> Frame {
        let frame = Frame { bytes: frame::encode(&self.raw), objects: std::mem::take(&mut self.objects) };
        self.raw.clear();
        frame
    }
}

#[derive(Default)]
struct Tally {
    /// Objects taken in that the local index does not list yet.
    pending: HashSet<Digest>,
    reused: BTreeSet<PackId>,
    /// The index files that list what was put or reused, each with when it last came up.
    indexes: HashMap<IndexId, u64>,
    clock: u64,
    /// The first failure. Objects counted as pending may be lost, so nothing may be published.
    failure: Option<Error>,
}

impl Tally {
    fn note_index(&mut self, id: IndexId) {
        self.clock += 1;
        self.indexes.insert(id, self.clock);
    }
}

/// It may be shared between threads. Dropping it drops its pin, unless that belongs to a split.
pub(crate) struct Writer {
    cas: Arc<Cas>,
    id: WriterId,
    pin: Arc<Pin>,
    /// Present for a pin that lasts only while it is renewed.
    renewal: Option<Ticker>,
    reusable: Reusable,
    lanes: Vec<Mutex<[OpenFrame; 2]>>,
    packer: Mutex<Packer>,
    tally: Mutex<Tally>,
}

impl Writer {
    /// A writer that reuses what the store has.
    pub(crate) fn new(cas: &Arc<Cas>) -> Result<Self> {
        let writer = Self::without_reuse(cas);
        writer.learn_store()?;
        writer.resume_interrupted().map(|()| writer)
    }

    /// A writer that stores all that it is given, for when that is less work than asking.
    pub(crate) fn without_reuse(cas: &Arc<Cas>) -> Self {
        Self::start(cas, WriterId::random(), None)
    }

    /// A writer whose pin outlives it, for as long as the split with the key `owner` needs it.
    pub(crate) fn for_split(cas: &Arc<Cas>, id: WriterId, owner: String) -> Result<Self> {
        let writer = Self::start(cas, id, Some(owner));
        writer.learn_store()?;
        writer.resume_interrupted().map(|()| writer)
    }

    fn start(cas: &Arc<Cas>, id: WriterId, owner: Option<String>) -> Self {
        let renewed = owner.is_none();
        let pin = Arc::new(Pin::new(cas.store.clone(), id, owner));
        let renewing = pin.clone();
        // A renewal that fails only brings revocation nearer, and publishing notices that.
        let renewal = renewed.then(|| Ticker::start("pin", RENEW_INTERVAL, move || drop(renewing.renew())));
        let packer = Mutex::new(Packer::new(cas.clone(), pin.clone(), id));
        let lanes = (0..LANES).map(|_| Mutex::default()).collect();
        Self {
            cas: cas.clone(),
            id,
            pin,
            renewal,
            reusable: Reusable::new(cas.clone()),
            lanes,
            packer,
            tally: Mutex::default(),
        }
    }

    /// Finds out which packs may be reused now.
    pub(crate) fn learn_store(&self) -> Result<()> {
        let ledger = self.cas.damage.ledger_with_notes(&self.cas.store)?;
        self.reusable.learn(&ledger)?;
        failpoint("writer.learned")
    }

    /// Stops reusing the packs that were condemned or found damaged since it last looked. Tells whether
    /// the store has any damaged pack.
    pub(crate) fn heed_ledger(&self) -> Result<bool> {
        let ledger = self.cas.damage.ledger_with_notes(&self.cas.store)?;
        self.reusable.shun(&ledger);
        Ok(!ledger.damaged.is_empty())
    }

    /// Takes over what the uploads that were interrupted on this host had sent.
    fn resume_interrupted(&self) -> Result<()> {
        let notes = Note::take_abandoned(&self.cas.state_dir);
        self.salvage(&notes.iter().map(|note| note.writer).collect::<Vec<_>>())?;
        notes.into_iter().for_each(Note::remove);
        Ok(())
    }

    /// Makes the packs that dead writers stored but never indexed reusable.
    pub(crate) fn salvage(&self, writers: &[WriterId]) -> Result<()> {
        if writers.is_empty() {
            return Ok(());
        }
        let ledger = Ledger::read(&self.cas.store)?;
        let mut packs = Vec::new();
        for writer in writers {
            let listed = self.cas.store.objects().list(&PackId::dir_of(*writer))?;
            packs.extend(
                listed
                    .iter()
                    .filter_map(|object| Some((PackId::from_key(&object.key)?, object.size)))
                    .filter(|(pack, _)| {
                        pack.writer() == *writer
                            && !ledger.discourages(pack)
                            && self.reusable.file_listing(*pack).is_none()
                    }),
            );
        }
        if packs.is_empty() {
            return Ok(());
        }
        map_requests(&packs, |(pack, size)| match Trailer::read(&self.cas.store, *pack, *size) {
            Ok(Some(trailer)) => {
                self.with_packer(|packer| packer.add_stored(trailer.class, trailer.contents))
            }
            Err(error) if error.kind() != ErrorKind::Corrupt => Err(error),
            _ => Ok(()),
        })?;
        self.flush()
    }

    pub(crate) fn id(&self) -> WriterId {
        self.id
    }

    pub(crate) fn cas(&self) -> &Arc<Cas> {
        &self.cas
    }

    pub(super) fn chunk_sizes(&self) -> ChunkSizes {
        self.cas.store.format().chunker
    }

    /// The compressed bytes that this writer has added to the store.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.packer.lock().stored_bytes
    }

    /// Whether the object need not be stored. If so, this writer answers for it from now on.
    pub(crate) fn reuse(&self, digest: &Digest) -> bool {
        if self.tally.lock().pending.contains(digest) {
            return true;
        }
        let Some((pack, index)) = self.reusable.find(digest) else { return false };
        let mut tally = self.tally.lock();
        tally.note_index(index);
        if pack.writer() != self.id {
            tally.reused.insert(pack);
        }
        true
    }

    /// [`Self::reuse`] for an object that `source` can read. Looking it up is cheaper than copying it.
    fn reuse_from(&self, source: &Reader, class: Class, digest: &Digest) -> bool {
        let may_be_here = || self.reusable.is_partial() && Arc::ptr_eq(&source.cas, &self.cas);
        let is_found = || matches!(self.cas.locator.find(class, digest, &source.hints, &[]), Ok(Some(_)));
        self.reuse(digest) || (may_be_here() && is_found() && self.reuse(digest))
    }

    /// [`Self::reuse_from`] for a whole file.
    pub(crate) fn reuse_content_from(&self, source: &Reader, content: &Content) -> bool {
        let reuse = |class, digest| self.reuse_from(source, class, &digest);
        let missing = || Error::not_found(String::new());
        source
            .visit_content(content, &mut |class, digest| {
                reuse(class, digest).then_some(()).ok_or_else(missing)
            })
            .is_ok()
    }

    /// [`Self::reuse`] for a whole file.
    pub(crate) fn reuse_content(&self, content: &Content) -> bool {
        let reuse = |digest| if self.reuse(&digest) { Ok(()) } else { Err(Error::not_found(String::new())) };
        // A chunk list that this writer has put but not flushed cannot be read yet.
        let pending = |digest| self.tally.lock().pending.contains(&digest);
        let readable = |list: ChunkList| !pending(list.root) && self.reuse(&list.root);
        content.chunks.is_none_or(readable)
            && self.cas.reader(&[]).visit_content(content, &mut |_, digest| reuse(digest)).is_ok()
    }

    /// Stores objects whose digests the caller has computed. Large ones stay together in their pack.
    pub(crate) fn put_objects(&self, class: Class, objects: &[(Digest, &[u8])]) -> Result<()> {
        static NEXT_LANE: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LANE: usize = NEXT_LANE.fetch_add(1, Relaxed) % LANES);
        let shared_bytes = SHARED_FRAME_BYTES[class.slot()];
        if self.reusable.is_partial() {
            let new = objects.iter().filter(|(digest, _)| !self.reuse(digest));
            let bytes = new.map(|(_, bytes)| bytes.len() as u64).sum();
            self.reusable.before_storing(bytes).or_else(|error| self.with_packer(|_| Err(error)))?;
        }
        // Held until the frames are in a pack, so that a flush cannot overtake an object that is pending.
        let mut lane = self.lanes[LANE.with(|lane| *lane)].lock();
        let (open, mut frames) = (&mut lane[class.slot()], Vec::new());
        for &(digest, bytes) in objects {
            if self.reuse(&digest) || !self.tally.lock().pending.insert(digest) {
                continue;
            }
            let object = (digest, bytes.len() as u32);
            if bytes.len() >= shared_bytes / 2 {
                frames
                    .push((Frame { bytes: frame::encode(bytes), objects: vec![object] }, objects.len() == 1));
                continue;
            }
            if open.raw.len() + bytes.len() > shared_bytes {
                frames.push((open.close(), true));
            }
            open.raw.extend_from_slice(bytes);
            open.objects.push(object);
        }
        if frames.is_empty() {
            return Ok(());
        }
        self.with_packer(|packer| {
            frames.into_iter().try_for_each(|(frame, keep)| packer.push(class, frame, keep))
        })
    }

    /// Takes on an object by reference, copying it only if this store has no copy to rely on.
    /// `source` may read another store.
    pub(crate) fn adopt(&self, source: &Reader, class: Class, digest: Digest) -> Result<()> {
        if self.reuse_from(source, class, &digest) {
            Ok(())
        } else {
            self.put_objects(class, &[(digest, &source.object(class, digest)?)])
        }
    }

    /// [`Self::adopt`] for every object of a file.
    pub(crate) fn adopt_content(&self, source: &Reader, content: &Content) -> Result<()> {
        const CHUNKS_PER_REQUEST: usize = 16;
        let mut missing = Vec::new();
        let copy = |digests: &mut Vec<Digest>| {
            let chunks = source.chunks(digests)?;
            self.put_objects(
                Class::Data,
                &digests.drain(..).zip(chunks.iter().map(|chunk| &chunk[..])).collect::<Vec<_>>(),
            )
        };
        source.visit_content(content, &mut |class, digest| {
            if class == Class::Tree || content.chunks.is_none() {
                return self.adopt(source, class, digest);
            }
            missing.extend(Some(digest).filter(|digest| !self.reuse_from(source, class, digest)));
            if missing.len() == CHUNKS_PER_REQUEST { copy(&mut missing) } else { Ok(()) }
        })?;
        copy(&mut missing)
    }

    fn with_packer(&self, work: impl FnOnce(&mut Packer) -> Result<()>) -> Result<()> {
        let mut packer = self.packer.lock();
        if let Some(failure) = &self.tally.lock().failure {
            return Err(failure.clone());
        }
        let result = work(&mut packer);
        for indexed in packer.indexed.drain(..) {
            self.reusable.add(indexed.entries.iter().map(|(_, at)| at.pack), indexed.id);
            let mut tally = self.tally.lock();
            tally.note_index(indexed.id);
            for (digest, _) in &indexed.entries {
                tally.pending.remove(digest);
            }
        }
        result.inspect_err(|error| self.tally.lock().failure = Some(error.clone()))
    }

    /// Whether storing has failed, after which this writer is of no more use.
    pub(crate) fn has_failed(&self) -> bool {
        self.tally.lock().failure.is_some()
    }

    /// Waits for the packs that are on their way, which frees their memory.
    pub(crate) fn drain(&self) -> Result<()> {
        self.with_packer(|packer| packer.wait_until(0))
    }

    /// Makes everything put so far durable and readable.
    pub(crate) fn flush(&self) -> Result<()> {
        for lane in &self.lanes {
            for (class, open) in Class::ALL.into_iter().zip(lane.lock().iter_mut()) {
                if !open.objects.is_empty() {
                    let frame = std::mem::take(open).close();
                    self.with_packer(|packer| packer.push(class, frame, true))?;
                }
            }
        }
        self.with_packer(Packer::flush)
    }

    /// Flushes, and names the index files that list what this writer has put or reused. A tree's root
    /// comes last and is read first, so the latest lead.
    pub(crate) fn hints(&self) -> Result<Vec<IndexId>> {
        self.flush()?;
        let mut indexes: Vec<_> = self.tally.lock().indexes.iter().map(|(id, used)| (*used, *id)).collect();
        indexes.sort_unstable();
        Ok(hints::bounded(indexes.into_iter().rev().map(|(_, id)| id)))
    }

    /// Flushes, and returns once a confirmed pin covers everything put or reused so far.
    pub(crate) fn confirm(&self) -> Result<()> {
        self.flush()?;
        self.confirm_for(None)
    }

    /// Like [`Self::confirm`], for what was reused alone. It costs nothing if that is pinned already.
    pub(crate) fn pin_reused(&self) -> Result<()> {
        let reused = self.tally.lock().reused.clone();
        if self.pin.has_confirmed(&reused) { Ok(()) } else { self.pin.confirm(&reused, None) }
    }

    fn confirm_for(&self, key: Option<&str>) -> Result<()> {
        let reused = self.tally.lock().reused.clone();
        self.pin.confirm(&reused, key)
    }

    /// [`crate::storage::store::Store::update`] for a record that refers to this writer's objects.
    /// One key is published by one thread at a time.
    pub(crate) fn publish<T: Record>(
        &self,
        key: &str,
        mut decide: impl FnMut(&Slot<T>) -> Result<Change<T>>,
    ) -> Result<Slot<T>> {
        self.flush()?;
        let mut swapping = false;
        let published = self.cas.store.update(key, |slot| {
            swapping = false;
            let change = decide(slot)?;
            if !matches!(change, Change::Keep) {
                self.confirm_for(Some(key))?;
                swapping = true;
            }
            Ok(change)
        });
        if published.is_ok() || !swapping {
            self.pin.settled(key);
        }
        let slot = published?;
        failpoint("writer.published").map(|()| slot)
    }

    /// [`crate::storage::store::Store::create_object`] for an object that refers to what has been flushed.
    pub(crate) fn publish_object(&self, key: &str, bytes: bytes::Bytes) -> Result<bool> {
        self.confirm_for(Some(key)).inspect_err(|_| self.pin.settled(key))?;
        self.cas.store.create_object(key, bytes).inspect(|_| self.pin.settled(key))
    }
}

impl Sink for Writer {
    fn put(&self, class: Class, bytes: &[u8]) -> Result<Digest> {
        let digest = Digest::of(bytes);
        self.put_objects(class, &[(digest, bytes)]).map(|()| digest)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.packer.get_mut().abandon();
        if self.renewal.take().is_some() {
            self.pin.drop_record();
        }
    }
}
