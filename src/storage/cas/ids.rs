//! The names of content, packs and index files.

use crate::base::id::{Token, hex_id, random_bytes};

hex_id!(
    /// The BLAKE3 of some bytes, as `b3sum` prints it.
    pub(crate) Digest, 32
);

impl Digest {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// Tree nodes have packs and indexes of their own, so that a walk reads no file data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u8)]
pub(crate) enum Class {
    Data = b'd',
    Tree = b't',
}

impl Class {
    pub(crate) const ALL: [Self; 2] = [Self::Data, Self::Tree];

    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|class| *class as u8 == byte)
    }

    pub(crate) fn slot(self) -> usize {
        usize::from(self == Self::Tree)
    }
}

/// Names one run of a writer. It is also the name of its pin and the prefix of its packs.
pub(crate) type WriterId = Token;

pub(crate) const PACKS_DIR: &str = "packs";
pub(crate) const INDEXES_DIR: &str = "indexes";

hex_id!(
    /// A writer's id and a sequence number, so that one pin covers packs not yet written.
    pub(crate) PackId, 16
);

impl PackId {
    pub(super) fn new(writer: WriterId, sequence: u32) -> Self {
        let mut bytes = [0; 16];
        bytes[..12].copy_from_slice(&writer.0);
        bytes[12..].copy_from_slice(&sequence.to_be_bytes());
        Self(bytes)
    }

    pub(crate) fn writer(self) -> WriterId {
        Token(*self.0.first_chunk().expect("a pack id begins with a writer id"))
    }

    /// The directory that holds all of a writer's packs.
    pub(super) fn dir_of(writer: WriterId) -> String {
        format!("{PACKS_DIR}/{:02x}", writer.0[0])
    }

    pub(crate) fn key(self) -> String {
        format!("{}/{self}", Self::dir_of(self.writer()))
    }

    pub(crate) fn from_key(key: &str) -> Option<Self> {
        key.rsplit('/').next()?.parse().ok()
    }
}

hex_id!(
    /// The class of an index file's objects, and random bytes.
    pub(crate) IndexId, 16
);

impl IndexId {
    pub(crate) fn generate(class: Class) -> Self {
        let mut bytes = random_bytes();
        bytes[0] = class as u8;
        Self(bytes)
    }

    pub(crate) fn class(self) -> Class {
        Class::from_byte(self.0[0]).unwrap_or(Class::Data)
    }

    pub(crate) fn key(self) -> String {
        format!("{INDEXES_DIR}/{self}")
    }

    pub(crate) fn from_key(key: &str) -> Option<Self> {
        key.rsplit('/').next()?.parse().ok()
    }
}
