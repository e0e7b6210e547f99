//! What its maker says about where a bundle came from, such as a git revision.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Error, Result};

const MAX_PAIRS: usize = 64;
const MAX_KEY_BYTES: usize = 128;
const MAX_VALUE_BYTES: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct BundleMeta(BTreeMap<String, String>);

impl BundleMeta {
    /// Reads arguments of the form `KEY=VALUE`.
    pub(crate) fn parse(pairs: &[String]) -> Result<Self> {
        let mut meta = BTreeMap::new();
        for pair in pairs {
            let (key, value) = pair.split_once('=').ok_or_else(|| {
                Error::bad_input(format!("--meta {pair:?} has no =")).hint("write it as KEY=VALUE")
            })?;
            if !(1..=MAX_KEY_BYTES).contains(&key.len())
                || key.contains(|c: char| c.is_control() || c.is_whitespace())
            {
                return Err(Error::bad_input(format!(
                    "{key:?} is not a valid key for --meta: use 1 to {MAX_KEY_BYTES} bytes with no space"
                )));
            }
            if meta.insert(key.to_owned(), value.to_owned()).is_some() {
                return Err(Error::bad_input(format!("--meta {key} is given twice")).hint("give it once"));
            }
            if value.len() > MAX_VALUE_BYTES || meta.len() > MAX_PAIRS {
                return Err(Error::bad_input(format!(
                    "--meta {key} passes the limit of {MAX_PAIRS} keys, with values of {MAX_VALUE_BYTES} bytes"
                )));
            }
        }
        Ok(Self(meta))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `filter` is `KEY=VALUE`, or `KEY` for any value.
    pub(crate) fn matches(&self, filter: &str) -> bool {
        match filter.split_once('=') {
            Some((key, wanted)) => self.0.get(key).is_some_and(|value| value == wanted),
            None => self.0.contains_key(filter),
        }
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(key, value)| format!("{key}={value}"))
    }
}
