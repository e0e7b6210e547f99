//! This host's RocksDB copy of the index files that it has read. It is only ever a cache.
//!
//! RocksDB allows one writer. The process that holds the lock is the primary. Every other one reads
//! the database as a secondary and keeps what it learns in an overlay, leaving a copy in `inbox/` for
//! the primary. Any database error drops the database, which is then rebuilt from the store.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;
use rocksdb::{BlockBasedOptions, DB, MergeOperands, Options, WriteBatch};

use super::ids::{Digest, IndexId, PackId};
use super::index_file::IndexFile;
use super::pack::Location;
use crate::base::files::{ScratchDir, create_private_dir, entries_of, replace_file, try_lock};
use crate::base::wire::Decoder;

/// Past this, an overlay moves to a database of its own, so that memory stays bounded.
const MAX_OVERLAY_KEYS: usize = 300_000;
const LOCATION_BYTES: usize = 32;
/// Short-lived processes may never finish a background compaction, so one is forced at this many files.
const MAX_TABLE_FILES: usize = 48;
/// Entries of collected packs are never removed one by one. The database starts again once they outnumber
/// the others by this many.
const TOLERATED_STALE_ENTRIES: u64 = 200_000;

/// The first bytes of keys. An object has its locations.
const OBJECT: u8 = b'c';
/// An index file whose header was read, and whether all its entries are here.
const FILE: u8 = b'f';
/// A pack, and the index file that was last seen to list it.
const LISTED_PACK: u8 = b'l';
/// A pack whose entries are all here, and about how many they are.
const WHOLE_PACK: u8 = b'p';

type Pair = (Vec<u8>, Vec<u8>);
type DbResult<T> = Result<T, rocksdb::Error>;

pub(super) struct LocalIndex {
    dir: PathBuf,
    role: RwLock<Role>,
    unflushed: AtomicBool,
}

enum Role {
    Primary { db: DB, _lock: File },
    Secondary { shared: Option<DB>, overlay: Overlay },
}

enum Overlay {
    Memory(HashMap<Vec<u8>, Vec<u8>>),
    Disk { db: DB, _dir: ScratchDir },
}

fn options() -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_bloom_filter(10.0, false);
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&table);
    options.set_compression_type(rocksdb::DBCompressionType::None);
    options.set_compaction_style(rocksdb::DBCompactionStyle::Universal);
    options.set_write_buffer_size(24 << 20);
    options.set_level_zero_slowdown_writes_trigger(256);
    options.set_level_zero_stop_writes_trigger(512);
    options.set_log_level(rocksdb::LogLevel::Error);
    options.set_keep_log_file_num(1);
    options.set_max_file_opening_threads(1);
    // An object may be in several packs, so values are appended to, and never read on import.
    options.set_merge_operator_associative(
        "union",
        |_key: &[u8], old: Option<&[u8]>, new: &MergeOperands| {
            let mut value = old.unwrap_or_default().to_vec();
            new.iter().for_each(|operand| append_new(&mut value, operand));
            Some(value)
        },
    );
    options
}

fn append_new(value: &mut Vec<u8>, locations: &[u8]) {
    for location in locations.chunks(LOCATION_BYTES) {
        if !value.chunks(LOCATION_BYTES).any(|known| known == location) {
            value.extend_from_slice(location);
        }
    }
}

impl Role {
    fn open(dir: &Path) -> Self {
        let path = dir.join("db");
        let lock = create_private_dir(dir).and_then(|()| try_lock(&dir.join("lock"))).ok().flatten();
        if let Some(lock) = lock {
            let db = DB::open(&options(), &path).or_else(|cause| {
                tracing::warn!("rebuilding the local index: {cause}");
                let _ = fs::remove_dir_all(&path);
                DB::open(&options(), &path)
            });
            if let Ok(db) = db {
                return Self::Primary { db, _lock: lock };
            }
        }
        let shared = DB::open_as_secondary(&options(), &path, &dir.join("secondary")).ok();
        Self::Secondary { shared, overlay: Overlay::Memory(HashMap::new()) }
    }

    fn get(&self, key: &[u8]) -> DbResult<Option<Vec<u8>>> {
        let (shared, overlay) = match self {
            Self::Primary { db, .. } => return db.get(key),
            Self::Secondary { shared, overlay } => (shared, overlay),
        };
        let own = match overlay {
            Overlay::Memory(map) => map.get(key).cloned(),
            Overlay::Disk { db, .. } => db.get(key)?,
        };
        if key[0] != OBJECT && own.is_some() {
            return Ok(own);
        }
        let shared = shared.as_ref().map_or(Ok(None), |db| db.get(key))?;
        Ok(own.into_iter().chain(shared).reduce(|mut value, more| {
            append_new(&mut value, &more);
            value
        }))
    }

    /// The database that this process writes, unless its overlay is in memory.
    fn own_db(&self) -> Option<&DB> {
        match self {
            Self::Primary { db, .. } | Self::Secondary { overlay: Overlay::Disk { db, .. }, .. } => Some(db),
            Self::Secondary { .. } => None,
        }
    }
}

/// One batch, and no write-ahead log: the marker of a file is never kept without its entries.
fn merge_into(db: &DB, pairs: impl Iterator<Item = Pair>) -> DbResult<()> {
    let mut batch = WriteBatch::default();
    pairs.for_each(
        |(key, value)| if key[0] == OBJECT { batch.merge(key, value) } else { batch.put(key, value) },
    );
    db.write_without_wal(batch)
}

fn object_key(digest: &Digest) -> [u8; 33] {
    let mut key = [OBJECT; 33];
    key[1..].copy_from_slice(&digest.0);
    key
}

fn key_of(kind: u8, id: [u8; 16]) -> Vec<u8> {
    [&[kind][..], &id].concat()
}

/// The ids and values of the keys of one kind, other than objects.
fn all_of(db: &DB, kind: u8) -> impl Iterator<Item = ([u8; 16], Box<[u8]>)> {
    let pairs = db.iterator(rocksdb::IteratorMode::From(&[kind], rocksdb::Direction::Forward));
    pairs.map_while(move |pair| {
        let (key, value) = pair.ok()?;
        Some((key.strip_prefix(&[kind])?.try_into().ok()?, value))
    })
}

fn file_pairs(id: IndexId, packs: &[PackId], is_whole: bool) -> impl Iterator<Item = Pair> {
    let listed = packs.iter().map(move |pack| (key_of(LISTED_PACK, pack.0), id.0.to_vec()));
    listed.chain([(key_of(FILE, id.0), vec![is_whole.into()])])
}

fn object_pair((digest, at): &(Digest, Location)) -> Pair {
    let mut value = Vec::with_capacity(LOCATION_BYTES);
    value.extend(at.pack.0);
    at.encode_place(&mut value);
    (object_key(digest).into(), value)
}

impl LocalIndex {
    pub(super) fn open(dir: PathBuf) -> Self {
        let index = Self { role: RwLock::new(Role::open(&dir)), dir, unflushed: AtomicBool::new(false) };
        index.drain_inbox();
        index
    }

    pub(super) fn locations(&self, digest: &Digest) -> Vec<Location> {
        let value = self.get(&object_key(digest)).unwrap_or_default();
        let decode = |bytes| {
            let mut input = Decoder::new(bytes);
            Location::decode_place(PackId(input.array().ok()?), &mut input).ok()
        };
        value.chunks(LOCATION_BYTES).filter_map(decode).collect()
    }

    /// Whether all the entries of an index file are here.
    pub(super) fn has_file(&self, id: IndexId) -> bool {
        self.get(&key_of(FILE, id.0)).is_some_and(|value| value == [1])
    }

    /// Whether it is known which packs an index file lists.
    pub(super) fn has_header(&self, id: IndexId) -> bool {
        self.get(&key_of(FILE, id.0)).is_some()
    }

    pub(super) fn file_listing(&self, pack: PackId) -> Option<IndexId> {
        self.get(&key_of(LISTED_PACK, pack.0))?.try_into().ok().map(IndexId)
    }

    /// Notes which packs an index file lists, and tells of how many the entries are missing here. Of a file
    /// that `gc` merged from known ones, none are.
    pub(super) fn add_header(&self, id: IndexId, packs: &[PackId]) -> usize {
        let missing = packs.iter().filter(|pack| self.get(&key_of(WHOLE_PACK, pack.0)).is_none()).count();
        self.merge(file_pairs(id, packs, missing == 0));
        missing
    }

    /// Remembers single entries that a range request found.
    pub(super) fn add_entries(&self, entries: &[(Digest, Location)]) {
        self.merge(entries.iter().map(object_pair));
    }

    pub(super) fn add_file(&self, id: IndexId, file: &IndexFile, encoded: &[u8]) {
        let entries_each = (file.entries.len() / file.packs.len().max(1)) as u32;
        let whole =
            file.packs.iter().map(|pack| (key_of(WHOLE_PACK, pack.0), entries_each.to_le_bytes().to_vec()));
        self.merge(file.entries.iter().map(object_pair).chain(whole).chain(file_pairs(
            id,
            &file.packs,
            true,
        )));
        if !self.is_primary() {
            let _ = replace_file(&self.dir.join("inbox").join(id.to_string()), encoded);
        }
    }

    /// Takes in what secondaries left, and writes out what they should see.
    pub(super) fn settle(&self) {
        self.drain_inbox();
        if !self.unflushed.swap(false, Relaxed) {
            return;
        }
        let flushed = match &*self.role.read() {
            Role::Primary { db, .. } => db.flush().map(|()| {
                if db.live_files().is_ok_and(|files| files.len() > MAX_TABLE_FILES) {
                    db.compact_range::<&[u8], &[u8]>(None, None);
                }
            }),
            Role::Secondary { .. } => Ok(()),
        };
        flushed.unwrap_or_else(|cause| self.give_up(&cause));
    }

    /// Forgets the index files that are gone, given all that the store has, whose headers must be here.
    pub(super) fn keep_only(&self, files: &HashSet<IndexId>) {
        let role = self.role.read();
        let Role::Primary { db, .. } = &*role else { return };
        let gone: Vec<_> =
            all_of(db, FILE).map(|(id, _)| id).filter(|id| !files.contains(&IndexId(*id))).collect();
        if gone.len() <= files.len() + 64 {
            return;
        }
        gone.into_iter().for_each(|id| drop(db.delete(key_of(FILE, id))));
        let (mut live, mut stale) = (0, 0);
        for (pack, entries) in all_of(db, WHOLE_PACK) {
            let file = db.get(key_of(LISTED_PACK, pack)).ok().flatten().and_then(|id| id.try_into().ok());
            let total =
                if file.is_some_and(|id| files.contains(&IndexId(id))) { &mut live } else { &mut stale };
            *total += u64::from(Decoder::new(&entries).fixed_u32().unwrap_or(0)) + 2;
        }
        drop(role);
        if stale > live + TOLERATED_STALE_ENTRIES {
            self.clear();
        }
    }

    /// Forgets everything.
    fn clear(&self) {
        let empty = Role::Secondary { shared: None, overlay: Overlay::Memory(HashMap::new()) };
        let mut role = self.role.write();
        if let Role::Primary { db, _lock: lock } = std::mem::replace(&mut *role, empty) {
            drop(db);
            let _ = fs::remove_dir_all(self.dir.join("db"));
            drop(lock);
            *role = Role::open(&self.dir);
        }
    }

    fn is_primary(&self) -> bool {
        matches!(*self.role.read(), Role::Primary { .. })
    }

    fn drain_inbox(&self) {
        if !self.is_primary() {
            return;
        }
        for entry in entries_of(&self.dir.join("inbox")) {
            let Some(id) = entry.file_name().to_str().and_then(IndexId::from_key) else { continue };
            if !self.has_file(id)
                && let Ok(encoded) = fs::read(entry.path())
                && let Ok(file) = IndexFile::decode(&encoded)
            {
                self.add_file(id, &file, &encoded);
            }
            let _ = fs::remove_file(entry.path());
        }
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        let value = self.role.read().get(key);
        value.inspect_err(|cause| self.give_up(cause)).ok()?
    }

    fn merge(&self, pairs: impl Iterator<Item = Pair>) {
        let role = self.role.upgradable_read();
        let merged = if let Some(db) = role.own_db() {
            let merged = merge_into(db, pairs);
            drop(role);
            merged
        } else {
            self.merge_in_memory(&mut parking_lot::RwLockUpgradableReadGuard::upgrade(role), pairs)
        };
        self.unflushed.store(true, Relaxed);
        merged.unwrap_or_else(|cause| self.give_up(&cause));
    }

    fn merge_in_memory(&self, role: &mut Role, pairs: impl Iterator<Item = Pair>) -> DbResult<()> {
        let Role::Secondary { overlay, .. } = role else { return Ok(()) };
        let Overlay::Memory(map) = overlay else { return Ok(()) };
        for (key, value) in pairs {
            if key[0] == OBJECT {
                append_new(map.entry(key).or_default(), &value);
            } else {
                map.insert(key, value);
            }
        }
        if map.len() > MAX_OVERLAY_KEYS
            && let Ok(dir) = ScratchDir::create(&self.dir.join("overlays"))
        {
            let db = DB::open(&options(), dir.path().join("db"))?;
            merge_into(&db, map.drain())?;
            *overlay = Overlay::Disk { db, _dir: dir };
        }
        Ok(())
    }

    fn give_up(&self, cause: &rocksdb::Error) {
        tracing::warn!("rebuilding the local index: {cause}");
        self.clear();
    }
}
