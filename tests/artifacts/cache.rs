//! Writes BuildStream caches field by field, with none of the product's code.

use sha2::{Digest, Sha256};

use crate::support::Host;

/// A serialized protobuf message.
#[derive(Clone, Default)]
pub struct Message(pub Vec<u8>);

impl Message {
    fn varint(mut self, mut value: u64) -> Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    pub fn int(self, field: u64, value: u64) -> Self {
        self.varint(field << 3).varint(value)
    }

    pub fn with(self, field: u64, bytes: impl AsRef<[u8]>) -> Self {
        let mut message = self.varint(field << 3 | 2).varint(bytes.as_ref().len() as u64);
        message.0.extend(bytes.as_ref());
        message
    }

    /// Adds a `FileNode` to a `Directory`.
    pub fn file(self, name: &str, digest: &Message) -> Self {
        self.with(1, named(name, digest))
    }

    /// Adds a `DirectoryNode` to a `Directory`.
    pub fn dir(self, name: &str, digest: &Message) -> Self {
        self.with(2, named(name, digest))
    }
}

impl AsRef<[u8]> for Message {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

pub fn message() -> Message {
    Message::default()
}

pub fn named(name: &str, digest: &Message) -> Message {
    message().with(1, name).with(2, digest)
}

pub fn digest_of(bytes: impl AsRef<[u8]>) -> Message {
    message().with(1, hex::encode(Sha256::digest(&bytes))).int(2, bytes.as_ref().len() as u64)
}

pub fn blob_path(bytes: impl AsRef<[u8]>) -> String {
    let hash = hex::encode(Sha256::digest(bytes));
    format!("cache/cas/objects/{}/{}", &hash[..2], &hash[2..])
}

/// The directory `cache` of a sandbox, whose refs are all of the element `p/e`.
pub struct Cache<'a>(pub &'a Host);

impl Cache<'_> {
    pub fn blob(&self, bytes: impl AsRef<[u8]>) -> Message {
        self.0.write(blob_path(&bytes), &bytes);
        digest_of(bytes)
    }

    /// A directory whose one file `f` holds `text`.
    pub fn tree(&self, text: &str) -> Message {
        self.blob(message().file("f", &self.blob(text)))
    }

    /// A successful `Artifact` with the weak key `w`.
    pub fn artifact(&self, key: &str, files: &Message) -> Message {
        message().int(1, 2).int(2, 1).with(5, key).with(6, "w").with(8, files).with(10, self.blob("a: 1\n"))
    }

    pub fn add_ref(&self, key: &str, artifact: impl AsRef<[u8]>) {
        self.0.write(format!("cache/artifacts/refs/p/e/{key}"), artifact);
    }

    pub fn add_old_ref(&self, key: &str, top: &Message) {
        self.0.write(format!("cache/cas/refs/heads/p/e/{key}"), self.blob(top));
    }
}
