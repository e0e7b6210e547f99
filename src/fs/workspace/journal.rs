//! The RocksDB journal of one mount point: the header, inodes, entries and patches of each of its splits.
//!
//! Every change is one batch that reaches the kernel before it is acknowledged, so it survives the
//! daemon. [`Journal::sync`] makes all earlier batches survive a power loss too.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use parking_lot::Mutex;
use rocksdb::{DB, IteratorMode, Options, WriteBatch};

use super::ids::Ino;
use crate::base::error::IoContext;
use crate::base::files::sync_dir;
use crate::base::id::Token;
use crate::base::text::show_path;
use crate::storage::tree::FileName;
use crate::{Error, Result};

/// What follows a split's attempt id in a key. They sort in this order.
pub(super) enum Key {
    Header,
    Inode(Ino),
    Entry(Ino, FileName),
    /// With the offset at which it starts.
    Patch(Ino, u64),
}

impl Key {
    pub(super) fn encode(&self, attempt: Token) -> Vec<u8> {
        match self {
            Self::Header => [&attempt.0[..], b"a"].concat(),
            Self::Inode(ino) => [&attempt.0[..], b"b", &ino.to_bytes()].concat(),
            Self::Entry(dir, name) => [&attempt.0[..], b"c", &dir.to_bytes(), name.as_bytes()].concat(),
            Self::Patch(ino, start) => [&attempt.0[..], b"d", &ino.to_bytes(), &start.to_be_bytes()].concat(),
        }
    }

    fn decode(key: &[u8]) -> Option<(Token, Self)> {
        let (attempt, rest) = key.split_first_chunk()?;
        let ino = || rest.get(1..)?.first_chunk().map(|bytes| Ino(u64::from_be_bytes(*bytes)));
        let key = match rest.first()? {
            b'a' => Self::Header,
            b'b' => Self::Inode(ino()?),
            b'c' => Self::Entry(ino()?, FileName::new(&rest[9..]).ok()?),
            b'd' => Self::Patch(ino()?, u64::from_be_bytes(rest[9..].try_into().ok()?)),
            _ => return None,
        };
        Some((Token(*attempt), key))
    }
}

pub(super) struct Journal {
    path: PathBuf,
    /// `None` after a failure. RocksDB must not be called again until it is reopened: where it is built
    /// with assertions, as on Debian, touching its failed log aborts the process.
    db: Mutex<Option<DB>>,
    /// The newest of RocksDB's log files whose name is durable.
    named_log: Mutex<Option<PathBuf>>,
}

impl Journal {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, db: Mutex::new(None), named_log: Mutex::new(None) }
    }

    fn with_db<T>(&self, work: impl FnOnce(&DB) -> Result<T, rocksdb::Error>) -> Result<T> {
        let mut kept = self.db.lock();
        let db = kept.take().map_or_else(|| self.open(), Ok).map_err(|cause| self.failure(&cause))?;
        let value = work(&db).map_err(|cause| self.failure(&cause))?;
        *kept = Some(db);
        Ok(value)
    }

    fn open(&self) -> Result<DB, rocksdb::Error> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_compression_type(rocksdb::DBCompressionType::None);
        // Small, because RocksDB reserves this much disk ahead for its log.
        options.set_write_buffer_size(4 << 20);
        options.set_max_write_buffer_number(4);
        options.set_compaction_style(rocksdb::DBCompactionStyle::Universal);
        options.set_manifest_preallocation_size(64 << 10);
        options.set_log_level(rocksdb::LogLevel::Error);
        options.set_keep_log_file_num(1);
        options.set_max_file_opening_threads(1);
        DB::open(&options, &self.path)
    }

    fn failure(&self, cause: &rocksdb::Error) -> Error {
        let full = cause.as_ref().contains("No space left").then_some(libc::ENOSPC);
        Error::other(format!("the journal {} has failed: {cause}", show_path(&self.path))).with_errno(full)
    }

    pub(super) fn write(&self, batch: WriteBatch) -> Result<()> {
        self.with_db(|db| db.write(batch))
    }

    /// Not through RocksDB, so that writes can go on meanwhile.
    pub(super) fn sync(&self) -> Result<()> {
        self.with_db(|_| Ok(()))?;
        // Reopening writes out again what the logs hold.
        self.sync_logs().at("sync the journal", &self.path).inspect_err(|_| *self.db.lock() = None)
    }

    /// Every batch is in a log file, which RocksDB deletes only once a synced table has its content.
    fn sync_logs(&self) -> io::Result<()> {
        let mut logs = Vec::new();
        for entry in self.path.read_dir()? {
            logs.extend(Some(entry?.path()).filter(|path| path.extension() == Some("log".as_ref())));
        }
        for log in &logs {
            match File::open(log) {
                Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                log => log?.sync_data()?,
            }
        }
        let newest = logs.into_iter().max_by_key(|log| (log.as_os_str().len(), log.clone()));
        if *self.named_log.lock() != newest {
            sync_dir(&self.path)?;
            *self.named_log.lock() = newest;
        }
        Ok(())
    }

    pub(super) fn remove_split(&self, attempt: Token) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.delete_range(Key::Header.encode(attempt), [&attempt.0[..], b"z"].concat());
        self.write(batch).and_then(|()| self.sync())
    }

    /// Gives `take` every key in order.
    pub(super) fn replay(&self, mut take: impl FnMut(Token, Key, &[u8]) -> Result<()>) -> Result<()> {
        let replayed = self.with_db(|db| {
            for pair in db.iterator(IteratorMode::Start) {
                let (key, value) = pair?;
                let key = Key::decode(&key).ok_or_else(|| Error::corrupt("a key is invalid"));
                if let Err(error) = key.and_then(|(attempt, key)| take(attempt, key, &value)) {
                    return Ok(Err(error));
                }
            }
            Ok(Ok(()))
        })?;
        replayed.map_err(|error| {
            error.context(format_args!("the journal {} cannot be read", show_path(&self.path)))
        })
    }
}
