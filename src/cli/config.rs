//! Reads the settings from the environment and from `facetfs/config.yaml`. Flags are laid over them.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::Result;
use crate::base::input::{locate, read_yaml};
use crate::base::text::show_path;
use crate::base::units::parse_size;
use crate::storage::settings::{PartialContributor, Settings, variable, xdg_dir};
use crate::storage::store::StoreUrl;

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

/// The given flags, over the environment, over the user's file, over the system's.
pub(super) fn load(store: Option<&str>, state_dir: Option<&Path>) -> Result<Settings> {
    let mut settings = Settings {
        store: store
            .map(str::to_owned)
            .or_else(|| variable("FACETFS_STORE"))
            .map(|url| url.parse())
            .transpose()?,
        state_dir: state_dir.map(Path::to_owned).or_else(|| variable("FACETFS_STATE_DIR").map(PathBuf::from)),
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
            fill_from(&mut settings, file, &dir).map_err(|error| error.context(show_path(&path)))?;
        }
    }
    Ok(settings)
}

/// Relative paths in a file are relative to its directory, `dir`.
fn fill_from(settings: &mut Settings, file: ConfigFile, dir: &Path) -> Result<()> {
    let place = |path: &Path| locate(dir, path);
    let url = |text: String| {
        if text.contains("://") { text.parse() } else { StoreUrl::directory(&place(text.as_ref())) }
    };
    settings.store = settings.store.take().or(file.store.map(url).transpose()?);
    settings.state_dir = settings.state_dir.take().or(file.state_dir.as_deref().map(place));
    settings.cache_size = settings.cache_size.or(file.cache_size.as_deref().map(parse_size).transpose()?);
    settings.database = settings.database.take().or(file.database);
    let PartialContributor { name, email } = file.contributor.unwrap_or_default();
    settings.contributor.name = settings.contributor.name.take().or(name);
    settings.contributor.email = settings.contributor.email.take().or(email);
    Ok(())
}
