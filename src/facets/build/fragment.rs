//! Additions to a build that are stored and not merged yet. Each is written once, under a new name.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::document::Document;
use super::files::{self, Contents};
use super::name::{ArtifactName, BuildName};
use super::record::BuildRef;
use crate::base::id::Token;
use crate::base::parallel::map_requests;
use crate::base::units::Time;
use crate::storage::cas::Cas;
use crate::storage::store::Store;
use crate::storage::tree::Snapshot;
use crate::{Error, ErrorKind, Result};

const DIR: &str = "fragments";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fragment {
    pub(super) id: Token,
    pub(super) build: BuildName,
    pub(super) artifact: ArtifactName,
    /// Above that of every fragment that was waiting before it, so that no clock decides their order.
    pub(super) sequence: u64,
    pub(super) stored: Time,
    pub(super) force: bool,
    pub(super) snapshot: Snapshot,
    /// The text of `meta.<artifact>.json`.
    pub(super) meta: String,
}

pub(super) fn is_key(key: &str) -> bool {
    key.rsplit('/').nth(1) == Some(DIR) && key.split('/').count() == 5 && artifact_of_key(key).is_some()
}

/// The key names the artifact too, so that a fragment that cannot be read can still be discarded.
fn artifact_of_key(key: &str) -> Option<ArtifactName> {
    key.strip_suffix(".yaml")?.rsplit('/').next()?.rsplit_once('.')?.0.parse().ok()
}

impl Fragment {
    pub(super) fn key(&self, build: &BuildRef) -> String {
        format!("{}/{DIR}/{}.{}.yaml", build.dir(), self.artifact, self.id)
    }

    pub(super) fn file_name(&self) -> String {
        format!("meta.{}.json", self.artifact)
    }

    pub(super) fn contents(&self, cas: &Arc<Cas>) -> Result<Contents> {
        Ok(Contents {
            document: Document::parse(self.meta.clone())?,
            files: files::load(cas, &self.snapshot)?,
        })
    }
}

fn keys(store: &Store, build: &BuildRef) -> Result<Vec<(ArtifactName, String)>> {
    let listed = store.objects().list(&format!("{}/{DIR}", build.dir()))?;
    Ok(listed.into_iter().filter_map(|object| Some((artifact_of_key(&object.key)?, object.key))).collect())
}

#[derive(Default)]
pub(super) struct Waiting {
    /// Oldest first.
    pub(super) fragments: Vec<Fragment>,
    pub(super) damaged: Vec<(ArtifactName, Error)>,
}

pub(super) fn waiting(store: &Store, build: &BuildRef) -> Result<Waiting> {
    let keys = keys(store, build)?;
    let read = map_requests(&keys, |(_, key)| match store.read::<Fragment>(key) {
        Err(error) if error.kind() != ErrorKind::Corrupt => Err(error),
        read => Ok(read),
    })?;
    let mut waiting = Waiting::default();
    for ((artifact, _), read) in keys.into_iter().zip(read) {
        match read {
            Ok(fragment) => waiting.fragments.extend(fragment),
            Err(error) => waiting.damaged.push((artifact, error)),
        }
    }
    waiting.fragments.sort_by_key(|fragment| (fragment.sequence, fragment.stored, fragment.id));
    Ok(waiting)
}

/// The artifacts that have a fragment in any of `builds`, sorted.
pub(crate) fn waiting_artifacts(store: &Store, builds: &[BuildRef]) -> Result<Vec<ArtifactName>> {
    let mut artifacts = Vec::new();
    for build in builds {
        let Waiting { fragments, damaged } = waiting(store, build)?;
        artifacts.extend(fragments.into_iter().map(|fragment| fragment.artifact));
        artifacts.extend(damaged.into_iter().map(|(artifact, _)| artifact));
    }
    artifacts.sort();
    artifacts.dedup();
    Ok(artifacts)
}

/// Deletes an artifact's fragments without merging them.
pub(crate) fn discard(store: &Store, build: &BuildRef, artifact: &ArtifactName) -> Result<()> {
    let mut keys = keys(store, build)?;
    keys.retain(|(of, _)| of == artifact);
    if keys.is_empty() {
        return Err(Error::not_found(format!("build {} has no fragment for {artifact}", build.name))
            .hint(format!("see `facetfs build list --stream {}`", build.name.stream)));
    }
    store.delete_records(keys.into_iter().map(|(_, key)| key))
}
