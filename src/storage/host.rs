//! One store as this host uses it: the store itself, and the state directory that goes with it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::files::{create_private_dir, replace_file};
use crate::base::id::derive_bytes;
use crate::storage::cas::Cas;
use crate::storage::settings::Settings;
use crate::storage::store::{Store, StoreFormat, StoreUrl};
use crate::{Error, ErrorKind, Result};

#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) store: Store,
    pub(crate) cas: Arc<Cas>,
    pub(crate) settings: Settings,
}

impl Host {
    /// Opens the configured store. Only the default one is made if it is missing.
    pub(crate) fn open(settings: &Settings) -> Result<Self> {
        let url = settings.store_url()?;
        let remembered = remembered_format_path(settings, &url)?;
        let mut store = Store::open(&url, &settings.pacing())?;
        if store.is_none() && settings.store.is_none() {
            Store::init(&url, &settings.pacing())?;
            store = Store::open(&url, &settings.pacing())?;
        }
        let Some(store) = store else {
            let missing = Error::not_found(format!("there is no store at {url}"));
            return Err(if remembered.exists() {
                missing
                    .with_kind(ErrorKind::Unreachable)
                    .hint("this host has used one there: mount its disk, or run `facetfs init` for a new one")
            } else {
                missing
                    .hint(format!("check that URL, or make a store there with `facetfs init --store {url}`"))
            });
        };
        let (format, host) = (store.format().encode(), Self::with_store(settings, store)?);
        if std::fs::read(&remembered).ok().as_deref() != Some(&format) {
            replace_file(&remembered, &format)?;
        }
        Ok(host)
    }

    /// Like [`Self::open`], but takes a store that this host has used before on trust if it is unreachable
    /// or refuses this host, and then also gives the error.
    pub(crate) fn open_or_assume(settings: &Settings) -> Result<(Self, Option<Error>)> {
        let outage = match Self::open(settings) {
            Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Denied) => error,
            opened => return opened.map(|host| (host, None)),
        };
        let url = settings.store_url()?;
        let remembered = std::fs::read(remembered_format_path(settings, &url)?).ok();
        let Some(format) = remembered.and_then(|bytes| StoreFormat::decode(&bytes, &url).ok()) else {
            return Err(outage);
        };
        Ok((Self::with_store(settings, Store::assume(&url, format, &settings.pacing())?)?, Some(outage)))
    }

    /// Opens the configured store on trust, with no request to it.
    pub(crate) fn assume(settings: &Settings, format: StoreFormat) -> Result<Self> {
        Self::with_store(settings, Store::assume(&settings.store_url()?, format, &settings.pacing())?)
    }

    fn with_store(settings: &Settings, store: Store) -> Result<Self> {
        let state_dir = settings.state_root()?.join(store.format().id.to_string());
        create_private_dir(&state_dir)
            .map_err(|error| error.hint("pass a --state-dir that this user can write"))?;
        let store = store.with_catalog(state_dir.join("catalog"));
        Ok(Self { cas: Cas::new(store.clone(), &state_dir), store, settings: settings.clone() })
    }

    pub(crate) fn state_dir(&self) -> &Path {
        self.cas.state_dir()
    }

    /// A new local store with its state, both under `dir`.
    #[cfg(test)]
    pub(crate) fn for_test(dir: &Path) -> Self {
        let url = StoreUrl::directory(&dir.join("store")).unwrap();
        Store::init(&url, &Settings::default().pacing()).unwrap();
        Self::open(&Settings::for_test(url, dir.join("state"))).unwrap()
    }
}

fn remembered_format_path(settings: &Settings, url: &StoreUrl) -> Result<PathBuf> {
    Ok(settings
        .state_root()?
        .join("stores")
        .join(hex::encode(derive_bytes::<16>(&[url.to_string().as_bytes()]))))
}
