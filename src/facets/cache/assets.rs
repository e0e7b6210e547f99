//! Assets: names that clients give to a blob or a directory. Nothing is ever fetched from where a URI points.

use std::collections::BTreeMap;

use bazel_remote_apis::build::bazel::remote::execution::v2::Digest;
use bytes::Bytes;
use prost::Message;

use super::actions::unless_incomplete;
use super::key::{BlobId, Key, Kind};
use super::named::{Lookup, References};
use super::replica::RemoteCache;
use super::spool::Upload;
use crate::base::units::now;
use crate::{Error, Result};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum AssetKind {
    Blob,
    Directory,
}

/// What a client asks for. Any of the URIs will do.
pub(crate) struct AssetName {
    pub(crate) kind: AssetKind,
    pub(crate) instance: String,
    pub(crate) uris: Vec<String>,
    pub(crate) qualifiers: BTreeMap<String, String>,
}

impl AssetName {
    fn key(&self, uri: &str) -> Key {
        let kind = if self.kind == AssetKind::Blob { "blob" } else { "directory" };
        let qualifiers = self.qualifiers.iter().flat_map(|(name, value)| [name.as_str(), value]);
        let parts: Vec<_> =
            [kind, &self.instance, uri].into_iter().chain(qualifiers).map(str::as_bytes).collect();
        Key::derived(Kind::Assets, &parts)
    }
}

/// As it is stored. Times are in seconds since 1970.
#[derive(Clone, Message)]
pub(crate) struct Asset {
    #[prost(message, required, tag = "1")]
    pub(crate) digest: Digest,
    #[prost(message, repeated, tag = "2")]
    pub(crate) blobs: Vec<Digest>,
    #[prost(message, repeated, tag = "3")]
    pub(crate) directories: Vec<Digest>,
    #[prost(int64, tag = "4")]
    pub(crate) pushed: i64,
    #[prost(int64, optional, tag = "5")]
    pub(crate) expires: Option<i64>,
}

impl Asset {
    pub(super) fn references(&self, kind: AssetKind) -> Result<References> {
        let parse = |digests: &[Digest]| digests.iter().map(BlobId::parse).collect::<Result<Vec<_>>>();
        let mut named = References {
            blobs: parse(&self.blobs)?,
            directories: parse(&self.directories)?,
            trees: Default::default(),
        };
        let own = if kind == AssetKind::Blob { &mut named.blobs } else { &mut named.directories };
        own.push(BlobId::parse(&self.digest)?);
        Ok(named)
    }
}

impl RemoteCache {
    /// It is `NotFound` if the asset names a blob that the cache lacks.
    pub(crate) fn push_asset(&self, name: &AssetName, mut asset: Asset) -> Result<()> {
        let mut uris: Vec<&str> = name.uris.iter().map(String::as_str).collect();
        self.push_artifact(name, &mut uris, &mut asset)?;
        if uris.is_empty() {
            return Ok(());
        }
        let bytes = Bytes::from(asset.encode_to_vec());
        let uploads: Vec<_> = uris.iter().map(|uri| Upload::of(name.key(uri), bytes.clone())).collect();
        self.put_naming(&uploads, asset.references(name.kind)?)
    }

    /// The first of the URIs that has an asset which was not pushed before `oldest`. All that it names is promised.
    pub(crate) fn fetch_asset(&self, name: &AssetName, oldest: i64) -> Result<Option<(String, Asset)>> {
        self.catch_up()?;
        let is_fresh = |asset: &Asset| {
            asset.pushed >= oldest && asset.expires.is_none_or(|time| time > now().timestamp())
        };
        for uri in &name.uris {
            let found = match self.fetch_artifact(name, uri, oldest)? {
                None => self.promised_asset(name.key(uri), name.kind, is_fresh)?,
                artifact => artifact,
            };
            if let Some(asset) = found {
                return Ok(Some((uri.clone(), asset)));
            }
        }
        Ok(None)
    }

    pub(super) fn promised_asset(
        &self,
        key: Key,
        kind: AssetKind,
        is_wanted: impl Fn(&Asset) -> bool,
    ) -> Result<Option<Asset>> {
        let Some(value) = self.known(key) else { return Ok(None) };
        let Some(bytes) = unless_incomplete(self.read_message(&value))? else { return Ok(None) };
        let asset =
            Asset::decode(bytes).map_err(|cause| Error::corrupt(format!("{key} is damaged: {cause}")))?;
        if !is_wanted(&asset) {
            return Ok(None);
        }
        unless_incomplete(self.promise_closure(key, asset.references(kind)?).map(|()| asset))
    }
}
