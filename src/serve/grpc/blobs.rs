//! The ContentAddressableStorage service: blobs in batches.

use std::sync::atomic::Ordering::Relaxed;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::build::bazel::remote::execution::v2::content_addressable_storage_server::ContentAddressableStorage;
use bazel_remote_apis::build::bazel::remote::execution::v2::{
    Digest, batch_read_blobs_response, batch_update_blobs_request, batch_update_blobs_response, compressor,
};
use futures::stream::BoxStream;
use tonic::{Request, Status, Streaming};

use super::{Reply, Services, check_digest_function, reply, status_of, ticket_of, tree};
use crate::facets::cache::{BlobId, Kind, Lookup, Upload};
use crate::serve::Shared;
use crate::serve::admission::MAX_MESSAGE_BYTES;
use crate::serve::offload::{REQUESTS, offload};
use crate::serve::refusal::{Answer, Cause};
use crate::{Error, Result};

/// What a blob adds to a response besides its bytes.
const ENVELOPE_BYTES: usize = 80;
/// No message can hold more digests that are well formed.
const MAX_DIGESTS: usize = 128_000;

fn check_count(count: usize) -> Answer<()> {
    if count > MAX_DIGESTS {
        return Err(
            Cause::BadInput.because(format!("a request has more than the limit of {MAX_DIGESTS} digests"))
        );
    }
    Ok(())
}

/// The bytes of a batch's blobs, once they are unpacked.
fn batch_size<'a>(digests: impl Iterator<Item = &'a Digest>) -> Answer<usize> {
    let size = digests.fold(0usize, |sum, digest| sum.saturating_add(digest.size_bytes.max(0) as usize));
    if size > MAX_MESSAGE_BYTES {
        return Err(Cause::BadInput.because(format!("a batch of {size} bytes is past the limit of 8 MiB")));
    }
    Ok(size)
}

fn check(shared: &Shared, sent: batch_update_blobs_request::Request) -> Result<Upload> {
    shared.metrics.received_bytes.fetch_add(sent.data.len() as u64, Relaxed);
    let blob = BlobId::required(sent.digest.as_ref())?;
    match sent.compressor.try_into() {
        Ok(compressor::Value::Identity) => Upload::blob(blob, sent.data.into()),
        Ok(compressor::Value::Zstd) => {
            let mut spool = shared.spool(false);
            spool.append(&sent.data)?;
            spool.decompressed(blob.size)?.into_blob(blob.hash, Some(blob.size))
        }
        _ => Err(Error::bad_input("the only compressor here is zstd")),
    }
}

fn update(
    shared: &Shared,
    batch: Vec<batch_update_blobs_request::Request>,
) -> Result<api::BatchUpdateBlobsResponse> {
    let (mut uploads, mut responses) = (Vec::new(), Vec::new());
    for sent in batch {
        let digest = sent.digest.clone();
        let checked = check(shared, sent).map(|upload| uploads.push(upload)).map_err(Into::into);
        responses.push(batch_update_blobs_response::Response { digest, status: status_of(&checked) });
    }
    shared.cache.put(&uploads)?;
    Ok(api::BatchUpdateBlobsResponse { responses })
}

fn read_one(shared: &Shared, digest: &Digest) -> Result<Vec<u8>> {
    let found = shared.cache.blob(BlobId::parse(digest)?);
    shared.metrics.count_lookup(Kind::Blobs, found.is_ok());
    let value = found?;
    let bytes = shared.cache.read_at(&value, 0, value.size() as u32)?;
    shared.cache.note_use(value.key);
    shared.metrics.sent_bytes.fetch_add(bytes.len() as u64, Relaxed);
    Ok(bytes.into())
}

fn read(shared: &Shared, digests: Vec<Digest>) -> Result<api::BatchReadBlobsResponse> {
    let is_unknown = |digest| BlobId::parse(digest).is_ok_and(|blob| !shared.cache.has(blob));
    if digests.iter().any(is_unknown) {
        shared.cache.catch_up()?;
    }
    let respond = |digest| {
        let data = read_one(shared, &digest).map_err(Into::into);
        let (status, compressor) = (status_of(&data), compressor::Value::Identity.into());
        batch_read_blobs_response::Response {
            digest: Some(digest),
            status,
            data: data.unwrap_or_default(),
            compressor,
        }
    };
    Ok(api::BatchReadBlobsResponse { responses: digests.into_iter().map(respond).collect() })
}

fn unsplit<T>() -> Reply<T> {
    Err(Status::unimplemented("this server does not split or splice blobs"))
}

#[async_trait::async_trait]
impl ContentAddressableStorage for Services {
    type GetTreeStream = BoxStream<'static, Result<api::GetTreeResponse, Status>>;
    type GetChunkMappingStream = BoxStream<'static, Result<api::GetChunkMappingResponse, Status>>;

    async fn find_missing_blobs(
        &self,
        request: Request<api::FindMissingBlobsRequest>,
    ) -> Reply<api::FindMissingBlobsResponse> {
        let (request, cache) = (request.into_inner(), self.0.cache.clone());
        check_digest_function(request.digest_function)?;
        check_count(request.blob_digests.len())?;
        let find =
            move || cache.missing(request.blob_digests.iter().map(BlobId::parse).collect::<Result<_>>()?);
        let missing = offload(&REQUESTS, find).await?;
        reply(api::FindMissingBlobsResponse {
            missing_blob_digests: missing.into_iter().map(Into::into).collect(),
        })
    }

    async fn batch_update_blobs(
        &self,
        request: Request<api::BatchUpdateBlobsRequest>,
    ) -> Reply<api::BatchUpdateBlobsResponse> {
        let (request, shared) = (request.into_inner(), self.0.clone());
        check_digest_function(request.digest_function)?;
        check_count(request.requests.len())?;
        batch_size(request.requests.iter().filter_map(|sent| sent.digest.as_ref()))?;
        reply(offload(&REQUESTS, move || update(&shared, request.requests)).await?)
    }

    async fn batch_read_blobs(
        &self,
        request: Request<api::BatchReadBlobsRequest>,
    ) -> Reply<api::BatchReadBlobsResponse> {
        let (ticket, request, shared) = (ticket_of(&request), request.into_inner(), self.0.clone());
        check_digest_function(request.digest_function)?;
        check_count(request.digests.len())?;
        ticket
            .room_to_send(batch_size(request.digests.iter())? + request.digests.len() * ENVELOPE_BYTES)
            .await?;
        reply(offload(&REQUESTS, move || read(&shared, request.digests)).await?)
    }

    async fn get_tree(&self, request: Request<api::GetTreeRequest>) -> Reply<Self::GetTreeStream> {
        check_digest_function(request.get_ref().digest_function)?;
        reply(tree::pages(self.0.cache.clone(), ticket_of(&request), request.into_inner()).await?)
    }

    async fn split_blob(&self, _: Request<api::SplitBlobRequest>) -> Reply<api::SplitBlobResponse> {
        unsplit()
    }

    async fn splice_blob(&self, _: Request<api::SpliceBlobRequest>) -> Reply<api::SpliceBlobResponse> {
        unsplit()
    }

    async fn get_chunk_mapping(
        &self,
        _: Request<api::GetChunkMappingRequest>,
    ) -> Reply<Self::GetChunkMappingStream> {
        unsplit()
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<api::RegisterChunkMappingRequest>>,
    ) -> Reply<api::RegisterChunkMappingResponse> {
        unsplit()
    }
}
