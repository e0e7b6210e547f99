//! What a command runs under: its variables, its time limit and the host paths of its sandbox.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::text::show_path;
use crate::base::units::parse_duration;
use crate::{Error, Result};

/// Linux allows 128 KiB for one variable.
const MAX_ENV_BYTES: usize = 64 << 10;
const SET_BY_THE_WORKER: [&str; 5] =
    ["FACETFS_OUT", "FACETFS_DEPS", "FACETFS_PACKAGE", "FACETFS_TARGET", "FACETFS_INSTANCE"];

pub(super) type Env = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Timeout(pub(super) Duration);

impl TryFrom<String> for Timeout {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        match parse_duration(&text)? {
            Duration::ZERO => Err(Error::bad_input("a timeout of 0 lets nothing run: leave it out for none")),
            limit => Ok(Self(limit)),
        }
    }
}

impl From<Timeout> for String {
    fn from(timeout: Timeout) -> Self {
        timeout.to_string()
    }
}

impl fmt::Display for Timeout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

pub(super) fn check_env(env: &Env) -> Result<()> {
    let refuse = |why: String| Err(Error::bad_input(why));
    if env.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_ENV_BYTES {
        return refuse("its env passes the limit of 64 KiB".into());
    }
    for (name, value) in env {
        let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_word || !name.starts_with(|c: char| !c.is_ascii_digit()) {
            return refuse(format!(
                "{name:?} is no name for a variable: use A-Z a-z 0-9 _, and no digit first"
            ));
        } else if SET_BY_THE_WORKER.contains(&name.as_str()) {
            return refuse(format!("its env has {name}, which the worker sets"));
        } else if value.contains('\0') {
            return refuse(format!("its variable {name} has a NUL byte"));
        }
    }
    Ok(())
}

pub(super) fn check_host_paths(paths: &[PathBuf]) -> Result<()> {
    let is_plain = |path: &Path| {
        let climbs = path.components().any(|part| part == Component::ParentDir);
        let has_nul = path.as_os_str().as_encoded_bytes().contains(&0);
        path.is_absolute() && path.parent().is_some() && !climbs && !has_nul
    };
    match paths.iter().find(|path| !is_plain(path)) {
        Some(path) => Err(Error::bad_input(format!("\"{}\" cannot be a host path", show_path(path)))
            .hint("give an absolute path below /, without ..")),
        None => Ok(()),
    }
}
