//! Makes and opens stores.

use std::path::PathBuf;
use std::sync::Arc;

use super::backend::{Backend, Condition, TEMPORARY_DIR};
use super::catalog::Catalog;
use super::format::{FORMAT_KEY, StoreFormat, prove_conditional_writes, put_unique};
use super::local::LocalBackend;
use super::location::StoreUrl;
use super::metered::{Metered, Traffic};
use super::pace::Pacing;
use super::remote::{BucketBackend, WebBackend};
use super::reserve::Reserve;
use crate::base::error::IoContext;
use crate::{Error, Result};

#[derive(Clone)]
pub(crate) struct Store {
    pub(super) backend: Arc<dyn Backend>,
    /// `None` for a store that reads every record itself.
    pub(super) catalog: Option<Arc<Catalog>>,
    url: StoreUrl,
    format: StoreFormat,
    traffic: Arc<Traffic>,
}

fn connect(
    url: &StoreUrl,
    established: bool,
    pacing: &Pacing,
    traffic: &Arc<Traffic>,
) -> Result<Arc<dyn Backend>> {
    let backend: Box<dyn Backend> = match url {
        StoreUrl::Directory(root) => Box::new(LocalBackend::new(root.clone(), established, pacing)),
        StoreUrl::Bucket(url) => Box::new(BucketBackend::new(url, pacing)?),
        StoreUrl::Web(url) => Box::new(WebBackend::new(url, pacing)?),
    };
    Ok(Arc::new(Metered::new(backend, traffic.clone())))
}

/// What a place holds besides the traces of a new disk, or of an `init` that was cut off or runs beside this one.
fn first_foreign_name(backend: &dyn Backend) -> Result<Option<String>> {
    let names = backend.children("")?;
    if names.iter().any(|name| name == FORMAT_KEY) {
        return Ok(None);
    }
    let is_trace = |name: &String| name.starts_with('.') || name == "lost+found" || name == TEMPORARY_DIR;
    Ok(names.into_iter().find(|name| !is_trace(name)))
}

impl Store {
    /// Makes a store at `url` unless there is one, and tells whether it did.
    pub(crate) fn init(url: &StoreUrl, pacing: &Pacing) -> Result<bool> {
        if let StoreUrl::Directory(root) = url {
            std::fs::create_dir_all(root).at("create the store directory", root)?;
        }
        let backend = connect(url, false, pacing, &Arc::default())?;
        if let Some(existing) = backend.get(FORMAT_KEY)? {
            return StoreFormat::decode(&existing.bytes, url).map(|_| false);
        }
        if let Some(name) = first_foreign_name(&*backend)? {
            return Err(Error::conflict(format!("{url} is in use: it holds {name:?}, and is not a store"))
                .hint("give an empty or new directory or prefix"));
        }
        prove_conditional_writes(&*backend).map_err(|error| error.context(format_args!("store {url}")))?;
        if let StoreUrl::Directory(root) = url {
            Reserve::of(root).keep().at("set space aside in", root)?;
        }
        Ok(put_unique(&*backend, FORMAT_KEY, StoreFormat::generate().encode(), Condition::Absent)?.is_some())
    }

    /// Opens the store at `url`, or gives `None` if the place answers and holds none.
    pub(crate) fn open(url: &StoreUrl, pacing: &Pacing) -> Result<Option<Self>> {
        let traffic = Arc::default();
        let mut backend = connect(url, false, pacing, &traffic)?;
        let Some(object) = backend.get(FORMAT_KEY)? else { return Ok(None) };
        if matches!(url, StoreUrl::Directory(_)) {
            backend = connect(url, true, pacing, &traffic)?;
        }
        let format = StoreFormat::decode(&object.bytes, url)?;
        Ok(Some(Self { backend, catalog: None, url: url.clone(), format, traffic }))
    }

    /// Opens a store that cannot be reached now, with the format that it had when last seen.
    pub(crate) fn assume(url: &StoreUrl, format: StoreFormat, pacing: &Pacing) -> Result<Self> {
        let traffic = Arc::default();
        Ok(Self {
            backend: connect(url, true, pacing, &traffic)?,
            catalog: None,
            url: url.clone(),
            format,
            traffic,
        })
    }

    /// The same store, with every request going to `backend`.
    pub(super) fn through(&self, backend: Arc<dyn Backend>) -> Self {
        Self { backend, catalog: None, ..self.clone() }
    }

    /// The same store, keeping copies of the records that it scans in `dir`.
    pub(crate) fn with_catalog(self, dir: PathBuf) -> Self {
        Self { catalog: Some(Arc::new(Catalog::new(dir))), ..self }
    }

    /// The same store, trusting no copy of a record.
    pub(crate) fn without_catalog(&self) -> Self {
        self.through(self.backend.clone())
    }

    /// Plain objects and listings.
    pub(crate) fn objects(&self) -> &dyn Backend {
        &*self.backend
    }

    /// Stores an object whose name is never reused.
    pub(crate) fn put_immutable(&self, key: &str, parts: &[bytes::Bytes]) -> Result<()> {
        let stored = self.backend.put(key, parts, Condition::Always)?;
        stored.map(drop).ok_or_else(|| Error::unreachable(format!("the store refused to write {key}")))
    }

    pub(crate) fn url(&self) -> &StoreUrl {
        &self.url
    }

    pub(crate) fn format(&self) -> &StoreFormat {
        &self.format
    }

    pub(crate) fn traffic(&self) -> &Traffic {
        &self.traffic
    }
}
