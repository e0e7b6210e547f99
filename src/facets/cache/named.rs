//! Finds all the blobs that an action result or an asset names, at any depth.

use std::collections::HashSet;

use bazel_remote_apis::build::bazel::remote::execution::v2::{ActionResult, Digest, Directory};
use bytes::Bytes;
use prost::{Message, encoding};

use super::key::{BlobId, Key};
use super::replica::RemoteCache;
use super::table::Moment;
use super::value::Value;
use crate::base::input::MAX_INPUT_BYTES;
use crate::base::parallel::{HeldSlot, Slots};
use crate::{Error, Result};

/// Bounds the memory that large messages take once they are decoded.
static LARGE_MESSAGES: Slots = Slots::new(2);
const LARGE_MESSAGE_BYTES: u64 = 256 << 10;
/// An empty field takes two bytes in a message, and a hundred times that in memory.
const MAX_FIELDS: usize = 1_000_000;

/// The API's `Tree`, with each `Directory` as it was sent, since that is what its digest is of.
#[derive(Message)]
pub(super) struct RawTree {
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) root: Bytes,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub(super) children: Vec<Bytes>,
}

pub(crate) trait Lookup {
    fn find(&self, key: Key) -> Result<Option<Value>>;

    fn read(&self, value: &Value, len: u32) -> Result<Bytes>;

    /// A missing one is `NotFound`.
    fn blob(&self, blob: BlobId) -> Result<Value> {
        self.find(blob.key())?.filter(|value| value.size() == blob.size).ok_or_else(|| blob.missing())
    }

    fn read_message(&self, value: &Value) -> Result<Bytes> {
        if value.size() > MAX_INPUT_BYTES {
            return Err(Error::bad_input(format!(
                "{} is larger than the limit of 64 MiB for a message",
                value.key
            )));
        }
        self.read(value, value.size() as u32)
    }
}

impl Lookup for RemoteCache {
    fn find(&self, key: Key) -> Result<Option<Value>> {
        Ok(self.known(key))
    }

    fn read(&self, value: &Value, len: u32) -> Result<Bytes> {
        self.read_at(value, 0, len)
    }
}

fn slot_to_decode(size: u64) -> Option<HeldSlot<'static>> {
    (size > LARGE_MESSAGE_BYTES).then(|| LARGE_MESSAGES.take())
}

/// Where each field of a message ends, for as long as they are well formed.
pub(super) fn field_ends(message: &[u8]) -> impl Iterator<Item = usize> {
    let mut rest = message;
    std::iter::from_fn(move || {
        let (tag, wire_type) = encoding::decode_key(&mut rest).ok()?;
        encoding::skip_field(wire_type, tag, &mut rest, Default::default()).ok()?;
        Some(message.len() - rest.len())
    })
}

pub(super) fn check_fields(message: &[u8]) -> Result<()> {
    if message.len() > 2 * MAX_FIELDS && field_ends(message).nth(MAX_FIELDS).is_some() {
        return Err(Error::bad_input(format!("a message has more than the limit of {MAX_FIELDS} entries")));
    }
    Ok(())
}

pub(super) fn decode<T: Message + Default>(bytes: Bytes, what: &str, blob: BlobId) -> Result<T> {
    check_fields(&bytes)?;
    T::decode(bytes).map_err(|cause| Error::bad_input(format!("blob {blob} is not a {what}: {cause}")))
}

/// Some clients send a digest with nothing in it for one that they do not have.
pub(super) fn optional(digest: &Option<Digest>) -> Result<Option<BlobId>> {
    digest.as_ref().filter(|digest| **digest != Digest::default()).map(BlobId::parse).transpose()
}

/// The digests that a message holds itself.
#[derive(Default)]
pub(super) struct References {
    pub(super) blobs: Vec<BlobId>,
    pub(super) directories: Vec<BlobId>,
    pub(super) trees: HashSet<BlobId>,
}

impl References {
    pub(super) fn of_action(result: &ActionResult) -> Result<Self> {
        let mut named = Self::default();
        for file in &result.output_files {
            named.blobs.push(BlobId::required(file.digest.as_ref())?);
        }
        for dir in &result.output_directories {
            let (tree, root) = (optional(&dir.tree_digest)?, optional(&dir.root_directory_digest)?);
            tree.or(root).ok_or_else(|| Error::bad_input("an output directory has no digest"))?;
            named.trees.extend(tree);
            named.directories.extend(root);
        }
        named
            .blobs
            .extend(optional(&result.stdout_digest)?.into_iter().chain(optional(&result.stderr_digest)?));
        Ok(named)
    }

    /// Every blob that they lead to. It is `NotFound` if any is missing.
    pub(super) fn closure(mut self, cache: &dyn Lookup) -> Result<HashSet<BlobId>> {
        let mut all: HashSet<_> = self.blobs.into_iter().collect();
        let mut add_files = |directory: &Directory| {
            directory
                .files
                .iter()
                .try_for_each(|file| BlobId::required(file.digest.as_ref()).map(|id| _ = all.insert(id)))
        };
        for tree in &self.trees {
            let _slot = slot_to_decode(tree.size);
            let RawTree { root, children } = decode(cache.read_message(&cache.blob(*tree)?)?, "Tree", *tree)?;
            for directory in children.into_iter().chain([root]) {
                add_files(&decode(directory, "Tree", *tree)?)?;
            }
        }
        let mut entered = HashSet::new();
        while let Some(next) = self.directories.pop() {
            if entered.insert(next) {
                let _slot = slot_to_decode(next.size);
                let directory = read_directory(cache, next)?;
                add_files(&directory)?;
                for below in &directory.directories {
                    self.directories.push(BlobId::required(below.digest.as_ref())?);
                }
            }
        }
        all.extend(self.trees.into_iter().chain(entered));
        require_all(cache, &all).map(|()| all)
    }
}

pub(super) fn require_all(cache: &dyn Lookup, blobs: &HashSet<BlobId>) -> Result<()> {
    blobs.iter().try_for_each(|blob| cache.blob(*blob).map(drop))
}

pub(super) fn read_directory(cache: &dyn Lookup, blob: BlobId) -> Result<Directory> {
    decode(cache.read_message(&cache.blob(blob)?)?, "Directory", blob)
}

impl RemoteCache {
    pub(crate) fn directory(&self, blob: BlobId) -> Result<Directory> {
        let _slot = slot_to_decode(blob.size);
        read_directory(self, blob)
    }

    /// Those of `blobs` that are missing. The others are promised, since the client will not send them.
    pub(crate) fn missing(&self, mut blobs: Vec<BlobId>) -> Result<Vec<BlobId>> {
        self.catch_up()?;
        let here: Vec<_> = blobs.iter().filter(|blob| self.has(**blob)).map(|blob| blob.key()).collect();
        self.promise(here)?;
        let now = Moment::now();
        blobs.retain(|blob| !self.is_promised(*blob, now));
        Ok(blobs)
    }

    /// Promises an entry and all that it names. It is `NotFound` if any of that is missing.
    pub(super) fn promise_closure(&self, key: Key, references: References) -> Result<()> {
        let blobs = references.closure(self)?;
        self.promise([key].into_iter().chain(blobs.iter().map(|blob| blob.key())))?;
        let now = Moment::now();
        blobs
            .into_iter()
            .find(|blob| !self.is_promised(*blob, now))
            .map_or(Ok(()), |blob| Err(blob.missing()))
    }
}
