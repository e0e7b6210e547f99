//! The ByteStream service: one blob, of any size, plain or in zstd.

use std::io::{self, Write};

use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStream;
use bazel_remote_apis::google::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest, WriteResponse,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tonic::{Request, Status, Streaming};

use super::resource::Resource;
use super::{Reply, Services, reply};
use crate::Error;
use crate::facets::cache::Spool;
use crate::serve::admission::check_blob_size;
use crate::serve::download::Pieces;
use crate::serve::offload::{REQUESTS, TRANSFERS, offload};
use crate::serve::refusal::{Answer, Cause};

const ZSTD_LEVEL: i32 = 1;
/// Small, since a slow client keeps its compressor for long.
const ZSTD_WINDOW_LOG: u32 = 17;

type Compressor = zstd::Encoder<'static, Vec<u8>>;

/// One frame, which is all that some decoders read.
fn compressed(pieces: Pieces) -> Pieces {
    let frame = stream::try_unfold(Some((pieces, None)), async |state| {
        let Some((mut pieces, compressor)) = state else { return Ok(None) };
        let piece = pieces.try_next().await?;
        let (output, compressor) =
            offload(&TRANSFERS, || compress(compressor, piece).map_err(Error::from_io)).await?;
        Ok(Some((output.into(), compressor.map(|compressor| (pieces, Some(compressor))))))
    });
    frame.try_filter(|output: &Bytes| std::future::ready(!output.is_empty())).boxed()
}

/// With no piece, it ends the frame.
fn compress(begun: Option<Compressor>, piece: Option<Bytes>) -> io::Result<(Vec<u8>, Option<Compressor>)> {
    let begin = || {
        let mut compressor = Compressor::new(Vec::new(), ZSTD_LEVEL)?;
        compressor.window_log(ZSTD_WINDOW_LOG).map(|()| compressor)
    };
    let mut compressor = begun.map_or_else(begin, Ok)?;
    let Some(piece) = piece else { return Ok((compressor.finish()?, None)) };
    compressor.write_all(&piece)?;
    Ok((std::mem::take(compressor.get_mut()), Some(compressor)))
}

impl Services {
    /// Takes in all messages of a write, beginning with `message`.
    async fn spool_write(
        &self,
        Resource { blob, is_compressed }: Resource,
        mut message: WriteRequest,
        rest: &mut Streaming<WriteRequest>,
    ) -> Result<Spool, Status> {
        check_blob_size(blob.size)?;
        // No sane compressor makes data grow by more.
        let limit = if is_compressed { blob.size + blob.size / 8 + (64 << 10) } else { blob.size };
        let (name, mut spool) = (message.resource_name.clone(), self.0.spool(!is_compressed));
        loop {
            let (offset, received) = (message.write_offset, spool.size());
            if !message.resource_name.is_empty() && message.resource_name != name {
                return Err(Status::invalid_argument("the resource's name changed during a write"));
            }
            if u64::try_from(offset) != Ok(received) {
                return Err(Status::invalid_argument(format!(
                    "a write is at offset {offset}, and not at {received}"
                )));
            }
            if received + message.data.len() as u64 > limit {
                return Err(Status::invalid_argument(format!("more bytes were sent than {blob} has")));
            }
            spool = self.0.receive(spool, message.data.into()).await?;
            if message.finish_write {
                return Ok(spool);
            }
            let cut_short =
                || Status::invalid_argument(format!("the write of {blob} ended without finish_write"));
            message = rest.message().await?.ok_or_else(cut_short)?;
        }
    }
}

fn range_of(
    request: &ReadRequest,
    Resource { blob, is_compressed }: Resource,
) -> Answer<std::ops::Range<u64>> {
    let Some(start) = u64::try_from(request.read_offset).ok().filter(|start| *start <= blob.size) else {
        return Err(Cause::OutOfRange.because(format!("{blob} has no offset {}", request.read_offset)));
    };
    match u64::try_from(request.read_limit) {
        Ok(0) => Ok(start..blob.size),
        Ok(limit) if !is_compressed => Ok(start..blob.size.min(start.saturating_add(limit))),
        _ => Err(Cause::BadInput.because("read_limit must not be negative, and must be 0 with compression")),
    }
}

#[async_trait::async_trait]
impl ByteStream for Services {
    type ReadStream = BoxStream<'static, Result<ReadResponse, Status>>;

    async fn read(&self, request: Request<ReadRequest>) -> Reply<Self::ReadStream> {
        let resource = Resource::to_read(&request.get_ref().resource_name)?;
        let (blob, range) = (resource.blob, range_of(request.get_ref(), resource)?);
        let found = self.0.find(blob.key()).await?.filter(|value| value.size() == blob.size);
        let plain = self.0.download(found.ok_or_else(|| blob.missing())?, range).await?;
        let pieces = if resource.is_compressed { compressed(plain) } else { plain };
        reply(pieces.map_ok(|piece| ReadResponse { data: piece.into() }).map_err(Status::from).boxed())
    }

    /// Even a blob that is there already is taken in full, since not all clients bear an early answer.
    async fn write(&self, request: Request<Streaming<WriteRequest>>) -> Reply<WriteResponse> {
        let mut messages = request.into_inner();
        let first =
            messages.message().await?.ok_or_else(|| Status::invalid_argument("a write has no message"))?;
        let resource @ Resource { blob, is_compressed } = Resource::to_write(&first.resource_name)?;
        let spool = self.spool_write(resource, first, &mut messages).await?;
        let (committed_size, cache) = (spool.size() as i64, self.0.cache.clone());
        let store = move || {
            let plain = if is_compressed { spool.decompressed(blob.size)? } else { spool };
            cache.put(&[plain.into_blob(blob.hash, Some(blob.size))?])
        };
        offload(&REQUESTS, store).await?;
        reply(WriteResponse { committed_size })
    }

    /// No part of a broken write is kept, so unless the blob is whole the client starts again.
    async fn query_write_status(
        &self,
        request: Request<QueryWriteStatusRequest>,
    ) -> Reply<QueryWriteStatusResponse> {
        let (blob, cache) =
            (Resource::to_write(&request.get_ref().resource_name)?.blob, self.0.cache.clone());
        let complete = offload(&REQUESTS, move || cache.missing(vec![blob])).await?.is_empty();
        reply(QueryWriteStatusResponse {
            committed_size: if complete { blob.size as i64 } else { 0 },
            complete,
        })
    }
}
