//! The gRPC side: the cache's part of the Remote Execution API, and the Remote Asset API.

mod actions;
mod assets;
mod blobs;
mod bytestream;
mod capabilities;
mod framing;
mod resource;
mod tree;

use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::asset::v1::fetch_server::{self, FetchServer};
use bazel_remote_apis::build::bazel::remote::asset::v1::push_server::{self, PushServer};
use bazel_remote_apis::build::bazel::remote::execution::v2::action_cache_server::{self, ActionCacheServer};
use bazel_remote_apis::build::bazel::remote::execution::v2::capabilities_server::{self, CapabilitiesServer};
use bazel_remote_apis::build::bazel::remote::execution::v2::content_addressable_storage_server::{
    self as cas_server, ContentAddressableStorageServer,
};
use bazel_remote_apis::build::bazel::remote::execution::v2::digest_function;
use bazel_remote_apis::google::bytestream::byte_stream_server::{self, ByteStreamServer};
use bazel_remote_apis::google::rpc;
use http::{Request, Response};
use hyper::body::Incoming;
use tonic::body::Body;
use tower_service::Service;

use super::Shared;
use super::access::Right;
use super::admission::{MAX_MESSAGE_BYTES, Ticket};
use super::refusal::{Answer, Cause};

/// Any other method needs the right to write.
const READING_METHODS: [&str; 8] = [
    "GetCapabilities",
    "FindMissingBlobs",
    "BatchReadBlobs",
    "GetTree",
    "Read",
    "GetActionResult",
    "FetchBlob",
    "FetchDirectory",
];

type Reply<T> = Result<tonic::Response<T>, tonic::Status>;

/// Implements every service.
pub(super) struct Services(Arc<Shared>);

pub(super) fn right_for(path: &str) -> Right {
    let is_reading = path.rsplit_once('/').is_some_and(|(_, method)| READING_METHODS.contains(&method));
    if is_reading { Right::Read } else { Right::Write }
}

impl Services {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        Self(shared.clone())
    }

    pub(super) async fn answer(
        self: &Arc<Self>,
        request: Request<Incoming>,
        ticket: Arc<Ticket>,
    ) -> Answer<Response<Body>> {
        let mut request = request.map(|body| framing::metered(body, ticket.clone()));
        request.extensions_mut().insert(ticket);
        let uri = request.uri().clone();
        macro_rules! call {
            ($server:ident) => {
                $server::from_arc(self.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES).call(request)
            };
        }
        let Ok(response) = match uri.path().split('/').nth(1).unwrap_or_default() {
            capabilities_server::SERVICE_NAME => call!(CapabilitiesServer),
            cas_server::SERVICE_NAME => call!(ContentAddressableStorageServer),
            byte_stream_server::SERVICE_NAME => call!(ByteStreamServer),
            action_cache_server::SERVICE_NAME => call!(ActionCacheServer),
            fetch_server::SERVICE_NAME => call!(FetchServer),
            push_server::SERVICE_NAME => call!(PushServer),
            _ => return Err(Cause::Unsupported.because("this server is a cache, and has no such service")),
        }
        .await;
        Ok(response)
    }
}

fn reply<T>(message: T) -> Reply<T> {
    Ok(tonic::Response::new(message))
}

fn ticket_of<T>(request: &tonic::Request<T>) -> Arc<Ticket> {
    request.extensions().get().cloned().expect("every request has a ticket")
}

/// Older clients leave it unset.
fn check_digest_function(function: i32) -> Answer<()> {
    match function.try_into() {
        Ok(digest_function::Value::Unknown | digest_function::Value::Sha256) => Ok(()),
        _ => Err(Cause::BadInput.because("the only digest function here is SHA-256")),
    }
}

/// For a part of a response that fails or succeeds on its own.
fn status_of<T>(outcome: &Answer<T>) -> Option<rpc::Status> {
    Some(match outcome {
        Ok(_) => rpc::Status::default(),
        Err(refusal) => rpc::Status {
            code: refusal.cause.statuses().0.into(),
            message: refusal.message.clone(),
            details: Vec::new(),
        },
    })
}
