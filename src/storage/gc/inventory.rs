//! Every copy of every object that the store's index files list, and the packs that exist.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use parking_lot::Mutex;

use crate::base::parallel::{Slots, map_requests};
use crate::base::units::Time;
use crate::storage::cas::index_file::IndexFile;
use crate::storage::cas::pack::{Location, decode_within};
use crate::storage::cas::{Class, Digest, INDEXES_DIR, IndexId, PACKS_DIR, PackId};
use crate::storage::store::{Listed, Store};
use crate::{Error, Result};

/// Bounds the memory that index files and packs take while they are read.
pub(super) static LARGE_READS: Slots = Slots::new(4);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Copy {
    pub(super) digest: Digest,
    pub(super) at: Location,
    /// Its share of its frame's compressed bytes.
    pub(super) stored_len: u32,
}

pub(super) struct Index {
    pub(super) id: IndexId,
    pub(super) written: Time,
    pub(super) entries: usize,
    pub(super) packs: Vec<PackId>,
}

#[derive(Default)]
pub(super) struct Inventory {
    /// Sorted by digest.
    pub(super) copies: Vec<Copy>,
    pub(super) indexes: Vec<Index>,
    pub(super) damaged_indexes: Vec<IndexId>,
    /// The class of each pack that an index file lists, whether or not it exists.
    pub(super) indexed: HashMap<PackId, Class>,
    /// The size of each pack that exists.
    pub(super) packs: BTreeMap<PackId, u64>,
}

pub(super) fn list_packs(store: &Store) -> Result<BTreeMap<PackId, u64>> {
    Ok(store
        .objects()
        .list(PACKS_DIR)?
        .iter()
        .filter_map(|object| Some((PackId::from_key(&object.key)?, object.size)))
        .collect())
}

impl Inventory {
    /// Lists packs last, so that one that is indexed but not found is really gone.
    pub(super) fn read(store: &Store) -> Result<Self> {
        let (inventory, mut seen) = (Mutex::new(Self::default()), HashSet::new());
        // A compaction writes its new file before it deletes the old, so list again if one was gone.
        loop {
            let listed = store.objects().list(INDEXES_DIR)?.into_iter();
            let new: Vec<_> = listed
                .filter_map(|object| Some((IndexId::from_key(&object.key)?, object)))
                .filter(|(id, _)| seen.insert(*id))
                .collect();
            if map_requests(&new, |(id, object)| Self::read_index(store, *id, object, &inventory))?
                .iter()
                .all(|found| *found)
            {
                break;
            }
        }
        let mut inventory = inventory.into_inner();
        inventory.copies.sort_unstable();
        inventory.copies.dedup();
        Ok(Self { packs: list_packs(store)?, ..inventory })
    }

    fn read_index(store: &Store, id: IndexId, object: &Listed, inventory: &Mutex<Self>) -> Result<bool> {
        let _slot = (object.size > 1 << 20).then(|| LARGE_READS.take());
        let Some(bytes) = store.objects().get_range(&object.key, 0..object.size.clamp(1, 64 << 20))? else {
            return Ok(false);
        };
        let Ok(IndexFile { packs, entries }) = IndexFile::decode(&bytes) else {
            inventory.lock().damaged_indexes.push(id);
            return Ok(true);
        };
        let mut raw_bytes = HashMap::<_, u64>::new();
        entries.iter().for_each(|(_, at)| {
            *raw_bytes.entry((at.pack, at.frame_offset)).or_default() += u64::from(at.len)
        });
        let share = |at: &Location| {
            (u64::from(at.frame_len) * u64::from(at.len))
                .div_ceil(raw_bytes[&(at.pack, at.frame_offset)].max(1)) as u32
        };
        let mut inventory = inventory.lock();
        inventory.copies.extend(entries.iter().map(|&(digest, at)| Copy {
            digest,
            at,
            stored_len: share(&at),
        }));
        inventory.indexed.extend(packs.iter().map(|pack| (*pack, id.class())));
        inventory.indexes.push(Index { id, written: object.modified, entries: entries.len(), packs });
        Ok(true)
    }

    /// The positions in `copies` of an object's copies. The first stands for the object.
    pub(super) fn find(&self, digest: &Digest) -> Range<usize> {
        let start = self.copies.partition_point(|copy| copy.digest < *digest);
        start..start + self.copies[start..].iter().take_while(|copy| copy.digest == *digest).count()
    }

    /// Whether the copy's pack exists, and is long enough to hold it.
    pub(super) fn is_present(&self, copy: &Copy) -> bool {
        self.packs.get(&copy.at.pack).is_some_and(|size| copy.at.frame_range().end <= *size)
    }
}

/// Groups copies by pack, each group in the order of its pack.
pub(super) fn by_pack<'a>(copies: impl IntoIterator<Item = &'a Copy>) -> Vec<(PackId, Vec<&'a Copy>)> {
    let mut packs = BTreeMap::<_, Vec<_>>::new();
    copies.into_iter().for_each(|copy| packs.entry(copy.at.pack).or_default().push(copy));
    packs.values_mut().for_each(|copies| copies.sort_unstable_by_key(|copy| copy.at));
    packs.into_iter().collect()
}

/// Reads these copies, which are of one pack and in its order, from the store itself and no cache.
/// `take` gets each with its bytes, or with why they are bad.
pub(super) fn read_copies(
    store: &Store,
    copies: &[&Copy],
    take: &mut dyn FnMut(&Copy, Result<bytes::Bytes>) -> Result<()>,
) -> Result<()> {
    let (Some(first), Some(last)) = (copies.first(), copies.last()) else { return Ok(()) };
    let (start, _slot) = (first.at.frame_range().start, LARGE_READS.take());
    let bytes = store.objects().get_range(&first.at.pack.key(), start..last.at.frame_range().end)?;
    for in_frame in copies.chunk_by(|a, b| a.at.frame_offset == b.at.frame_offset) {
        let raw = bytes
            .as_ref()
            .ok_or_else(|| Error::corrupt("it is missing"))
            .and_then(|bytes| decode_within(bytes, start, &in_frame[0].at));
        in_frame.iter().try_for_each(|copy| {
            take(copy, raw.clone().and_then(|raw| copy.at.extract(&raw, copy.digest)))
        })?;
    }
    Ok(())
}

/// Those of the copies that [`read_copies`] finds bad.
pub(super) fn bad_copies(store: &Store, copies: &[&Copy]) -> Result<Vec<Copy>> {
    let mut bad = Vec::new();
    read_copies(store, copies, &mut |copy, bytes| {
        bad.extend(bytes.err().map(|_| *copy));
        Ok(())
    })?;
    Ok(bad)
}
