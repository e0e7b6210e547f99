//! Finds artifacts by their keys.

use super::alias::Alias;
use super::model::Artifact;
use super::name::{ARTIFACTS_DIR, ArtifactRef, ElementName, ProjectName};
use super::record::{find_strong, list_under};
use crate::storage::store::Store;
use crate::{Error, Result};

/// The artifact with this strong key, or else the newest with this weak key. It is not anchored.
pub(crate) fn find(store: &Store, name: &ArtifactRef) -> Result<Option<Artifact>> {
    match find_strong(store, name)? {
        None => Alias::weak(name).resolve(store),
        found => Ok(found),
    }
}

/// Like [`find`], where absence is an error.
pub(crate) fn get(store: &Store, name: &ArtifactRef) -> Result<Artifact> {
    find(store, name)?.ok_or_else(|| missing(store, name))
}

/// Like [`get`], for a caller that goes on to read the artifact's parts: it anchors them.
pub(crate) fn read(store: &Store, name: &ArtifactRef) -> Result<Artifact> {
    get(store, name)?.anchored(store).ok_or_else(|| missing(store, name))
}

fn missing(store: &Store, name: &ArtifactRef) -> Error {
    Error::not_found(format!("store {} has no artifact {name}", store.url()))
        .hint("see `facetfs artifact list`")
}

/// The newest successful artifact of an element that no job made. It is not anchored.
pub(crate) fn last_good(
    store: &Store,
    project: &ProjectName,
    element: &ElementName,
) -> Result<Option<Artifact>> {
    Alias::last_good(project, element).resolve(store)
}

/// Every artifact, or those of one project, by project and element and then oldest first.
pub(crate) fn list(store: &Store, project: Option<&ProjectName>) -> Result<Vec<Artifact>> {
    list_under(store, &project.map_or(ARTIFACTS_DIR.into(), |project| format!("{ARTIFACTS_DIR}/{project}")))
}
