//! The Remote Asset API's Fetch and Push services.

use std::collections::BTreeMap;

use bazel_remote_apis::build::bazel::remote::asset::v1::fetch_server::Fetch;
use bazel_remote_apis::build::bazel::remote::asset::v1::push_server::Push;
use bazel_remote_apis::build::bazel::remote::asset::v1::{
    FetchBlobRequest, FetchBlobResponse, FetchDirectoryRequest, FetchDirectoryResponse, PushBlobRequest,
    PushBlobResponse, PushDirectoryRequest, PushDirectoryResponse, Qualifier,
};
use bazel_remote_apis::build::bazel::remote::execution::v2::{Digest, digest_function};
use bazel_remote_apis::google::protobuf::Timestamp;
use tonic::Request;

use super::{Reply, Services, check_digest_function, reply, status_of};
use crate::base::units::now;
use crate::facets::cache::{Asset, AssetKind, AssetName, BlobId, Kind};
use crate::serve::admission::check_name;
use crate::serve::offload::{REQUESTS, offload};
use crate::serve::refusal::{Answer, Cause, Refusal};

/// A push stores a copy of the asset for each.
const MAX_URIS: usize = 32;

/// BuildStream probes with an empty request, and gives up on a server that does not call that invalid.
fn name_of(
    kind: AssetKind,
    instance: String,
    uris: Vec<String>,
    qualifiers: &[Qualifier],
) -> Answer<AssetName> {
    if !(1..=MAX_URIS).contains(&uris.len()) {
        return Err(Cause::BadInput.because(format!("a request needs from 1 to {MAX_URIS} URIs")));
    }
    check_name("the instance's name", &instance)?;
    uris.iter().try_for_each(|uri| check_name("a URI", uri))?;
    let by_name: BTreeMap<_, _> =
        qualifiers.iter().map(|given| (given.name.clone(), given.value.clone())).collect();
    if by_name.len() < qualifiers.len() {
        return Err(Cause::BadInput.because("two qualifiers have the same name"));
    }
    Ok(AssetName { kind, instance, uris, qualifiers: by_name })
}

fn asset_of(
    digest: Option<Digest>,
    blobs: Vec<Digest>,
    directories: Vec<Digest>,
    expiry: Option<Timestamp>,
) -> Answer<Asset> {
    let digest = BlobId::required(digest.as_ref())?.into();
    let expires = expiry.map(|time| time.seconds).filter(|seconds| *seconds != 0);
    Ok(Asset { digest, blobs, directories, pushed: now().timestamp(), expires })
}

/// What the two kinds of response share.
#[derive(Default)]
struct Found {
    uri: String,
    digest: Option<Digest>,
    expires_at: Option<Timestamp>,
}

impl Services {
    /// A miss is no failure of the call, and so is the inner error.
    async fn fetch(&self, name: AssetName, oldest: Option<Timestamp>) -> Answer<Answer<Found>> {
        let (cache, oldest) = (self.0.cache.clone(), oldest.map_or(i64::MIN, |time| time.seconds));
        let found = offload(&REQUESTS, move || cache.fetch_asset(&name, oldest)).await?;
        self.0.metrics.count_lookup(Kind::Assets, found.is_some());
        let Some((uri, asset)) = found else {
            return Ok(Err(Cause::NotFound.because("the cache has no such asset")));
        };
        let expires_at = asset.expires.map(|seconds| Timestamp { seconds, nanos: 0 });
        Ok(Ok(Found { uri, digest: Some(asset.digest), expires_at }))
    }

    async fn push(&self, name: AssetName, asset: Asset) -> Answer<()> {
        let cache = self.0.cache.clone();
        offload(&REQUESTS, move || cache.push_asset(&name, asset)).await.map_err(Refusal::naming_blobs)
    }
}

#[async_trait::async_trait]
impl Fetch for Services {
    async fn fetch_blob(&self, request: Request<FetchBlobRequest>) -> Reply<FetchBlobResponse> {
        let request = request.into_inner();
        check_digest_function(request.digest_function)?;
        let name = name_of(AssetKind::Blob, request.instance_name, request.uris, &request.qualifiers)?;
        let found = self.fetch(name, request.oldest_content_accepted).await?;
        let (status, Found { uri, digest, expires_at }) = (status_of(&found), found.unwrap_or_default());
        let (qualifiers, digest_function) = (request.qualifiers, digest_function::Value::Sha256.into());
        reply(FetchBlobResponse { status, uri, qualifiers, expires_at, blob_digest: digest, digest_function })
    }

    async fn fetch_directory(
        &self,
        request: Request<FetchDirectoryRequest>,
    ) -> Reply<FetchDirectoryResponse> {
        let request = request.into_inner();
        check_digest_function(request.digest_function)?;
        let name = name_of(AssetKind::Directory, request.instance_name, request.uris, &request.qualifiers)?;
        let found = self.fetch(name, request.oldest_content_accepted).await?;
        let (status, Found { uri, digest, expires_at }) = (status_of(&found), found.unwrap_or_default());
        reply(FetchDirectoryResponse {
            status,
            uri,
            qualifiers: request.qualifiers,
            expires_at,
            root_directory_digest: digest,
            digest_function: digest_function::Value::Sha256.into(),
        })
    }
}

#[async_trait::async_trait]
impl Push for Services {
    async fn push_blob(&self, request: Request<PushBlobRequest>) -> Reply<PushBlobResponse> {
        let push = request.into_inner();
        check_digest_function(push.digest_function)?;
        let name = name_of(AssetKind::Blob, push.instance_name, push.uris, &push.qualifiers)?;
        let asset =
            asset_of(push.blob_digest, push.references_blobs, push.references_directories, push.expire_at)?;
        self.push(name, asset).await?;
        reply(PushBlobResponse {})
    }

    async fn push_directory(&self, request: Request<PushDirectoryRequest>) -> Reply<PushDirectoryResponse> {
        let push = request.into_inner();
        check_digest_function(push.digest_function)?;
        let name = name_of(AssetKind::Directory, push.instance_name, push.uris, &push.qualifiers)?;
        let root = push.root_directory_digest;
        self.push(name, asset_of(root, push.references_blobs, push.references_directories, push.expire_at)?)
            .await?;
        reply(PushDirectoryResponse {})
    }
}
