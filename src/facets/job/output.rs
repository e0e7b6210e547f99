//! What a job gives to those that depend on it.

use serde::{Deserialize, Serialize};

use crate::facets::artifact::Artifact;
use crate::storage::tree::Snapshot;

/// A successful artifact, as the jobs that depend on it need it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Output {
    pub(super) key: String,
    pub(super) files: Snapshot,
}

impl From<&Artifact> for Output {
    fn from(artifact: &Artifact) -> Self {
        Self { key: artifact.name().key.to_string(), files: artifact.files().clone() }
    }
}
