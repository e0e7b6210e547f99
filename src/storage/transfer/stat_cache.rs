//! Remembers what files held at the last upload, so that unchanged ones are not read again.
//!
//! A file counts as unchanged if its inode number, size, mtime and ctime are. That is trusted only on
//! local file systems that keep a true ctime, and only within one boot and one mount, because an image
//! can be rebuilt with other bytes and all the same numbers.
//!
//! A write through a mapping moves the times only if it finds its page clean. So a file's pages are sent to
//! the disk before it is read, and tmpfs, where a page is never cleaned, is not trusted.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use rocksdb::{DB, Options, WriteOptions};
use rustix::fs::{AtFlags, Stat, StatVfsMountFlags, StatxFlags};

use crate::base::files::{create_private_dir, entries_of, try_lock};
use crate::base::id::derive_bytes;
use crate::base::wire::{Decoder, Encode};
use crate::storage::tree::{Node, Timestamp};

const OVERLAYFS: u64 = 0x794c_7630;
/// ext4, XFS, Btrfs, ZFS, F2FS and overlayfs.
const TRUSTED_TYPES: [u64; 6] = [0xef53, 0x5846_5342, 0x9123_683e, 0x2fc1_2fc1, 0xf2f5_2010, OVERLAYFS];
/// Keeps out what a release noted that did not watch for mapped writes.
const KEY_VERSION: &[u8] = b"2";
const STATX_MNT_ID_UNIQUE: u32 = 0x4000;
/// A file changed this recently could change again within one tick of its clock.
const SETTLE_SECONDS: i64 = 2;
const MAX_DATABASE_BYTES: u64 = 512 << 20;
const MAX_DIR_BYTES: usize = 16 << 20;

pub(super) struct StatCache {
    db: DB,
    boot: Vec<u8>,
    _lock: File,
}

/// Opens the cache at its first use. Each opening leaves RocksDB a file, which the next has to read.
#[derive(Clone, Default)]
pub(crate) struct LazyStatCache(Arc<OnceLock<Option<StatCache>>>);

impl LazyStatCache {
    pub(super) fn get(&self, dir: &Path) -> Option<&StatCache> {
        self.0.get_or_init(|| StatCache::open(dir)).as_ref()
    }
}

/// What is known of the files in one directory.
#[derive(Default)]
pub(super) struct KnownFiles {
    key: Option<[u8; 16]>,
    is_overlay: bool,
    /// A file here could change unseen.
    unwatched: AtomicBool,
    stored: Vec<u8>,
    nodes: HashMap<Vec<u8>, Node>,
}

pub(super) fn fingerprint(stat: &Stat) -> Vec<u8> {
    let mut out = Vec::with_capacity(40);
    [stat.st_dev, stat.st_ino].into_iter().for_each(|field| out.put_uint(field));
    [stat.st_size, stat.st_mtime, stat.st_mtime_nsec as i64, stat.st_ctime, stat.st_ctime_nsec as i64]
        .into_iter()
        .for_each(|field| out.put_int(field));
    out
}

impl KnownFiles {
    pub(super) fn get(&self, stat: &Stat) -> Option<&Node> {
        self.nodes.get(&fingerprint(stat))
    }

    fn would_note(&self, stat: &Stat, started: Timestamp) -> bool {
        self.key.is_some()
            && !self.unwatched.load(Relaxed)
            && stat.st_ctime < started.seconds - SETTLE_SECONDS
    }

    /// Makes sure that any later write to a file moves its times. Call it before reading the file.
    pub(super) fn watch(&self, file: &File, stat: &Stat, started: Timestamp) {
        let clean_pages = if self.is_overlay { clean_pages_below } else { clean_pages };
        if self.would_note(stat, started) && !clean_pages(file) {
            self.unwatched.store(true, Relaxed);
        }
    }

    /// Adds a file to `next`, the directory's coming value. It was read no sooner than `started`.
    pub(super) fn note(&self, next: &mut Vec<u8>, stat: &Stat, node: &Node, started: Timestamp) {
        if self.would_note(stat, started) && next.len() < MAX_DIR_BYTES {
            next.put_bytes(&fingerprint(stat));
            node.encode(next);
        }
    }
}

/// Starts to write each dirty page back, which protects it again in every mapping.
fn clean_pages(file: &File) -> bool {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes an open descriptor and plain numbers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) == 0 }
}

/// The same on overlayfs, which passes `FIEMAP` on to the real file but not `sync_file_range`. It fails
/// where that file is on tmpfs.
fn clean_pages_below(file: &File) -> bool {
    #[repr(C)]
    struct Fiemap {
        start: u64,
        length: u64,
        flags: u32,
        counts: [u32; 3],
    }
    const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<Fiemap>(b'f' as u32, 11);
    const FIEMAP_FLAG_SYNC: u32 = 1;
    let mut request = Fiemap { start: 0, length: 1, flags: FIEMAP_FLAG_SYNC, counts: [0; 3] };
    // SAFETY: `request` has the kernel's layout, and asks for no extents to be written after it.
    unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut request) == 0 }
}

impl StatCache {
    /// `None` if another upload has it, or it is unusable: then every file is read.
    fn open(dir: &Path) -> Option<Self> {
        create_private_dir(dir).ok()?;
        let (lock, path) = (try_lock(&dir.join("lock")).ok()??, dir.join("db"));
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_compression_type(rocksdb::DBCompressionType::None);
        options.set_write_buffer_size(16 << 20);
        options.set_log_level(rocksdb::LogLevel::Error);
        options.set_keep_log_file_num(1);
        options.set_max_file_opening_threads(1);
        let size: u64 = entries_of(&path).filter_map(|entry| Some(entry.metadata().ok()?.len())).sum();
        let db = Some(())
            .filter(|()| size < MAX_DATABASE_BYTES)
            .and_then(|()| DB::open(&options, &path).ok())
            .or_else(|| {
                std::fs::remove_dir_all(&path).ok()?;
                DB::open(&options, &path).ok()
            })?;
        Some(Self { db, boot: std::fs::read("/proc/sys/kernel/random/boot_id").ok()?, _lock: lock })
    }

    pub(super) fn load(&self, dir: BorrowedFd<'_>) -> KnownFiles {
        let key = self.key_of(dir);
        let stored = key.and_then(|key| self.db.get(key).ok()?).unwrap_or_default();
        let mut input = Decoder::new(&stored);
        let nodes =
            std::iter::from_fn(|| Some((input.bytes().ok()?.to_vec(), Node::decode(&mut input).ok()?)))
                .collect();
        let is_overlay = rustix::fs::fstatfs(dir).is_ok_and(|volume| volume.f_type as u64 == OVERLAYFS);
        KnownFiles { key, is_overlay, unwatched: false.into(), stored, nodes }
    }

    pub(super) fn save(&self, known: &KnownFiles, next: &[u8]) {
        if let Some(key) = known.key.filter(|_| next != known.stored) {
            let mut options = WriteOptions::default();
            options.disable_wal(true);
            let _ = self.db.put_opt(key, next, &options);
        }
    }

    fn key_of(&self, dir: BorrowedFd<'_>) -> Option<[u8; 16]> {
        let (kind, volume) = (rustix::fs::fstatfs(dir).ok()?.f_type as u64, rustix::fs::fstatvfs(dir).ok()?);
        if !TRUSTED_TYPES.contains(&kind) || volume.f_flag.contains(StatVfsMountFlags::RDONLY) {
            return None;
        }
        let wanted = StatxFlags::INO | StatxFlags::MNT_ID | StatxFlags::from_bits_retain(STATX_MNT_ID_UNIQUE);
        let stat = rustix::fs::statx(dir, "", AtFlags::EMPTY_PATH, wanted).ok()?;
        Some(derive_bytes(&[
            KEY_VERSION,
            &self.boot,
            &[volume.f_fsid, stat.stx_mnt_id, stat.stx_ino].map(u64::to_le_bytes).concat(),
        ]))
    }
}
