//! The credentials, region and endpoint that the AWS command line would use, through `aws-config`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::ProfileFileRegionProvider;
use aws_config::retry::RetryConfig;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use aws_runtime::env_config::file::{EnvConfigFileKind, EnvConfigFiles};
use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_types::service_config::ServiceConfigKey;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;

use super::fault::{Cause, Fault, describe};
use super::link::Link;
use super::variables::{Variables, check_label, check_url, check_word, malformed};
use crate::base::input::read_text;
use crate::{Error, Result};

/// Credentials are renewed this long before they expire, or halfway there.
const RENEWAL_MARGIN: Duration = Duration::from_secs(10 * 60);
/// Those with no expiry may be in a file that something else rewrites.
const REREAD_INTERVAL: Duration = Duration::from_secs(5 * 60);
/// After a failed renewal, credentials that still hold are used for this long before the next.
const RENEWAL_PAUSE: Duration = Duration::from_secs(15);
const LOAD_TIME: Duration = Duration::from_secs(120);
const METADATA_SERVICE: &str = "http://169.254.169.254";
const MAX_REPLY_BYTES: usize = 1 << 20;

/// The user's AWS configuration. Its files are read afresh for each renewal.
#[derive(Clone, Debug)]
pub(super) struct Profile {
    link: Link,
    files: [(EnvConfigFileKind, Option<PathBuf>); 2],
    region: Option<String>,
    metadata_service: Option<String>,
}

/// Where a profile says that S3 is.
pub(super) struct Place {
    pub(super) region: Option<String>,
    pub(super) endpoint: Option<String>,
    pub(super) ca_bundle: Option<PathBuf>,
}

/// Absolute, because a daemon leaves its working directory.
fn in_home(path: &str) -> Option<PathBuf> {
    match path.strip_prefix("~/") {
        Some(rest) => Some(std::env::home_dir()?.join(rest)),
        None => std::path::absolute(path).ok(),
    }
}

impl Profile {
    pub(super) fn new(variables: &Variables, link: &Link) -> Self {
        let file = |variable, default| in_home(variables.get(variable).unwrap_or(default));
        Self {
            link: link.clone(),
            files: [
                (EnvConfigFileKind::Config, file("CONFIG_FILE", "~/.aws/config")),
                (EnvConfigFileKind::Credentials, file("SHARED_CREDENTIALS_FILE", "~/.aws/credentials")),
            ],
            region: variables.get("REGION").or(variables.get("DEFAULT_REGION")).map(str::to_owned),
            metadata_service: variables.get("METADATA_ENDPOINT").map(str::to_owned),
        }
    }

    /// Read here, because `aws-config` takes no byte-order mark.
    fn read_files(&self) -> Result<EnvConfigFiles> {
        let mut files = EnvConfigFiles::builder();
        for (kind, path) in &self.files {
            let text = path.as_deref().filter(|path| path.is_file()).map(read_text).transpose()?;
            files = files.with_contents(*kind, text.unwrap_or_default());
        }
        Ok(files.build())
    }

    /// The configuration, and the region if the user has set one.
    async fn load(&self) -> Result<(SdkConfig, Option<Region>)> {
        let (files, connector) = (self.read_files()?, SharedHttpConnector::new(self.clone()));
        let in_profile = ProfileFileRegionProvider::builder().profile_files(files.clone()).build();
        let region = RegionProviderChain::first_try(self.region.clone().map(Region::new))
            .or_else(in_profile)
            .region()
            .await;
        let loader = aws_config::defaults(BehaviorVersion::latest())
            .profile_files(files)
            // Without one it would ask the metadata service. The bucket itself says where it is.
            .region(region.clone().unwrap_or(Region::from_static("us-east-1")))
            .retry_config(RetryConfig::standard())
            .http_client(http_client_fn(move |_, _| connector.clone()));
        Ok((loader.load().await, region))
    }

    /// `aws-config` would pass over a profile that is not there, and act under the host's own role.
    pub(super) async fn check_exists(&self) -> Result<()> {
        let (disk, environment) = Default::default();
        let profiles = aws_config::profile::load(&disk, &environment, &self.read_files()?, None).await;
        let profiles = profiles.map_err(|cause| {
            Error::bad_input(format!("the files in ~/.aws cannot be read: {}", describe(&cause)))
                .hint("correct them")
        })?;
        match profiles.selected_profile() {
            name if name == "default" || name.is_empty() || profiles.get_profile(name).is_some() => Ok(()),
            name => {
                Err(malformed("AWS_PROFILE", format_args!("names {name:?}, and ~/.aws has no such profile")))
            }
        }
    }

    pub(super) async fn place(&self) -> Result<Place> {
        let (config, region) = self.load().await?;
        let setting = |variable, name| {
            let key =
                ServiceConfigKey::builder().service_id("S3").env(variable).profile(name).build().ok()?;
            config.service_config()?.load_config(key).map(|value| value.trim().to_owned())
        };
        let place = Place {
            region: region.as_ref().map(ToString::to_string),
            endpoint: setting("AWS_ENDPOINT_URL", "endpoint_url")
                .or(config.endpoint_url().map(str::to_owned)),
            ca_bundle: setting("AWS_CA_BUNDLE", "ca_bundle").and_then(|path| in_home(&path)),
        };
        place.region.iter().try_for_each(|region| check_label("the AWS profile's region", region))?;
        Ok(place)
    }

    async fn credentials(&self) -> Result<Held, Fault> {
        let missing = |why: &dyn std::fmt::Display| Fault::new(Cause::NoCredentials, why.to_string());
        let (config, _) = self.load().await.map_err(|error| missing(&error))?;
        let provider = config.credentials_provider().ok_or_else(|| missing(&"there is no provider"))?;
        let loaded = match tokio::time::timeout(LOAD_TIME, provider.provide_credentials()).await {
            Ok(Ok(loaded)) => loaded,
            Ok(Err(CredentialsError::CredentialsNotLoaded(_))) => {
                return Err(missing(&"the environment, ~/.aws and this host's role have none"));
            }
            Ok(Err(error)) => return Err(Fault::within(&error).unwrap_or_else(|| missing(&describe(&error)))),
            Err(_) => return Err(missing(&"their source gave no answer")),
        };
        let (key_id, token) = (loaded.access_key_id().to_owned(), loaded.session_token().map(str::to_owned));
        let sent = format!("{key_id}{}", token.as_deref().unwrap_or_default());
        check_word("the key or its token", &sent).map_err(|error| missing(&error))?;
        let (now, expiry) = (SystemTime::now(), loaded.expiry());
        let lifetime = expiry.map(|expiry| expiry.duration_since(now).unwrap_or_default());
        let fresh_for = lifetime.map_or(REREAD_INTERVAL, |time| time - RENEWAL_MARGIN.min(time / 2));
        let credential =
            Arc::new(AwsCredential { key_id, secret_key: loaded.secret_access_key().into(), token });
        Ok(Held { credential, renew_at: now + fresh_for, expiry })
    }

    /// One request of `aws-config`'s, which reads any reply but a passing failure itself.
    async fn send(
        self,
        request: HttpRequest,
    ) -> Result<HttpResponse, Box<dyn std::error::Error + Send + Sync>> {
        let (head, body) = request.try_into_http1x()?.into_parts();
        let mut url = head.uri.to_string();
        if let (Some(path), Some(service)) = (url.strip_prefix(METADATA_SERVICE), &self.metadata_service) {
            url = format!("{}{path}", service.trim_end_matches('/'));
        }
        let body = Vec::from_iter(body.bytes().map(|bytes| bytes.to_vec().into()));
        let mut reply = self.link.exchange(&head, url.parse()?, body).await?;
        if let Some(fault) = Fault::of_reply(reply.status(), reply.headers(), "").filter(Fault::is_passing) {
            return Err(fault.into());
        }
        let bytes = self.link.read_to_end(&mut reply, MAX_REPLY_BYTES).await?;
        let mut response = http::Response::new(aws_smithy_types::body::SdkBody::from(bytes));
        (*response.status_mut(), *response.headers_mut()) = (reply.status(), reply.headers().clone());
        Ok(response.try_into()?)
    }
}

impl HttpConnector for Profile {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let reply = self.clone().send(request);
        HttpConnectorFuture::new(async { reply.await.map_err(ConnectorError::io) })
    }
}

/// The endpoint that the variables name, or else the profile's.
pub(super) fn endpoint(variables: &Variables, place: &Place) -> Result<Option<String>> {
    let named =
        ["ENDPOINT_URL_S3", "ENDPOINT", "ENDPOINT_URL"].into_iter().find_map(|name| variables.get(name));
    let endpoint = named.map(str::to_owned).or(place.endpoint.clone()).filter(|url| !url.is_empty());
    endpoint.iter().try_for_each(|url| check_url("the AWS profile's endpoint_url", url))?;
    Ok(endpoint)
}

#[derive(Clone)]
struct Held {
    credential: Arc<AwsCredential>,
    renew_at: SystemTime,
    expiry: Option<SystemTime>,
}

impl Held {
    fn is_valid(&self) -> bool {
        self.expiry.is_none_or(|expiry| SystemTime::now() < expiry)
    }
}

/// A profile's credentials, renewed before they expire.
pub(super) struct Credentials {
    profile: Profile,
    held: Mutex<Option<Held>>,
    renewing: tokio::sync::Mutex<()>,
}

impl Credentials {
    pub(super) fn new(profile: Profile) -> Arc<Self> {
        Arc::new(Self { profile, held: Mutex::new(None), renewing: tokio::sync::Mutex::new(()) })
    }

    /// Loads them again, because the store has refused them. Tells whether there are any to try.
    pub(super) async fn replace(&self) -> bool {
        self.held.lock().iter_mut().for_each(|held| held.renew_at = SystemTime::UNIX_EPOCH);
        let _turn = self.renewing.lock().await;
        self.renew().await.is_ok()
    }

    fn fresh(&self) -> Option<Arc<AwsCredential>> {
        let held = self.held.lock();
        held.as_ref().filter(|held| SystemTime::now() < held.renew_at).map(|held| held.credential.clone())
    }

    fn valid(&self) -> Option<Held> {
        self.held.lock().clone().filter(Held::is_valid)
    }

    async fn renew(&self) -> Result<Arc<AwsCredential>, Fault> {
        if let Some(credential) = self.fresh() {
            return Ok(credential);
        }
        let held = match (self.profile.credentials().await, self.valid()) {
            (Ok(renewed), _) => renewed,
            (Err(fault), Some(old)) => {
                tracing::warn!("cannot renew the AWS credentials, which still hold: {fault}");
                let next_try = SystemTime::now() + RENEWAL_PAUSE;
                Held { renew_at: old.expiry.map_or(next_try, |expiry| expiry.min(next_try)), ..old }
            }
            (Err(fault), None) => return Err(fault),
        };
        Ok(self.held.lock().insert(held).credential.clone())
    }
}

impl std::fmt::Debug for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Credentials")
    }
}

#[async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        // One request renews them, and the others go on with the old ones for as long as those hold.
        let _turn = match (self.renewing.try_lock(), self.valid()) {
            (Ok(turn), _) => turn,
            (Err(_), Some(old)) => return Ok(old.credential),
            (Err(_), None) => self.renewing.lock().await,
        };
        self.renew().await.map_err(|fault| object_store::Error::Generic { store: "S3", source: fault.into() })
    }
}
