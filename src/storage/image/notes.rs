//! Measures that outlive a process, so that a host walks a tree for its size only once.
//!
//! The file is a table of fixed size, in which a newer note takes the place of an older one. Each note is
//! checked against its subject, so processes need no lock, and a torn or altered note is a missing one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::OnceLock;

use super::span::{Measure, Span};
use crate::base::id::derive_bytes;
use crate::storage::cas::Digest;

const SLOTS: u32 = 1 << 18;
const NUMBERS_BYTES: usize = 6 * 8;
const NOTE_BYTES: usize = NUMBERS_BYTES + 16;

/// What was measured, by the root page of a directory.
#[derive(Clone, Copy)]
pub(super) enum Subject {
    Directory(Digest),
    HardLinks(Digest),
}

impl Subject {
    fn hash<const N: usize>(self, numbers: &[u8]) -> [u8; N] {
        match self {
            Self::Directory(root) => derive_bytes(&[b"directory", &root.0, numbers]),
            Self::HardLinks(root) => derive_bytes(&[b"hard links", &root.0, numbers]),
        }
    }

    fn offset(self) -> u64 {
        u64::from(u32::from_le_bytes(self.hash(&[])) % SLOTS) * NOTE_BYTES as u64
    }
}

pub(super) struct Notes {
    path: PathBuf,
    file: OnceLock<Option<File>>,
}

impl Notes {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, file: OnceLock::new() }
    }

    fn file(&self) -> Option<&File> {
        let open = || File::options().read(true).write(true).create(true).truncate(false).open(&self.path);
        self.file.get_or_init(|| open().ok()).as_ref()
    }

    pub(super) fn get(&self, subject: Subject) -> Option<Measure> {
        let mut note = [0; NOTE_BYTES];
        self.file()?.read_exact_at(&mut note, subject.offset()).ok()?;
        let (numbers, check) = note.split_at(NUMBERS_BYTES);
        let [size, below @ ..]: [u64; 6] =
            std::array::from_fn(|at| u64::from_le_bytes(numbers.as_chunks().0[at]));
        (subject.hash::<16>(numbers) == check).then(|| Measure { size, below: Span::from_numbers(below) })
    }

    /// Best effort: without the note, the next process measures again.
    pub(super) fn put(&self, subject: Subject, Measure { size, below }: Measure) {
        let mut note: Vec<u8> =
            [size].into_iter().chain(below.to_numbers()).flat_map(u64::to_le_bytes).collect();
        note.extend(subject.hash::<16>(&note));
        let _ = self.file().map(|file| file.write_all_at(&note, subject.offset()));
    }
}
