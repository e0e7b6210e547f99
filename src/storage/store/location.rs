//! Where a store is.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use url::Url;

use crate::base::error::IoContext;
use crate::base::text::show_path;
use crate::{Error, Result};

/// A checked `--store` value. It holds no credentials, so it is safe to print.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum StoreUrl {
    Directory(PathBuf),
    Bucket(Url),
    /// A directory behind a web server.
    Web(Url),
}

impl StoreUrl {
    /// Unlike its text, this keeps every byte of a directory's name.
    pub(crate) fn to_os_string(&self) -> OsString {
        if let Self::Directory(dir) = self { dir.into() } else { self.to_string().into() }
    }

    /// Undoes [`Self::to_os_string`].
    pub(crate) fn from_os_str(url: &OsStr) -> Result<Self> {
        let path = Path::new(url);
        if path.is_absolute() { Self::directory(path) } else { url.to_string_lossy().parse() }
    }

    pub(crate) fn directory(path: &Path) -> Result<Self> {
        // Absolute, because a daemon leaves its working directory. Links stay, so that the name is
        // the same while the store is unreachable.
        Ok(Self::Directory(std::path::absolute(path).at("resolve", path)?.components().collect()))
    }
}

impl FromStr for StoreUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bad = |why: &str| {
            Error::bad_input(format!("the store URL {why}")).hint(
                "give a path, file:///path, s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or https://host/path",
            )
        };
        if text.is_empty() {
            return Err(bad("is empty"));
        }
        if !text.contains("://") {
            return Self::directory(Path::new(text));
        }
        let mut url = Url::parse(text).map_err(|cause| bad(&format!("is not valid: {cause}")))?;
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
            return Err(bad("has credentials or a query in it")
                .hint("put credentials and options in the provider's environment variables"));
        }
        match url.scheme() {
            "file" => Self::directory(&url.to_file_path().map_err(|()| bad("names a host after file://"))?),
            "s3" | "gs" | "az" if url.host_str().is_none_or(str::is_empty) => Err(bad("names no bucket")),
            "s3" | "gs" | "az" => {
                let prefix = url.path().trim_end_matches('/').to_owned();
                url.set_path(&prefix);
                Ok(Self::Bucket(url))
            }
            "http" | "https" if url.fragment().is_some() => Err(bad("has a # in it")),
            "http" | "https" => {
                let path = url.path().trim_end_matches('/').to_owned();
                url.set_path(&path);
                Ok(Self::Web(url))
            }
            scheme => Err(bad(&format!("has the unknown scheme {scheme}://"))),
        }
    }
}

impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => f.write_str(&show_path(path)),
            Self::Bucket(url) | Self::Web(url) => url.fmt(f),
        }
    }
}
