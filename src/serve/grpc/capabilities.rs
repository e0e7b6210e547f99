//! What a client learns of the server before it uses it.

use bazel_remote_apis::build::bazel::remote::execution::v2::capabilities_server::Capabilities;
use bazel_remote_apis::build::bazel::remote::execution::v2::{
    ActionCacheUpdateCapabilities, CacheCapabilities, GetCapabilitiesRequest, ServerCapabilities, compressor,
    digest_function, symlink_absolute_path_strategy,
};
use bazel_remote_apis::build::bazel::semver::SemVer;
use tonic::Request;

use super::{Reply, Services, reply};
use crate::serve::access::Right;
use crate::serve::admission::MAX_BLOB_BYTES;

/// Less than the server takes, because most clients take no message above 4 MiB.
const BATCH_BYTES: i64 = (4 << 20) - (64 << 10);

#[async_trait::async_trait]
impl Capabilities for Services {
    async fn get_capabilities(&self, request: Request<GetCapabilitiesRequest>) -> Reply<ServerCapabilities> {
        let update_enabled = self.0.access.read().check(request.metadata().as_ref(), Right::Write).is_ok();
        let version = |minor| Some(SemVer { major: 2, minor, ..SemVer::default() });
        reply(ServerCapabilities {
            cache_capabilities: Some(CacheCapabilities {
                digest_functions: vec![digest_function::Value::Sha256.into()],
                action_cache_update_capabilities: Some(ActionCacheUpdateCapabilities { update_enabled }),
                max_batch_total_size_bytes: BATCH_BYTES,
                max_cas_blob_size_bytes: MAX_BLOB_BYTES as i64,
                symlink_absolute_path_strategy: symlink_absolute_path_strategy::Value::Allowed.into(),
                supported_compressors: vec![compressor::Value::Zstd.into()],
                supported_batch_update_compressors: vec![compressor::Value::Zstd.into()],
                ..CacheCapabilities::default()
            }),
            low_api_version: version(0),
            high_api_version: version(3),
            ..ServerCapabilities::default()
        })
    }
}
