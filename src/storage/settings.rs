//! What a user has chosen for this host, and the defaults for the rest.

use std::env;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::store::{Pacing, RateLimit, StoreUrl};
use crate::base::process::hostname;
use crate::{Error, Result};

const DEFAULT_CACHE_SIZE: u64 = 10 << 30;
const DEFAULT_RETRY_TIME: Duration = Duration::from_secs(180);

/// Who made a bundle or a split.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Contributor {
    pub(crate) name: String,
    pub(crate) email: String,
}

impl std::fmt::Display for Contributor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} <{}>", self.name, self.email)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PartialContributor {
    pub(crate) name: Option<String>,
    pub(crate) email: Option<String>,
}

#[derive(Clone, Default)]
pub(crate) struct Settings {
    /// `None` stands for the default store, which is made on first use.
    pub(crate) store: Option<StoreUrl>,
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) cache_size: Option<u64>,
    pub(crate) retry_for: Option<Duration>,
    /// In bytes a second.
    pub(crate) limit_upload: Option<u64>,
    pub(crate) limit_download: Option<u64>,
    pub(crate) database: Option<String>,
    pub(crate) contributor: PartialContributor,
}

/// An empty one counts as unset.
pub(crate) fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// Our directory under the XDG directory `name`, or under its default.
pub(crate) fn xdg_dir(name: &str, under_home: &str) -> Result<PathBuf> {
    let named = env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    named.or_else(|| Some(env::home_dir()?.join(under_home))).map(|dir| dir.join("facetfs")).ok_or_else(
        || Error::bad_input("this user has no home directory").hint("pass --store and --state-dir"),
    )
}

impl Settings {
    #[cfg(test)]
    pub(crate) fn for_test(store: StoreUrl, state_dir: PathBuf) -> Self {
        Self { store: Some(store), state_dir: Some(state_dir), ..Self::default() }
    }

    /// Where this user's own data goes by default.
    pub(crate) fn data_dir() -> Result<PathBuf> {
        xdg_dir("XDG_DATA_HOME", ".local/share")
    }

    pub(crate) fn store_url(&self) -> Result<StoreUrl> {
        self.store.clone().map_or_else(|| StoreUrl::directory(&Self::data_dir()?.join("store")), Ok)
    }

    /// The directory that holds one state directory for each store.
    pub(crate) fn state_root(&self) -> Result<PathBuf> {
        let dir = self.state_dir.clone().map_or_else(|| xdg_dir("XDG_STATE_HOME", ".local/state"), Ok)?;
        std::path::absolute(&dir).map_err(|cause| Error::io("resolve", &dir, cause))
    }

    pub(crate) fn cache_size(&self) -> u64 {
        self.cache_size.unwrap_or(DEFAULT_CACHE_SIZE)
    }

    pub(crate) fn pacing(&self) -> Pacing {
        Pacing {
            retry_for: self.retry_for.unwrap_or(DEFAULT_RETRY_TIME),
            upload: RateLimit::new(self.limit_upload.unwrap_or(0)),
            download: RateLimit::new(self.limit_download.unwrap_or(0)),
        }
    }

    /// From the settings, else from git, else from the login name.
    pub(crate) fn contributor(&self) -> Contributor {
        let git = |key| {
            let output = Command::new("git").args(["config", "--get", key]).output().ok()?;
            Some(String::from_utf8(output.stdout).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
        };
        let login = || {
            variable("USER")
                .or_else(|| variable("LOGNAME"))
                .unwrap_or_else(|| format!("uid{}", rustix::process::geteuid().as_raw()))
        };
        let PartialContributor { name, email } = self.contributor.clone();
        Contributor {
            name: name.or_else(|| git("user.name")).unwrap_or_else(login),
            email: email
                .or_else(|| git("user.email"))
                .unwrap_or_else(|| format!("{}@{}", login(), hostname())),
        }
    }
}
