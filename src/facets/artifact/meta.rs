//! An artifact's record as the YAML files of the older BuildStream layout, which scripts still read.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::model::{Artifact, PUBLIC_FILE};
use crate::Result;
use crate::base::yaml::to_portable_yaml;

pub(super) const BUILD_RESULT: &str = "build-result.yaml";
pub(super) const KEYS: &str = "keys.yaml";
pub(super) const DEPENDENCIES: &str = "dependencies.yaml";
pub(super) const WORKSPACED: &str = "workspaced.yaml";
pub(super) const WORKSPACED_DEPENDENCIES: &str = "workspaced-dependencies.yaml";
pub(crate) const PUBLIC: &str = PUBLIC_FILE;
pub(crate) const FILES: [&str; 6] =
    [BUILD_RESULT, KEYS, DEPENDENCIES, PUBLIC, WORKSPACED, WORKSPACED_DEPENDENCIES];

#[derive(Serialize, Deserialize)]
pub(super) struct BuildResult {
    #[serde(deserialize_with = "flag")]
    pub(super) success: bool,
    pub(super) description: Option<String>,
    pub(super) detail: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Keys {
    pub(super) strong: String,
    pub(super) weak: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Workspaced {
    #[serde(deserialize_with = "flag")]
    pub(super) workspaced: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct WorkspacedDependencies {
    #[serde(rename = "workspaced-dependencies")]
    pub(super) elements: Vec<String>,
}

/// BuildStream holds every scalar as text, and so may write a boolean as `'True'`.
fn flag<'de, D: serde::Deserializer<'de>>(from: D) -> Result<bool, D::Error> {
    String::deserialize(from)?.to_ascii_lowercase().parse().map_err(serde::de::Error::custom)
}

/// The text of one of [`FILES`] other than the public data, which is stored as it is.
pub(crate) fn render(artifact: &Artifact, file: &str) -> Result<Option<String>> {
    let (outcome, dependencies) = (artifact.outcome().clone(), artifact.dependencies());
    // Elements of two projects may share a name, and then the foreign ones are written `project:element`.
    let mut namesakes = BTreeMap::<_, usize>::new();
    dependencies.iter().for_each(|dependency| *namesakes.entry(&dependency.element).or_default() += 1);
    let named = dependencies.iter().map(|dependency| {
        let qualify = namesakes[&dependency.element] > 1 && dependency.project != *artifact.name().project;
        let prefix = if qualify { format!("{}:", dependency.project) } else { String::new() };
        (prefix + &dependency.element, dependency)
    });
    let text = match file {
        BUILD_RESULT => to_portable_yaml(&BuildResult {
            success: outcome.success,
            description: Some(outcome.description),
            detail: Some(outcome.details),
        }),
        KEYS => to_portable_yaml(&Keys {
            strong: artifact.name().key.to_string(),
            weak: artifact.weak_key().map(ToString::to_string),
        }),
        DEPENDENCIES => to_portable_yaml(
            &named.map(|(name, dependency)| (name, &dependency.key)).collect::<BTreeMap<_, _>>(),
        ),
        WORKSPACED => to_portable_yaml(&Workspaced { workspaced: artifact.is_workspaced() }),
        WORKSPACED_DEPENDENCIES => to_portable_yaml(&WorkspacedDependencies {
            elements: named.filter(|(_, dependency)| dependency.workspaced).map(|(name, _)| name).collect(),
        }),
        _ => return Ok(None),
    };
    text.map(Some)
}
