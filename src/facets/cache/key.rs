//! What the cache's entries are found by.

use std::fmt;

use bazel_remote_apis::build::bazel::remote::execution::v2::Digest;
use serde::{Deserialize, Serialize};
use sha2::Digest as _;

use crate::base::id::{derive_bytes, hex_id};
use crate::base::text::show;
use crate::{Error, Result};

hex_id!(pub(crate) Sha256, 32);

impl Sha256 {
    const OF_NOTHING: Self = Self(
        *b"\xe3\xb0\xc4\x42\x98\xfc\x1c\x14\x9a\xfb\xf4\xc8\x99\x6f\xb9\x24\
                                     \x27\xae\x41\xe4\x64\x9b\x93\x4c\xa4\x95\x99\x1b\x78\x52\xb8\x55",
    );

    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(sha2::Sha256::digest(bytes).into())
    }

    /// Reads a client's text, which may be of any length.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let is_valid = text.len() == 64 && !text.bytes().any(|byte| byte.is_ascii_uppercase());
        is_valid.then(|| text.parse().ok()).flatten().ok_or_else(|| {
            let start = show(&text[..text.floor_char_boundary(80)]);
            Error::bad_input(format!("\"{start}\" is not a SHA-256, which is 64 hex digits in lower case"))
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Actions = 0,
    Assets = 1,
    Blobs = 2,
    Kv = 3,
}

impl Kind {
    pub(crate) const ALL: [Self; 4] = [Self::Actions, Self::Assets, Self::Blobs, Self::Kv];

    pub(crate) fn name(self) -> &'static str {
        ["actions", "assets", "blobs", "kv"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    pub(crate) kind: Kind,
    pub(crate) id: Sha256,
}

impl Key {
    pub(crate) const EMPTY_BLOB: Self = Self::blob(Sha256::OF_NOTHING);

    pub(crate) const fn blob(hash: Sha256) -> Self {
        Self { kind: Kind::Blobs, id: hash }
    }

    /// Clients name an instance to keep their results apart from others'.
    pub(crate) fn action(instance: &str, hash: Sha256) -> Self {
        let id = if instance.is_empty() { hash } else { Sha256::of(format!("{instance}/{hash}").as_bytes()) };
        Self { kind: Kind::Actions, id }
    }

    pub(crate) fn derived(kind: Kind, parts: &[&[u8]]) -> Self {
        Self { kind, id: Sha256(derive_bytes(parts)) }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind.name(), self.id)
    }
}

/// A well-formed digest of the Remote Execution API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlobId {
    pub(crate) hash: Sha256,
    pub(crate) size: u64,
}

impl BlobId {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self { hash: Sha256::of(bytes), size: bytes.len() as u64 }
    }

    pub(crate) fn parse(digest: &Digest) -> Result<Self> {
        let negative = |_| Error::bad_input(format!("a digest has the size {}", digest.size_bytes));
        Ok(Self { hash: Sha256::parse(&digest.hash)?, size: digest.size_bytes.try_into().map_err(negative)? })
    }

    pub(crate) fn required(digest: Option<&Digest>) -> Result<Self> {
        Self::parse(digest.ok_or_else(|| Error::bad_input("a digest is missing"))?)
    }

    pub(crate) fn key(self) -> Key {
        Key::blob(self.hash)
    }

    pub(crate) fn missing(self) -> Error {
        Error::not_found(format!("the cache has no blob {self}"))
    }
}

impl From<BlobId> for Digest {
    fn from(blob: BlobId) -> Self {
        Self { hash: blob.hash.to_string(), size_bytes: blob.size as i64 }
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.hash, self.size)
    }
}
