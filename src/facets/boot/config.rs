//! The file that `boot sync` reads, in our form as MAAS's `bootresources.yaml`, or as its list of sources.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::filter::{Filter, Mask, OneOrMany, Selection};
use super::mirror::Mirror;
use super::rule::Rule;
use crate::base::error::IoContext;
use crate::base::input::{locate, parse_yaml, read_yaml_text};
use crate::base::text::show_path;
use crate::storage::store::StoreUrl;
use crate::{Error, Result};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with the key `sources`")]
struct Settings {
    sources: Option<Vec<SourceSettings>>,
    sorting: Option<OneOrMany<Rule>>,
    keep_items: Option<bool>,
    storage: Option<String>,
    /// A marker for MAAS's own upgrades.
    #[serde(rename = "configure_me")]
    _configure_me: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MaasSettings {
    boot: Settings,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with the key `url`")]
struct SourceSettings {
    #[serde(alias = "path")]
    url: String,
    keyring: Option<PathBuf>,
    allow_unsigned: Option<bool>,
    mask: Option<OneOrMany<Mask>>,
    selections: Option<Vec<Selection>>,
}

pub(super) struct Source {
    pub(super) mirror: Mirror,
    pub(super) keyring: Option<PathBuf>,
    pub(super) filter: Filter,
}

pub(crate) struct SyncConfig {
    pub(super) sources: Vec<Source>,
    pub(super) sorting: Vec<Rule>,
    pub(super) keep_items: bool,
    pub(crate) storage: Option<StoreUrl>,
}

impl SyncConfig {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let (text, absolute) = (read_yaml_text(path)?, std::path::absolute(path).at("resolve", path)?);
        Self::parse(&text, absolute.parent().unwrap_or(&absolute))
            .map_err(|error| error.context(show_path(path)))
    }

    fn parse(text: &str, dir: &Path) -> Result<Self> {
        // Parsed twice, because only a parse straight from the text knows the line of a wrong key.
        let settings = match parse_yaml::<serde_yaml::Value>(text)? {
            list if list.is_sequence() => {
                Settings { sources: Some(parse_yaml(text)?), ..Settings::default() }
            }
            top if top.get("boot").is_some() => parse_yaml::<MaasSettings>(text)?.boot,
            _ => parse_yaml(text)?,
        };
        let sources = settings.sources.filter(|sources| !sources.is_empty()).ok_or_else(|| {
            Error::bad_input("it names no source").hint("add `sources:` with at least one `- url: ...`")
        })?;
        let source = |(source, number): (SourceSettings, usize)| {
            source.check(dir).map_err(|error| error.context(format_args!("source {number}")))
        };
        let store = |url: String| {
            if url.is_empty() || url.contains("://") {
                url.parse()
            } else {
                StoreUrl::directory(&locate(dir, url.as_ref()))
            }
        };
        Ok(Self {
            sources: sources.into_iter().zip(1..).map(source).collect::<Result<_>>()?,
            sorting: Rule::completed(settings.sorting.map_or(Rule::DEFAULT.into(), |rules| rules.0)),
            keep_items: settings.keep_items.unwrap_or(false),
            storage: settings.storage.map(store).transpose()?,
        })
    }
}

impl SourceSettings {
    fn check(self, dir: &Path) -> Result<Source> {
        let mirror = Mirror::parse(self.url.trim(), dir)?;
        if mirror.is_remote() && self.keyring.is_none() && self.allow_unsigned != Some(true) {
            return Err(Error::bad_input(format!("{mirror} is remote and has no keyring"))
                .hint("give it a `keyring`, or `allow_unsigned: true` to trust the network"));
        }
        Ok(Source {
            mirror,
            keyring: self.keyring.map(|keyring| locate(dir, &keyring)),
            filter: Filter {
                masks: self.mask.unwrap_or_default().0,
                selections: self.selections.unwrap_or_default(),
            },
        })
    }
}
