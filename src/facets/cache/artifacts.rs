//! BuildStream's artifacts are assets to it, and the store's own artifacts to everyone else.
//!
//! A push makes an artifact of blobs, and a fetch makes blobs of an artifact, both by reference. What a fetch
//! has offered is kept as an asset, so that the next one need not hash the files again.

use std::collections::HashMap;
use std::io;

use bazel_remote_apis::build::bazel::remote::execution::v2::Digest;
use parking_lot::Mutex;
use prost::Message;
use sha2::Digest as _;

use super::assets::{Asset, AssetKind, AssetName};
use super::key::{BlobId, Key, Kind, Sha256};
use super::named::{Lookup, References};
use super::replica::RemoteCache;
use super::spool::Upload;
use super::value::Value;
use crate::base::hashing::Hashing;
use crate::base::parallel::Slots;
use crate::facets::artifact::buildstream::{Blobs, remote};
use crate::facets::artifact::{self, Artifact, ArtifactRef};
use crate::storage::cas::{Content, Reader, Writer};
use crate::{ErrorKind, Result};

/// Each holds the names of a whole artifact in memory.
static CONVERSIONS: Slots = Slots::new(4);
const BLOBS_PER_COMMIT: usize = 20_000;
/// The second is for an eviction that took a blob between the look at it and the promise.
const OFFER_TRIES: usize = 2;

/// The cache's blobs, and those that are about to join them.
struct Staging<'a> {
    cache: &'a RemoteCache,
    new: Mutex<HashMap<Key, Value>>,
}

impl Staging<'_> {
    fn add(&self, blob: BlobId, value: impl FnOnce() -> Value) -> Digest {
        if self.cache.blob(blob).is_err() {
            self.new.lock().insert(blob.key(), value());
        }
        blob.into()
    }
}

impl Blobs for Staging<'_> {
    fn has(&self, digest: &Digest) -> bool {
        let is_here =
            |blob: BlobId| self.cache.blob(blob).is_ok() || self.new.lock().contains_key(&blob.key());
        BlobId::parse(digest).is_ok_and(is_here)
    }

    fn read(&self, digest: &Digest) -> Result<Vec<u8>> {
        self.cache.read_message(&self.cache.blob(BlobId::parse(digest)?)?).map(Into::into)
    }

    fn write(&self, bytes: &[u8]) -> Result<Digest> {
        let blob = BlobId::of(bytes);
        Ok(self.add(blob, || Value::of(blob.key(), bytes.to_vec().into())))
    }

    fn import(&self, digest: &Digest, writer: &Writer) -> Result<Content> {
        self.cache.blob(BlobId::parse(digest)?)?.pass_through(writer)
    }

    fn export(&self, reader: &Reader, content: &Content) -> Result<Digest> {
        let mut hashing = Hashing::new(io::sink());
        reader.copy_to(content, &mut hashing)?;
        let blob = BlobId { hash: Sha256(hashing.hasher.finalize().into()), size: hashing.size };
        Ok(self.add(blob, || Value::packed(blob.key(), *content, reader.clone())))
    }
}

fn artifact_name(name: &AssetName, uri: &str) -> Option<ArtifactRef> {
    remote::name_in(uri).filter(|_| name.kind == AssetKind::Blob && name.qualifiers.is_empty())
}

impl RemoteCache {
    /// If the asset is an artifact, stores that, and takes the URIs that lead to it out of `uris`.
    pub(super) fn push_artifact(
        &self,
        name: &AssetName,
        uris: &mut Vec<&str>,
        asset: &mut Asset,
    ) -> Result<()> {
        let Some(first) = uris.iter().find_map(|uri| artifact_name(name, uri)) else { return Ok(()) };
        let _slot = CONVERSIONS.take();
        self.catch_up()?;
        let staging = Staging { cache: self, new: Mutex::default() };
        // BuildStream also names the trees that it has not kept. The message tells which must be there.
        asset.directories.retain(|digest| staging.has(digest));
        References { directories: Vec::new(), ..asset.references(name.kind)? }.closure(self)?;
        let names = remote::receive(&self.host, &staging, &first, staging.read(&asset.digest)?)?;
        uris.retain(|uri| !artifact_name(name, uri).is_some_and(|name| names.contains(&name)));
        Ok(())
    }

    pub(super) fn fetch_artifact(&self, name: &AssetName, uri: &str, oldest: i64) -> Result<Option<Asset>> {
        let (Some(name), store) = (artifact_name(name, uri), &self.host.store) else { return Ok(None) };
        let found = artifact::find(store, &name)?.filter(|artifact| artifact.created().timestamp() >= oldest);
        let Some(artifact) = found.and_then(|artifact| artifact.anchored(store)) else { return Ok(None) };
        let key = Key::derived(Kind::Assets, &[b"artifact", &remote::offer_id(&artifact).0]);
        let offered = || self.promised_asset(key, AssetKind::Blob, |_| true);
        for _ in 0..OFFER_TRIES {
            if let Some(asset) = offered()? {
                return Ok(Some(asset));
            }
            match self.offer(key, &artifact) {
                Err(error) if error.kind() == ErrorKind::BadInput => {
                    tracing::warn!("artifact {name} is not served: {error}");
                    return Ok(None);
                }
                offer => offer?,
            }
        }
        offered()
    }

    fn offer(&self, key: Key, artifact: &Artifact) -> Result<()> {
        let _slot = CONVERSIONS.take();
        let staging = Staging { cache: self, new: Mutex::default() };
        let remote::Offer { message, blobs, directories } = remote::offer(&self.host, &staging, artifact)?;
        let asset = Asset { digest: message, blobs, directories, pushed: 0, expires: None };
        let mut uploads: Vec<Upload> = staging.new.into_inner().into_values().map(Into::into).collect();
        uploads.push(Upload::of(key, asset.encode_to_vec().into()));
        if !self.unless_denied(|| uploads.chunks(BLOBS_PER_COMMIT).try_for_each(|some| self.put(some)))? {
            for value in uploads.iter().filter_map(Upload::as_value) {
                let bytes = size_of::<Value>() + value.at_hand().map_or(0, |bytes| bytes.len());
                self.lent.insert(value.key, value.clone(), bytes);
            }
        }
        Ok(())
    }
}
