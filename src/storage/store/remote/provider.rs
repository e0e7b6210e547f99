//! The `object_store` client of a bucket, and the faults that it can mend by itself.

use std::sync::Arc;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::list::PaginatedListStore;
use object_store::{ObjectStore, RetryConfig};
use parking_lot::RwLock;
use url::Url;

use super::aws::{self, Credentials, Profile};
use super::fault::{Cause, Fault};
use super::link::{self, Link};
use super::redact::redact;
use super::variables::{Variables, check_label, malformed};
use crate::storage::store::pace::Pacing;
use crate::{Error, Result};

pub(super) trait Client: ObjectStore + PaginatedListStore {}
impl<T: ObjectStore + PaginatedListStore> Client for T {}

pub(super) struct Provider {
    pub(super) link: Link,
    client: RwLock<Arc<dyn Client>>,
    s3: Option<S3>,
}

struct S3 {
    builder: AmazonS3Builder,
    /// The one that the user has set, if any.
    region: Option<String>,
    /// `None` where the variables have the keys, which then never change.
    credentials: Option<Arc<Credentials>>,
}

/// A builder for `url` that has the variables, sends through the link, and leaves retries to us.
macro_rules! builder {
    ($builder:ty, $url:expr, $variables:expr, $link:expr) => {
        $variables
            .known()
            .fold(<$builder>::new(), |builder, (key, value)| builder.with_config(key, value))
            .with_url($url.as_str())
            .with_http_connector($link.clone())
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
    };
}

fn shared(client: impl Client) -> Arc<dyn Client> {
    Arc::new(client)
}

impl S3 {
    fn new(url: &Url, variables: &Variables, link: &Link) -> Result<Self> {
        let profile = Profile::new(variables, link);
        let place = link::run(link.silence(), profile.place())?;
        // A batch reports a refusal inside a success, and not every service has batches.
        let mut builder = builder!(AmazonS3Builder, url, variables, link).with_disable_bulk_delete(true);
        builder = aws::endpoint(variables, &place)?.into_iter().fold(builder, AmazonS3Builder::with_endpoint);
        builder = place.region.iter().fold(builder, AmazonS3Builder::with_region);
        place.ca_bundle.into_iter().for_each(|bundle| link.trust_only(bundle));
        let credentials = match (variables.get("ACCESS_KEY_ID"), variables.get("SECRET_ACCESS_KEY")) {
            (Some(_), Some(_)) => None,
            (Some(_), None) => {
                return Err(malformed("AWS_ACCESS_KEY_ID", "is set without AWS_SECRET_ACCESS_KEY"));
            }
            (None, Some(_)) => {
                return Err(malformed("AWS_SECRET_ACCESS_KEY", "is set without AWS_ACCESS_KEY_ID"));
            }
            // Only `object_store` speaks the metadata service's first version.
            (None, None) if variables.flag("IMDSV1_FALLBACK")? == Some(true) => None,
            (None, None) => {
                link::run(link.silence(), profile.check_exists())?;
                Some(Credentials::new(profile))
            }
        };
        if let Some(credentials) = &credentials {
            builder = builder.with_credentials(credentials.clone());
        }
        Ok(Self { builder, region: place.region, credentials })
    }
}

impl Provider {
    pub(super) fn connect(url: &Url, pacing: &Pacing) -> Result<Self> {
        let variables = Variables::read(match url.scheme() {
            "s3" => "AWS_",
            "gs" => "GOOGLE_",
            _ => "AZURE_",
        })?;
        let link = Link::new(&variables, pacing)?;
        let s3 = (url.scheme() == "s3").then(|| S3::new(url, &variables, &link)).transpose()?;
        let client = match &s3 {
            Some(s3) => s3.builder.clone().build().map(shared),
            None if url.scheme() == "gs" => {
                let builder = builder!(GoogleCloudStorageBuilder, url, variables, link);
                let account = std::env::var("SERVICE_ACCOUNT").into_iter();
                account
                    .fold(builder, GoogleCloudStorageBuilder::with_service_account_path)
                    .build()
                    .map(shared)
            }
            None => {
                let builder = builder!(MicrosoftAzureBuilder, url, variables, link);
                let identity = std::env::var("IDENTITY_ENDPOINT").into_iter();
                identity.fold(builder, MicrosoftAzureBuilder::with_msi_endpoint).build().map(shared)
            }
        };
        let client = client.map_err(|cause| match variables.quoted_in(&cause.to_string()) {
            Some(name) => malformed(name, format_args!("is not valid: {}", redact(&cause.to_string()))),
            None => Error::bad_input(format!("cannot use store {url}: {}", redact(&cause.to_string())))
                .hint("check the provider's environment variables"),
        })?;
        Ok(Self { link, client: RwLock::new(client), s3 })
    }

    pub(super) fn client(&self) -> Arc<dyn Client> {
        self.client.read().clone()
    }

    pub(super) fn is_s3(&self) -> bool {
        self.s3.is_some()
    }

    /// Takes the region that the fault names, or new credentials. Tells whether another try may succeed.
    pub(super) async fn mend(&self, fault: &Fault) -> bool {
        let Some(s3) = &self.s3 else { return false };
        match (&fault.cause, &s3.credentials) {
            (Cause::ExpiredCredentials | Cause::WrongCredentials, Some(credentials)) => {
                credentials.replace().await
            }
            (Cause::WrongRegion(Some(region)), _) if check_label("", region).is_ok() => {
                if let Some(set) = s3.region.as_ref().filter(|set| *set != region) {
                    tracing::warn!(
                        "the bucket is in region {region}, not {set}; setting that saves a request"
                    );
                }
                let client = s3.builder.clone().with_region(region).build();
                client.map(|client| *self.client.write() = shared(client)).is_ok()
            }
            _ => false,
        }
    }
}
