//! Settings from the environment and from `facetfs/config.yaml`. Flags are laid over them.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::base::input::{locate, read_yaml};
use crate::base::process::hostname;
use crate::base::text::show_path;
use crate::base::units::parse_size;
use crate::storage::store::StoreUrl;
use crate::{Error, Result};

const DEFAULT_CACHE_SIZE: u64 = 10 << 30;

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

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    store: Option<String>,
    #[serde(alias = "state-dir")]
    state_dir: Option<PathBuf>,
    #[serde(alias = "cache-size")]
    cache_size: Option<String>,
    database: Option<String>,
    contributor: Option<PartialContributor>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct PartialContributor {
    name: Option<String>,
    email: Option<String>,
}

#[derive(Clone, Default)]
pub(crate) struct Config {
    /// `None` stands for the default store, which is made on first use.
    pub(crate) store: Option<StoreUrl>,
    state_dir: Option<PathBuf>,
    cache_size: Option<u64>,
    pub(crate) database: Option<String>,
    contributor: PartialContributor,
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn xdg_dir(name: &str, under_home: &str) -> Result<PathBuf> {
    let named = env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    named.or_else(|| Some(env::home_dir()?.join(under_home))).map(|dir| dir.join("facetfs")).ok_or_else(
        || Error::bad_input("this user has no home directory").hint("pass --store and --state-dir"),
    )
}

impl Config {
    /// The given flags, over the environment, over the user's file, over the system's.
    pub(crate) fn load(store: Option<&str>, state_dir: Option<&Path>) -> Result<Self> {
        let mut config = Self {
            store: store
                .map(str::to_owned)
                .or_else(|| variable("FACETFS_STORE"))
                .map(|url| url.parse())
                .transpose()?,
            state_dir: state_dir
                .map(Path::to_owned)
                .or_else(|| variable("FACETFS_STATE_DIR").map(PathBuf::from)),
            cache_size: variable("FACETFS_CACHE_SIZE").map(|size| parse_size(&size)).transpose()?,
            database: variable("FACETFS_DATABASE"),
            contributor: PartialContributor {
                name: variable("FACETFS_CONTRIBUTOR_NAME"),
                email: variable("FACETFS_CONTRIBUTOR_EMAIL"),
            },
        };
        let system = variable("XDG_CONFIG_DIRS").unwrap_or_else(|| "/etc/xdg".into());
        let system = system.split(':').chain(["/etc"]).map(|dir| Path::new(dir).join("facetfs"));
        for dir in xdg_dir("XDG_CONFIG_HOME", ".config").into_iter().chain(system) {
            let path = dir.join("config.yaml");
            if path.is_absolute() && path.exists() {
                let file = read_yaml::<Option<ConfigFile>>(&path)?.unwrap_or_default();
                config.fill_from(file, &dir).map_err(|error| error.context(show_path(&path)))?;
            }
        }
        Ok(config)
    }

    #[cfg(test)]
    pub(crate) fn for_test(store: StoreUrl, state_dir: PathBuf) -> Self {
        Self { store: Some(store), state_dir: Some(state_dir), ..Self::default() }
    }

    /// Relative paths in a file are relative to its directory, `dir`.
    fn fill_from(&mut self, file: ConfigFile, dir: &Path) -> Result<()> {
        let place = |path: &Path| locate(dir, path);
        let url = |text: String| {
            if text.contains("://") { text.parse() } else { StoreUrl::directory(&place(text.as_ref())) }
        };
        self.store = self.store.take().or(file.store.map(url).transpose()?);
        self.state_dir = self.state_dir.take().or(file.state_dir.as_deref().map(place));
        self.cache_size = self.cache_size.or(file.cache_size.as_deref().map(parse_size).transpose()?);
        self.database = self.database.take().or(file.database);
        let PartialContributor { name, email } = file.contributor.unwrap_or_default();
        self.contributor.name = self.contributor.name.take().or(name);
        self.contributor.email = self.contributor.email.take().or(email);
        Ok(())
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
