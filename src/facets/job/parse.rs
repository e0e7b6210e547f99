//! Tells the spellings of a manifest apart.

use super::habitat;
use super::manifest::Manifest;
use crate::base::input::parse_yaml;
use crate::{Error, Result};

impl Manifest {
    /// Reads ours, as YAML or JSON, or Habitat's.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        if habitat::recognizes(text) {
            return habitat::parse(text);
        }
        serde_json::from_str(text).or_else(|_| parse_yaml(text)).map_err(|error: Error| {
            error.hint("give the output of `facetfs job plan --json`, or lines of three tab-separated fields")
        })
    }
}
