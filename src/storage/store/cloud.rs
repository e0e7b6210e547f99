//! A store in an S3, GCS or Azure bucket, through `object_store`.

use std::ops::Range;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, ObjectStoreExt, PutMode, RetryConfig, UpdateVersion,
};
use url::Url;

use super::backend::{Backend, Condition, Listed, Object, Version};
use super::redact::redact;
use crate::{Error, ErrorKind, Result};

/// With the retries below, a request to a store that is down or silent fails within 30 s.
const REQUEST_TIMEOUT: &str = "15s";
const RETRY_WINDOW: Duration = Duration::from_secs(10);
/// Transfers above this size get longer, so that a slow link is not taken for an outage.
const BULK_BYTES: u64 = 5 << 20;
const BULK_TIMEOUT: &str = "180s";

static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(2).thread_name("store").enable_all().build().expect("a runtime can start")
});

pub(super) struct CloudBackend {
    url: Url,
    prefix: Path,
    client: Arc<dyn ObjectStore>,
    bulk_client: OnceLock<Result<Arc<dyn ObjectStore>>>,
}

fn connect(url: &Url, timeout: &str) -> Result<Arc<dyn ObjectStore>> {
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(2), ..BackoffConfig::default() };
    let retry = RetryConfig { backoff, max_retries: 6, retry_timeout: RETRY_WINDOW };
    macro_rules! build {
        ($builder:ty, $key:path) => {
            <$builder>::from_env()
                .with_url(url.as_str())
                .with_retry(retry)
                .with_config($key(ClientConfigKey::Timeout), timeout)
                .build()
                .map(|client| Arc::new(client) as Arc<dyn ObjectStore>)
        };
    }
    let client = match url.scheme() {
        "s3" => build!(AmazonS3Builder, object_store::aws::AmazonS3ConfigKey::Client),
        "gs" => build!(GoogleCloudStorageBuilder, object_store::gcp::GoogleConfigKey::Client),
        _ => build!(MicrosoftAzureBuilder, object_store::azure::AzureConfigKey::Client),
    };
    client.map_err(|cause| {
        Error::bad_input(format!("cannot use store {url}: {}", redact(&cause.to_string())))
            .hint("check the provider's environment variables")
    })
}

impl CloudBackend {
    pub(super) fn new(url: &Url) -> Result<Self> {
        let prefix = Path::from_url_path(url.path())
            .map_err(|cause| Error::bad_input(format!("store {url} has an invalid prefix: {cause}")))?;
        Ok(Self {
            url: url.clone(),
            prefix,
            client: connect(url, REQUEST_TIMEOUT)?,
            bulk_client: OnceLock::new(),
        })
    }

    fn client_for(&self, bytes: u64) -> Result<Arc<dyn ObjectStore>> {
        if bytes <= BULK_BYTES {
            return Ok(self.client.clone());
        }
        self.bulk_client.get_or_init(|| connect(&self.url, BULK_TIMEOUT)).clone()
    }

    fn path(&self, key: &str) -> Result<Path> {
        Path::parse(format!("{}/{key}", self.prefix))
            .map_err(|cause| Error::bad_input(format!("{key:?} cannot be a key in the store: {cause}")))
    }

    fn key_of(&self, path: &Path) -> String {
        let path: &str = path.as_ref();
        path.strip_prefix(self.prefix.as_ref()).unwrap_or(path).trim_start_matches('/').to_owned()
    }

    fn found<T>(&self, verb: &str, key: &str, result: object_store::Result<T>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(cause @ object_store::Error::NotFound { .. }) if !is_missing_bucket(&cause) => Ok(None),
            Err(cause) => Err(self.failure(verb, key, &cause)),
        }
    }

    fn failure(&self, verb: &str, key: &str, cause: &object_store::Error) -> Error {
        let (kind, hint) = match cause {
            object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => {
                (ErrorKind::Denied, "check the credentials and their rights on the bucket")
            }
            _ if is_missing_bucket(cause) => {
                (ErrorKind::Unreachable, "create the bucket, or correct its name")
            }
            _ => (ErrorKind::Unreachable, "check the endpoint and the network, then try again"),
        };
        let mut text = cause.to_string();
        // The reason that matters, such as "connection refused", is at the end of the chain.
        if let Some(root) =
            std::iter::successors(std::error::Error::source(cause), |error| error.source()).last()
            && !text.contains(&root.to_string())
        {
            text = format!("{text}: {root}");
        }
        Error::new(kind, format!("cannot {verb} {key} in store {}: {}", self.url, redact(&text))).hint(hint)
    }
}

/// A missing bucket is a 404 like a missing key, and only the body tells them apart.
fn is_missing_bucket(cause: &object_store::Error) -> bool {
    let text = cause.to_string();
    text.contains("NoSuchBucket") || text.contains("ContainerNotFound")
}

impl Backend for CloudBackend {
    fn get(&self, key: &str) -> Result<Option<Object>> {
        let path = self.path(key)?;
        let object = RUNTIME.block_on(async {
            let reply = self.client.get(&path).await?;
            let version = Version { tag: reply.meta.e_tag.clone(), generation: reply.meta.version.clone() };
            Ok(Object { bytes: reply.bytes().await?.into(), version })
        });
        self.found("read", key, object)
    }

    fn get_range(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let client = self.client_for(range.end - range.start)?;
        match RUNTIME.block_on(client.get_range(&self.path(key)?, range)) {
            // The object ends before the range begins: it was cut short, which is no outage.
            Err(cause) if cause.to_string().contains("416 Range Not Satisfiable") => Ok(Some(Bytes::new())),
            result => self.found("read", key, result),
        }
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        self.found("read", key, RUNTIME.block_on(self.client.head(&self.path(key)?)).map(|meta| meta.size))
    }

    fn put(&self, key: &str, parts: &[Bytes], condition: Condition<'_>) -> Result<Option<Version>> {
        let mode = match condition {
            Condition::Always => PutMode::Overwrite,
            Condition::Absent => PutMode::Create,
            Condition::Unchanged(version) => PutMode::Update(UpdateVersion {
                e_tag: version.tag.clone(),
                version: version.generation.clone(),
            }),
        };
        let client = self.client_for(parts.iter().map(|part| part.len() as u64).sum())?;
        let payload = parts.iter().cloned().collect();
        match RUNTIME.block_on(client.put_opts(&self.path(key)?, payload, mode.into())) {
            Ok(reply) => Ok(Some(Version { tag: reply.e_tag, generation: reply.version })),
            // 412 is a failed condition. 409 is a race with another conditional write, which may have
            // failed too, so the caller reads back before it concludes anything.
            Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. })
                if !matches!(condition, Condition::Always) =>
            {
                Ok(None)
            }
            Err(cause) => Err(self.failure("write", key, &cause)),
        }
    }

    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        let objects = RUNTIME.block_on(self.client.list(Some(&self.path(dir)?)).try_collect::<Vec<_>>());
        let objects = objects.map_err(|cause| self.failure("list", dir, &cause))?.into_iter();
        let mut listed: Vec<_> = objects
            .map(|meta| Listed {
                key: self.key_of(&meta.location),
                size: meta.size,
                modified: meta.last_modified,
            })
            .collect();
        listed.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(listed)
    }

    fn children(&self, dir: &str) -> Result<Vec<String>> {
        let listing = RUNTIME.block_on(self.client.list_with_delimiter(Some(&self.path(dir)?)));
        let listing = listing.map_err(|cause| self.failure("list", dir, &cause))?;
        let paths = listing.common_prefixes.iter().chain(listing.objects.iter().map(|meta| &meta.location));
        let mut names: Vec<_> = paths.filter_map(Path::filename).map(str::to_owned).collect();
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.found("delete", key, RUNTIME.block_on(self.client.delete(&self.path(key)?))).map(drop)
    }
}
