//! This host's copies of records, each with the tag that a listing gave it. It is only ever a cache.
//!
//! A copy is believed only if a new listing gives its key the same tag, so no copy can hide a change, and
//! it does not matter how old it is or who made it. There is one shelf for each top-level directory.
//! `gc` leaves its shelves in the store as *summaries*, from which other hosts fill theirs.
//!
//! Lock order: the map of shelves, a shelf. Neither is held during a request.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use md5::{Digest, Md5};
use parking_lot::Mutex;

use super::backend::Listed;
use crate::base::files::replace_file;
use crate::base::wire::{Decoder, Encode};

const MAGIC: [u8; 8] = *b"FFSSUMM1";
const MAX_SHELF_BYTES: u64 = 2 << 30;
/// A mount writes out a shelf, and frees its memory, once it has not been used for this long.
const IDLE: Duration = Duration::from_secs(60);

pub(super) type Checksum = [u8; 32];

struct Copy {
    /// Empty if the listing gave none.
    tag: String,
    bytes: Bytes,
    /// When this process learned of it. `None` if it knew from the start.
    learned: Option<Instant>,
}

impl Copy {
    /// S3's tag is as a rule the MD5 of the bytes, so a summary still serves once its store has been copied there.
    fn is_current(&self, listed: &Listed) -> bool {
        let matches = |tag: &String| *tag == self.tag || *tag == hex::encode(Md5::digest(&self.bytes));
        listed.size == self.bytes.len() as u64 && listed.tag.as_ref().is_some_and(matches)
    }
}

#[derive(Default)]
pub(super) struct Shelf {
    copies: BTreeMap<String, Copy>,
    /// Of the summary that this host last wrote or read.
    summary: Checksum,
    is_unsaved: bool,
    /// Whether this process has scanned all of its directory.
    pub(super) is_whole: bool,
}

impl Shelf {
    pub(super) fn len(&self) -> usize {
        self.copies.len()
    }

    pub(super) fn current(&self, listed: &Listed) -> Option<Bytes> {
        self.copies.get(&listed.key).filter(|copy| copy.is_current(listed)).map(|copy| copy.bytes.clone())
    }

    pub(super) fn knew_by(&self, key: &str, time: Instant) -> bool {
        self.copies.get(key).is_some_and(|copy| copy.learned < Some(time))
    }

    /// `bytes` were read after `listed`. If they are newer than it, its tag never comes again.
    pub(super) fn insert(&mut self, listed: &Listed, bytes: &[u8]) {
        let tag = listed.tag.clone().unwrap_or_default();
        if !self.copies.get(&listed.key).is_some_and(|old| old.tag == tag && old.bytes == bytes) {
            let copy = Copy { tag, bytes: Bytes::copy_from_slice(bytes), learned: Some(Instant::now()) };
            self.copies.insert(listed.key.clone(), copy);
            self.is_unsaved = true;
        }
    }

    /// Drops the copies under `dir` whose keys are not in its sorted listing.
    pub(super) fn keep_listed(&mut self, dir: &str, listed: &[Listed]) {
        // `0` follows `/`.
        let keys = self.copies.range(format!("{dir}/")..format!("{dir}0")).map(|(key, _)| key);
        let is_gone = |key: &&String| listed.binary_search_by(|object| object.key.cmp(key)).is_err();
        for key in keys.filter(is_gone).cloned().collect::<Vec<_>>() {
            self.copies.remove(&key);
            self.is_unsaved = true;
        }
    }

    /// Takes from a summary the copies that are current, and tells this shelf what the store's summary is.
    pub(super) fn adopt(&mut self, summary: &Self, listed: &[Listed]) {
        for object in listed {
            if let Some(bytes) = summary.current(object) {
                self.insert(object, &bytes);
            }
        }
        self.note_summary(summary.summary);
    }

    pub(super) fn note_summary(&mut self, checksum: Checksum) {
        self.is_unsaved |= self.summary != checksum;
        self.summary = checksum;
    }

    /// The shelf as a summary, unless the store has that one already.
    pub(super) fn new_summary(&self) -> Option<(Checksum, Vec<u8>)> {
        self.encode().filter(|(checksum, _)| *checksum != self.summary)
    }

    fn encode(&self) -> Option<(Checksum, Vec<u8>)> {
        let mut body = Vec::new();
        for (key, copy) in &self.copies {
            [key.as_bytes(), copy.tag.as_bytes(), &copy.bytes]
                .into_iter()
                .for_each(|field| body.put_bytes(field));
        }
        let checksum: Checksum = blake3::hash(&body).into();
        Some((checksum, [&MAGIC[..], &checksum, &zstd::bulk::compress(&body, 1).ok()?].concat()))
    }

    /// `None` for anything but a whole and sound summary.
    pub(super) fn decode(file: &[u8]) -> Option<Self> {
        let (checksum, compressed) = file.strip_prefix(&MAGIC)?.split_first_chunk::<32>()?;
        let mut body = Vec::new();
        zstd::Decoder::new(compressed).ok()?.take(MAX_SHELF_BYTES).read_to_end(&mut body).ok()?;
        if blake3::hash(&body) != *checksum {
            return None;
        }
        let body = Bytes::from(body);
        let (mut input, mut shelf) = (Decoder::new(&body), Self { summary: *checksum, ..Self::default() });
        while input.remaining() > 0 {
            let mut text = || String::from_utf8(input.bytes().ok()?.to_vec()).ok();
            let (key, tag) = (text()?, text()?);
            shelf.copies.insert(key, Copy { tag, bytes: body.slice_ref(input.bytes().ok()?), learned: None });
        }
        Some(shelf)
    }
}

type SharedShelf = Arc<Mutex<Shelf>>;

pub(super) struct Catalog {
    dir: PathBuf,
    /// Each with the time of its last use.
    shelves: Mutex<HashMap<String, (SharedShelf, Instant)>>,
}

impl Catalog {
    pub(super) fn new(dir: PathBuf) -> Self {
        Self { dir, shelves: Mutex::default() }
    }

    pub(super) fn shelf(&self, top_dir: &str) -> SharedShelf {
        let mut shelves = self.shelves.lock();
        let load = || (Arc::new(Mutex::new(self.load(top_dir).unwrap_or_default())), Instant::now());
        let (shelf, used) = shelves.entry(top_dir.to_owned()).or_insert_with(load);
        *used = Instant::now();
        shelf.clone()
    }

    /// A shelf's file is the checksum of the store's summary, and then the shelf in the same format.
    fn load(&self, top_dir: &str) -> Option<Shelf> {
        let file = std::fs::read(self.dir.join(top_dir)).ok()?;
        let (summary, shelf) = file.split_first_chunk()?;
        Some(Shelf { summary: *summary, ..Shelf::decode(shelf)? })
    }

    /// Writes out and unloads the shelves that are idle, or all of them. Best effort.
    pub(super) fn put_away(&self, all: bool) {
        let is_due = |_: &String, (_, used): &mut (_, Instant)| all || used.elapsed() >= IDLE;
        let due: Vec<_> = self.shelves.lock().extract_if(is_due).collect();
        for (top_dir, (shelf, _)) in due {
            let shelf = shelf.lock();
            if shelf.is_unsaved
                && let Some((_, encoded)) = shelf.encode()
            {
                let _ = replace_file(&self.dir.join(top_dir), &[&shelf.summary[..], &encoded].concat());
            }
        }
    }
}
