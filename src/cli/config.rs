//! Reads the settings from the environment and from `facetfs/config.yaml`. Flags are laid over them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use serde::Deserialize;

use crate::Result;
use crate::base::input::{locate, read_yaml};
use crate::base::text::show_path;
use crate::base::units::{parse_duration, parse_size};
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
    #[serde(alias = "retry-for")]
    retry_for: Option<String>,
    #[serde(alias = "limit-upload")]
    limit_upload: Option<String>,
    #[serde(alias = "limit-download")]
    limit_download: Option<String>,
    database: Option<String>,
    contributor: Option<PartialContributor>,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub(super) struct GlobalArgs {
    /// The store: a path, file://, s3://, gs://, az:// or https:// [env: FACETFS_STORE]
    #[arg(long, global = true, value_name = "URL")]
    pub(super) store: Option<String>,
    /// This host's index, cache and staging [env: FACETFS_STATE_DIR]
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Try a failing store this long [default: 3m, and 30s in a mount] [env: FACETFS_RETRY_FOR]
    #[arg(long, global = true, value_name = "TIME", value_parser = parse_duration)]
    retry_for: Option<Duration>,
    /// Send at most this much a second, such as 2MiB [env: FACETFS_LIMIT_UPLOAD]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_rate)]
    limit_upload: Option<u64>,
    /// Fetch at most this much a second [env: FACETFS_LIMIT_DOWNLOAD]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_rate)]
    limit_download: Option<u64>,
}

fn parse_rate(text: &str) -> Result<u64> {
    parse_size(text.strip_suffix("/s").unwrap_or(text))
}

/// The flag, or else the variable `name`.
fn flag_or<T: Copy>(flag: Option<T>, name: &str, parse: fn(&str) -> Result<T>) -> Result<Option<T>> {
    let value = variable(name).map(|text| parse(text.trim()).map_err(|error| error.context(name)));
    flag.map(Ok).or(value).transpose()
}

/// The flags, over the environment, over the user's file, over the system's.
pub(super) fn load(flags: &GlobalArgs) -> Result<Settings> {
    let mut settings = Settings {
        store: flags
            .store
            .clone()
            .or_else(|| variable("FACETFS_STORE"))
            .map(|url| url.parse())
            .transpose()?,
        state_dir: flags.state_dir.clone().or_else(|| variable("FACETFS_STATE_DIR").map(PathBuf::from)),
        cache_size: flag_or(None, "FACETFS_CACHE_SIZE", parse_size)?,
        retry_for: flag_or(flags.retry_for, "FACETFS_RETRY_FOR", parse_duration)?,
        limit_upload: flag_or(flags.limit_upload, "FACETFS_LIMIT_UPLOAD", parse_rate)?,
        limit_download: flag_or(flags.limit_download, "FACETFS_LIMIT_DOWNLOAD", parse_rate)?,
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
    settings.retry_for = settings.retry_for.or(file.retry_for.as_deref().map(parse_duration).transpose()?);
    settings.limit_upload =
        settings.limit_upload.or(file.limit_upload.as_deref().map(parse_rate).transpose()?);
    settings.limit_download =
        settings.limit_download.or(file.limit_download.as_deref().map(parse_rate).transpose()?);
    settings.database = settings.database.take().or(file.database);
    let PartialContributor { name, email } = file.contributor.unwrap_or_default();
    settings.contributor.name = settings.contributor.name.take().or(name);
    settings.contributor.email = settings.contributor.email.take().or(email);
    Ok(())
}
