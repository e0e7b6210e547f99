//! Every copy of every object that the store's index files list, and the packs that exist.
//!
//! A copy takes 28 bytes here. Where in its pack it lies is read from its index file again when that is
//! needed, but for the pages of trees.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;

use super::kept::Kept;
use crate::Result;
use crate::base::parallel::{Slots, map_requests};
use crate::storage::cas::index_file::{ENTRY_BYTES, Header};
use crate::storage::cas::pack::Location;
use crate::storage::cas::{Class, Digest, INDEXES_DIR, IndexId, PACKS_DIR, PackId};
use crate::storage::store::Store;

/// Bounds the memory that index files and packs take while they are read.
pub(super) static LARGE_READS: Slots = Slots::new(2);
pub(super) const LARGE_BYTES: u64 = 1 << 20;

/// Enough of a digest that nobody can make two objects share it.
type Name = [u8; 20];

fn name_of(digest: &Digest) -> Name {
    *digest.0.first_chunk().expect("a digest is longer")
}

#[derive(Clone, Copy)]
pub(super) struct Copy {
    name: Name,
    /// Its position in [`Inventory::indexed`].
    pack: u32,
    /// Its share of its frame's compressed bytes.
    pub(super) stored_len: u32,
}

/// A pack that an index file lists, whether or not it exists.
pub(super) struct IndexedPack {
    pub(super) id: PackId,
    pub(super) class: Class,
    /// Where its last frame ends.
    pub(super) end: u64,
    pub(super) entries: usize,
}

pub(super) struct Index {
    pub(super) id: IndexId,
    pub(super) size: u64,
    pub(super) entries: usize,
    pub(super) packs: Vec<PackId>,
}

#[derive(Default)]
struct Gathered {
    copies: Vec<Copy>,
    pages: Vec<(Name, Location)>,
    indexed: Vec<IndexedPack>,
    numbers: HashMap<PackId, u32>,
    indexes: Vec<Index>,
    damaged_indexes: Vec<IndexId>,
}

pub(super) struct Inventory {
    pub(super) source: Kept,
    /// Sorted by digest.
    pub(super) copies: Vec<Copy>,
    /// Where the copies in packs of trees are, sorted by digest.
    pages: Vec<(Name, Location)>,
    pub(super) indexed: Vec<IndexedPack>,
    numbers: HashMap<PackId, u32>,
    pub(super) indexes: Vec<Index>,
    pub(super) damaged_indexes: Vec<IndexId>,
    /// The size of each pack that exists.
    pub(super) packs: BTreeMap<PackId, u64>,
}

pub(super) fn list_packs(store: &Store) -> Result<BTreeMap<PackId, u64>> {
    let listed = store.objects().list(PACKS_DIR)?;
    Ok(listed.iter().filter_map(|object| Some((PackId::from_key(&object.key)?, object.size))).collect())
}

/// A sound index file, and the decoded size of each frame that it lists.
struct Checked {
    bytes: Bytes,
    header: Header,
    raw_bytes: HashMap<(PackId, u32), u32>,
}

impl Checked {
    fn of(bytes: &Bytes) -> Result<Self> {
        let (header, mut raw_bytes) = (Header::decode(bytes)?, HashMap::<_, u32>::new());
        header.for_each_entry(bytes, |_, at| {
            let total = raw_bytes.entry((at.pack, at.frame_offset)).or_default();
            *total = total.saturating_add(at.len);
        })?;
        Ok(Self { bytes: bytes.clone(), header, raw_bytes })
    }
}

impl Gathered {
    fn add(&mut self, id: IndexId, Checked { bytes, header, raw_bytes }: Checked) -> Result<()> {
        for pack in &header.packs {
            self.numbers.entry(*pack).or_insert_with(|| {
                self.indexed.push(IndexedPack { id: *pack, class: id.class(), end: 0, entries: 0 });
                self.indexed.len() as u32 - 1
            });
        }
        header.for_each_entry(&bytes, |digest, at| {
            let (name, pack) = (name_of(&digest), self.numbers[&at.pack]);
            let raw = u64::from(raw_bytes[&(at.pack, at.frame_offset)].max(1));
            let stored_len = (u64::from(at.frame_len) * u64::from(at.len)).div_ceil(raw) as u32;
            self.copies.push(Copy { name, pack, stored_len });
            self.pages.extend((id.class() == Class::Tree).then_some((name, at)));
            let IndexedPack { end, entries, .. } = &mut self.indexed[pack as usize];
            (*end, *entries) = (at.frame_range().end.max(*end), *entries + 1);
        })?;
        self.indexes.push(Index {
            id,
            size: bytes.len() as u64,
            entries: header.entry_count(),
            packs: header.packs,
        });
        Ok(())
    }
}

impl Inventory {
    /// Lists packs last, so that one that is indexed but not found is really gone.
    pub(super) fn read(source: Kept) -> Result<Self> {
        let (gathered, mut seen) = (Mutex::new(Gathered::default()), HashSet::new());
        let read_file = |&(id, size): &(IndexId, u64)| {
            let _slot = (size > LARGE_BYTES).then(|| LARGE_READS.take());
            source.prefetch(&id.key(), size)?;
            match source.read(&id.key(), 0..size, Checked::of)? {
                None => return Ok(false),
                Some(Ok(file)) => gathered.lock().add(id, file)?,
                Some(Err(_)) => gathered.lock().damaged_indexes.push(id),
            }
            Ok(true)
        };
        loop {
            let listed = source.store.objects().list(INDEXES_DIR)?.into_iter();
            let files = listed.filter_map(|object| Some((IndexId::from_key(&object.key)?, object.size)));
            let new: Vec<_> = files.filter(|(id, _)| seen.insert(*id)).collect();
            let entries = new.iter().map(|(_, size)| *size as usize / ENTRY_BYTES).sum();
            // A file of any size may be in the directory, so this may ask for too much.
            let _ = gathered.lock().copies.try_reserve_exact(entries);
            // A compaction writes its new file before it deletes the old, so list again if one was gone.
            if !map_requests(&new, read_file)?.contains(&false) {
                break;
            }
        }
        let Gathered { mut copies, mut pages, indexed, numbers, indexes, damaged_indexes } =
            gathered.into_inner();
        // By the pack's id, because its number depends on which index file arrived first.
        let id_of = |copy: &Copy| indexed[copy.pack as usize].id;
        copies.sort_unstable_by(|a, b| a.name.cmp(&b.name).then_with(|| id_of(a).cmp(&id_of(b))));
        copies.dedup_by_key(|copy| (copy.name, copy.pack));
        pages.sort_unstable();
        let packs = list_packs(&source.store)?;
        source.keep_only(seen.iter().map(IndexId::to_string).chain(packs.keys().map(PackId::to_string)));
        Ok(Self { source, copies, pages, indexed, numbers, indexes, damaged_indexes, packs })
    }

    pub(super) fn pack_of(&self, copy: &Copy) -> PackId {
        self.indexed[copy.pack as usize].id
    }

    pub(super) fn class_of(&self, pack: &PackId) -> Option<Class> {
        self.numbers.get(pack).map(|number| self.indexed[*number as usize].class)
    }

    /// The positions in `copies` of an object's copies. The first stands for the object.
    pub(super) fn find(&self, digest: &Digest) -> Range<usize> {
        let name = name_of(digest);
        let start = self.copies.partition_point(|copy| copy.name < name);
        start..start + self.copies[start..].iter().take_while(|copy| copy.name == name).count()
    }

    /// The position in `copies` of the copy in `pack`.
    pub(super) fn position(&self, digest: &Digest, pack: PackId) -> Option<usize> {
        self.find(digest).find(|at| self.pack_of(&self.copies[*at]) == pack)
    }

    /// The positions of the copies of each object in turn.
    pub(super) fn objects(&self) -> impl Iterator<Item = Range<usize>> {
        self.copies.chunk_by(|a, b| a.name == b.name).scan(0, |start, copies| {
            *start += copies.len();
            Some(*start - copies.len()..*start)
        })
    }

    /// Where an object is in packs of trees.
    pub(super) fn page_locations(&self, digest: &Digest) -> impl Iterator<Item = Location> {
        let name = name_of(digest);
        let from = &self.pages[self.pages.partition_point(|(other, _)| *other < name)..];
        from.iter().take_while(move |(other, _)| *other == name).map(|(_, at)| *at)
    }

    /// Forgets the copies that `keep` refuses, by position, to free their memory.
    pub(super) fn retain(&mut self, keep: impl Fn(usize, PackId) -> bool) {
        let (mut positions, indexed) = (0.., &self.indexed);
        self.copies
            .retain(|copy| positions.next().is_some_and(|at| keep(at, indexed[copy.pack as usize].id)));
        self.copies.shrink_to_fit();
        self.pages = Vec::new();
    }
}
