//! This host's RocksDB copy of the index files that it has read. It is only ever a cache.
//!
//! RocksDB allows one writer. The process that holds the lock is the primary. Every other one reads
//! the database as a secondary and keeps what it learns in an overlay, leaving a copy in `inbox/` for
//! the primary. Any database error drops the database, which is then rebuilt from the store.

use std::collections::HashMap;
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
fn merge_into(db: &DB, pairs: impl Iterator<Item = (Vec<u8>, Vec<u8>)>) -> DbResult<()> {
    let mut batch = WriteBatch::default();
    pairs.for_each(
        |(key, value)| if key[0] == b'i' { batch.put(key, value) } else { batch.merge(key, value) },
    );
    db.write_without_wal(batch)
}

fn object_key(digest: &Digest) -> [u8; 33] {
    let mut key = [b'c'; 33];
    key[1..].copy_from_slice(&digest.0);
    key
}

fn index_key(id: IndexId) -> Vec<u8> {
    [b"i".as_slice(), &id.0].concat()
}

fn object_pair((digest, at): &(Digest, Location)) -> (Vec<u8>, Vec<u8>) {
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

    /// The packs of an index file, if all its entries are here.
    pub(super) fn packs_of(&self, id: IndexId) -> Option<Vec<PackId>> {
        self.get(&index_key(id)).map(|value| value.as_chunks().0.iter().copied().map(PackId).collect())
    }

    /// Remembers single entries that a range request found.
    pub(super) fn add_entries(&self, entries: &[(Digest, Location)]) {
        self.merge(entries.iter().map(object_pair));
    }

    pub(super) fn add_file(&self, id: IndexId, file: &IndexFile, encoded: &[u8]) {
        let marker = (index_key(id), file.packs.iter().flat_map(|pack| pack.0).collect());
        self.merge(file.entries.iter().map(object_pair).chain([marker]));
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

    /// How many index files are here, which tells how much is stale after a collection.
    pub(super) fn file_count(&self) -> usize {
        let role = self.role.read();
        let Role::Primary { db, .. } = &*role else { return 0 };
        db.iterator(rocksdb::IteratorMode::From(b"i", rocksdb::Direction::Forward))
            .map_while(Result::ok)
            .count()
    }

    /// Forgets everything.
    pub(super) fn clear(&self) {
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
            if self.packs_of(id).is_none()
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

    fn merge(&self, pairs: impl Iterator<Item = (Vec<u8>, Vec<u8>)>) {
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

    fn merge_in_memory(
        &self,
        role: &mut Role,
        pairs: impl Iterator<Item = (Vec<u8>, Vec<u8>)>,
    ) -> DbResult<()> {
        let Role::Secondary { overlay, .. } = role else { return Ok(()) };
        let Overlay::Memory(map) = overlay else { return Ok(()) };
        for (key, value) in pairs {
            append_new(map.entry(key).or_default(), &value);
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
