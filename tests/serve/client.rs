//! A blocking gRPC client, and the messages that tests send with it.

use std::sync::LazyLock;

use api::action_cache_client::ActionCacheClient;
use api::capabilities_client::CapabilitiesClient;
use api::content_addressable_storage_client::ContentAddressableStorageClient;
use bazel_remote_apis::build::bazel::remote::asset::v1 as asset;
use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{QueryWriteStatusRequest, ReadRequest, WriteRequest};
use futures::TryStreamExt;
use prost::Message;
use sha2::Digest as _;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status};

use super::*;
use crate::support::TIME_LIMIT;

static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

type Result<T> = std::result::Result<T, Status>;

#[derive(Clone)]
pub struct Client {
    channel: Channel,
    authorization: Option<String>,
    pub instance: String,
}

pub fn digest_of(bytes: impl AsRef<[u8]>) -> api::Digest {
    let bytes = bytes.as_ref();
    api::Digest { hash: hex::encode(sha2::Sha256::digest(bytes)), size_bytes: bytes.len() as i64 }
}

pub fn code_of<T>(result: Result<T>) -> Code {
    result.err().map_or(Code::Ok, |status| status.code())
}

/// A result whose output files are `out/0`, `out/1` and so on.
pub fn result_of(outputs: &[&[u8]]) -> api::ActionResult {
    let file = |(n, bytes)| api::OutputFile {
        path: format!("out/{n}"),
        digest: Some(digest_of(bytes)),
        ..Default::default()
    };
    api::ActionResult { output_files: outputs.iter().enumerate().map(file).collect(), ..Default::default() }
}

/// With one file `f`, and the directories `0`, `1` and so on.
pub fn directory_of(file: &[u8], below: &[&api::Directory]) -> api::Directory {
    let node = |(n, directory): (usize, &&api::Directory)| api::DirectoryNode {
        name: n.to_string(),
        digest: Some(digest_of(directory.encode_to_vec())),
    };
    api::Directory {
        files: vec![api::FileNode { name: "f".into(), digest: Some(digest_of(file)), ..Default::default() }],
        directories: below.iter().enumerate().map(node).collect(),
        ..Default::default()
    }
}

/// `kind` is `blobs` or `compressed-blobs/zstd`.
pub fn writes_of(kind: &str, digest: &api::Digest, data: &[u8]) -> Vec<WriteRequest> {
    let mut writes = vec![WriteRequest::default()];
    writes[0].resource_name = format!("main/uploads/1/{kind}/{}/{}", digest.hash, digest.size_bytes);
    for (n, piece) in data.chunks(1 << 20).enumerate() {
        writes.push(WriteRequest {
            write_offset: (n << 20) as i64,
            data: piece.into(),
            ..Default::default()
        });
    }
    writes.last_mut().unwrap().finish_write = true;
    writes
}

fn wait<T>(call: impl Future<Output = Result<Response<T>>>) -> Result<T> {
    RUNTIME.block_on(call).map(Response::into_inner)
}

fn code_in(status: Option<bazel_remote_apis::google::rpc::Status>) -> Code {
    status.unwrap().code.into()
}

impl Client {
    pub fn new(url: &str, authorization: Option<&str>) -> Self {
        let _runtime = RUNTIME.enter();
        let channel = Endpoint::from_shared(url.to_owned()).unwrap().timeout(TIME_LIMIT).connect_lazy();
        Self { channel, authorization: authorization.map(Into::into), instance: String::new() }
    }

    fn signed<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.parse().unwrap());
        }
        request
    }

    fn cas(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone()).max_decoding_message_size(64 << 20)
    }

    pub fn may_update(&self) -> Result<bool> {
        let request = self.signed(api::GetCapabilitiesRequest::default());
        let found = wait(CapabilitiesClient::new(self.channel.clone()).get_capabilities(request))?;
        Ok(found.cache_capabilities.unwrap().action_cache_update_capabilities.unwrap().update_enabled)
    }

    pub fn missing(&self, digests: &[api::Digest]) -> Result<Vec<api::Digest>> {
        let request = api::FindMissingBlobsRequest { blob_digests: digests.into(), ..Default::default() };
        Ok(wait(self.cas().find_missing_blobs(self.signed(request)))?.missing_blob_digests)
    }

    pub fn update(&self, requests: Vec<api::batch_update_blobs_request::Request>) -> Result<Vec<Code>> {
        let request = api::BatchUpdateBlobsRequest { requests, ..Default::default() };
        let responses = wait(self.cas().batch_update_blobs(self.signed(request)))?.responses;
        Ok(responses.into_iter().map(|response| code_in(response.status)).collect())
    }

    pub fn upload(&self, blobs: &[impl AsRef<[u8]>]) -> Result<()> {
        let request = |blob: &_| api::batch_update_blobs_request::Request {
            digest: Some(digest_of(blob)),
            data: AsRef::<[u8]>::as_ref(blob).into(),
            compressor: 0,
        };
        assert_eq!(self.update(blobs.iter().map(request).collect())?, vec![Code::Ok; blobs.len()]);
        Ok(())
    }

    pub fn download(&self, digests: &[api::Digest]) -> Result<Vec<(Code, Vec<u8>)>> {
        let request = api::BatchReadBlobsRequest { digests: digests.into(), ..Default::default() };
        let responses = wait(self.cas().batch_read_blobs(self.signed(request)))?.responses;
        Ok(responses.into_iter().map(|response| (code_in(response.status), response.data)).collect())
    }

    pub fn tree(
        &self,
        root: api::Digest,
        page_size: i32,
        page_token: &str,
    ) -> Result<Vec<api::GetTreeResponse>> {
        let request = api::GetTreeRequest {
            root_digest: Some(root),
            page_size,
            page_token: page_token.into(),
            ..Default::default()
        };
        RUNTIME.block_on(wait(self.cas().get_tree(self.signed(request)))?.try_collect())
    }

    /// Gives the committed size.
    pub fn send(&self, writes: Vec<WriteRequest>) -> Result<i64> {
        let request = self.signed(futures::stream::iter(writes));
        Ok(wait(ByteStreamClient::new(self.channel.clone()).write(request))?.committed_size)
    }

    /// The committed size, and whether that is all.
    pub fn write_status(&self, digest: &api::Digest) -> Result<(i64, bool)> {
        let resource_name = writes_of("blobs", digest, b"").remove(0).resource_name;
        let request = self.signed(QueryWriteStatusRequest { resource_name });
        let status = wait(ByteStreamClient::new(self.channel.clone()).query_write_status(request))?;
        Ok((status.committed_size, status.complete))
    }

    pub fn write(&self, blob: &[u8]) -> Result<()> {
        assert_eq!(self.send(writes_of("blobs", &digest_of(blob), blob))?, blob.len() as i64);
        Ok(())
    }

    pub fn read_part(
        &self,
        kind: &str,
        digest: &api::Digest,
        read_offset: i64,
        read_limit: i64,
    ) -> Result<Vec<u8>> {
        let resource_name = format!("{kind}/{}/{}", digest.hash, digest.size_bytes);
        let request = self.signed(ReadRequest { resource_name, read_offset, read_limit });
        let pieces = wait(ByteStreamClient::new(self.channel.clone()).read(request))?;
        RUNTIME.block_on(pieces.map_ok(|piece| piece.data).try_concat())
    }

    pub fn read(&self, digest: &api::Digest) -> Result<Vec<u8>> {
        self.read_part("blobs", digest, 0, 0)
    }

    /// An action's digest is that of its name.
    pub fn put_result(&self, action: &str, result: &api::ActionResult) -> Result<()> {
        let request = api::UpdateActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(digest_of(action)),
            action_result: Some(result.clone()),
            ..Default::default()
        };
        wait(ActionCacheClient::new(self.channel.clone()).update_action_result(self.signed(request)))
            .map(drop)
    }

    pub fn result(&self, action: &str) -> Result<api::ActionResult> {
        let (instance_name, action_digest) = (self.instance.clone(), Some(digest_of(action)));
        let request = api::GetActionResultRequest { instance_name, action_digest, ..Default::default() };
        wait(ActionCacheClient::new(self.channel.clone()).get_action_result(self.signed(request)))
    }

    pub fn push_blob(&self, request: asset::PushBlobRequest) -> Result<()> {
        wait(asset::push_client::PushClient::new(self.channel.clone()).push_blob(self.signed(request)))
            .map(drop)
    }

    pub fn push_directory(&self, uri: &str, root: api::Digest) -> Result<()> {
        let request = asset::PushDirectoryRequest {
            uris: vec![uri.into()],
            root_directory_digest: Some(root),
            ..Default::default()
        };
        wait(asset::push_client::PushClient::new(self.channel.clone()).push_directory(self.signed(request)))
            .map(drop)
    }

    pub fn fetch_blob(&self, request: asset::FetchBlobRequest) -> Result<Option<api::Digest>> {
        let found = wait(
            asset::fetch_client::FetchClient::new(self.channel.clone()).fetch_blob(self.signed(request)),
        )?;
        assert_eq!(
            code_in(found.status),
            if found.blob_digest.is_some() { Code::Ok } else { Code::NotFound }
        );
        Ok(found.blob_digest)
    }

    pub fn fetch_directory(&self, uri: &str) -> Result<Option<api::Digest>> {
        let request =
            self.signed(asset::FetchDirectoryRequest { uris: vec![uri.into()], ..Default::default() });
        Ok(wait(asset::fetch_client::FetchClient::new(self.channel.clone()).fetch_directory(request))?
            .root_directory_digest)
    }
}
