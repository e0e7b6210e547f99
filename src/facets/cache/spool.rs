//! Holds an upload until all of it has come. So a slow client takes little memory, and a wrong or cut upload
//! leaves nothing in the store.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::PathBuf;

use bytes::Bytes;
use sha2::Digest as _;

use super::key::{BlobId, Key, Sha256};
use super::value::{SMALL_BYTES, Value};
use crate::base::error::IoContext;
use crate::base::files::spare_bytes;
use crate::base::parallel::Slots;
use crate::storage::cas::{Content, Writer};
use crate::{Error, Result};

/// A zstd frame may ask for a window of 128 MiB.
static DECOMPRESSIONS: Slots = Slots::new(2);

pub(crate) struct Spool {
    dir: PathBuf,
    /// What is not in the file yet.
    memory: Vec<u8>,
    /// It has no name, so a crash leaves nothing.
    file: Option<File>,
    /// Present if the upload is to be checked against a digest.
    hasher: Option<sha2::Sha256>,
    size: u64,
}

impl Spool {
    pub(crate) fn new(dir: PathBuf, is_hashed: bool) -> Self {
        Self { dir, memory: Vec::new(), file: None, hasher: is_hashed.then(sha2::Sha256::new), size: 0 }
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Takes `bytes` if that needs no disk, and tells whether it did.
    pub(crate) fn hold(&mut self, bytes: &[u8]) -> bool {
        let fits = self.memory.len() + bytes.len() <= SMALL_BYTES;
        if fits {
            self.count(bytes);
            self.memory.extend_from_slice(bytes);
        }
        fits
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        if self.hold(bytes) {
            return Ok(());
        }
        self.count(bytes);
        self.spill(bytes)
    }

    fn count(&mut self, bytes: &[u8]) {
        self.size += bytes.len() as u64;
        self.hasher.iter_mut().for_each(|hasher| hasher.update(bytes));
    }

    fn spill(&mut self, more: &[u8]) -> Result<()> {
        let mut write = || {
            // A mount's journal may be on the same disk.
            if spare_bytes(&self.dir).is_some_and(|spare| spare < (self.memory.len() + more.len()) as u64) {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
            let mut file = self.file.take().map_or_else(|| tempfile::tempfile_in(&self.dir), Ok)?;
            file.write_all(&self.memory)?;
            file.write_all(more)?;
            self.file = Some(file);
            self.memory.clear();
            Ok(())
        };
        write().at("hold an upload in", &self.dir)
    }

    fn reader(&self) -> Result<impl Read> {
        let file: Box<dyn Read> = match self.file.as_ref() {
            Some(mut file) => Box::new(file.rewind().map(|()| file).at("read an upload in", &self.dir)?),
            None => Box::new(io::empty()),
        };
        Ok(file.chain(&self.memory[..]))
    }

    /// What its zstd frames hold, but not much more than `expected_size` of that.
    pub(crate) fn decompressed(self, expected_size: u64) -> Result<Self> {
        let _slot = DECOMPRESSIONS.take();
        let invalid = |cause| Error::bad_input(format!("the upload is not valid zstd: {cause}"));
        let mut plain = Self::new(self.dir.clone(), true);
        if self.size == 0 {
            return Ok(plain);
        }
        let mut decoder = zstd::Decoder::new(self.reader()?).map_err(invalid)?;
        let mut piece = vec![0; expected_size.min(SMALL_BYTES as u64) as usize + 1];
        while plain.size <= expected_size {
            match decoder.read(&mut piece).map_err(invalid)? {
                0 => break,
                len => plain.append(&piece[..len])?,
            }
        }
        Ok(plain)
    }

    /// Checks it. Over HTTP, a blob's name has no size.
    pub(crate) fn into_blob(mut self, hash: Sha256, size: Option<u64>) -> Result<Upload> {
        let hasher = self.hasher.take().expect("a blob's spool is hashed");
        let found = BlobId { hash: Sha256(hasher.finalize().into()), size: self.size };
        let expected = BlobId { hash, size: size.unwrap_or(self.size) };
        check_digest(expected, found)?;
        Ok(self.into_value(expected.key()))
    }

    pub(crate) fn into_value(mut self, key: Key) -> Upload {
        if self.file.is_some() {
            return Upload(Held::Spooled(key, Box::new(self)));
        }
        self.memory.shrink_to_fit();
        Upload::of(key, self.memory.into())
    }
}

fn check_digest(expected: BlobId, found: BlobId) -> Result<()> {
    if found != expected {
        return Err(Error::bad_input(format!("the bytes sent for {expected} have the digest {found}")));
    }
    Ok(())
}

enum Held {
    Value(Value),
    Spooled(Key, Box<Spool>),
}

/// An entry that is ready to be stored. If it is a blob, it has been checked.
pub(crate) struct Upload(Held);

impl From<Value> for Upload {
    fn from(value: Value) -> Self {
        Self(Held::Value(value))
    }
}

impl Upload {
    pub(super) fn of(key: Key, bytes: Bytes) -> Self {
        Value::of(key, bytes).into()
    }

    pub(crate) fn blob(expected: BlobId, bytes: Bytes) -> Result<Self> {
        check_digest(expected, BlobId::of(&bytes))?;
        Ok(Self::of(expected.key(), bytes))
    }

    pub(super) fn key(&self) -> Key {
        match &self.0 {
            Held::Value(value) => value.key,
            Held::Spooled(key, _) => *key,
        }
    }

    pub(super) fn size(&self) -> u64 {
        match &self.0 {
            Held::Value(value) => value.size(),
            Held::Spooled(_, spool) => spool.size,
        }
    }

    pub(super) fn as_value(&self) -> Option<&Value> {
        if let Held::Value(value) = &self.0 { Some(value) } else { None }
    }

    /// Its first `len` bytes, or fewer if it has no more.
    pub(super) fn read_start(&self, len: u64) -> Result<Bytes> {
        match &self.0 {
            Held::Value(value) => value.read_at(0, len as u32),
            Held::Spooled(_, spool) => {
                let mut bytes = Vec::with_capacity(spool.size.min(len) as usize);
                spool.reader()?.take(len).read_to_end(&mut bytes).at("read an upload in", &spool.dir)?;
                Ok(bytes.into())
            }
        }
    }

    pub(super) fn pass_through(&self, writer: &Writer) -> Result<Content> {
        match &self.0 {
            Held::Value(value) => value.pass_through(writer),
            Held::Spooled(_, spool) => writer.put_stream(&mut spool.reader()?, spool.size),
        }
    }
}
