//! Build artifacts: typed records under a strong key that never changes content, and a weak key that
//! follows the newest.

mod alias;
mod anchor;
pub(crate) mod buildstream;
mod copy;
pub(crate) mod meta;
mod model;
mod name;
mod proto;
mod put;
mod record;
pub(crate) mod retention;
#[cfg(test)]
mod tests;

pub(crate) use copy::Copier;
pub(crate) use model::{Artifact, Dependency, Outcome, Part};
pub(crate) use name::{ArtifactRef, ElementName, Key, ProjectName};
pub(crate) use put::{NewArtifact, Placed, put};

use crate::base::parallel::map_requests;
use crate::storage::facet::{Root, live_records};
use crate::storage::store::Store;
use crate::{Error, Result};
use alias::Alias;
use name::{ARTIFACTS_DIR, is_record_key};
use record::ArtifactRecord;

/// The artifact with this strong key, or else the newest with this weak key. It is not anchored.
pub(crate) fn find(store: &Store, name: &ArtifactRef) -> Result<Option<Artifact>> {
    match find_strong(store, name)? {
        None => Alias::weak(name).resolve(store),
        found => Ok(found),
    }
}

pub(crate) fn find_strong(store: &Store, name: &ArtifactRef) -> Result<Option<Artifact>> {
    ArtifactRecord::artifact_in(&store.slot(&name.record_key())?)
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

/// The newest successful artifact of an element. It is not anchored.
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

fn list_under(store: &Store, dir: &str) -> Result<Vec<Artifact>> {
    let mut objects = store.objects().list(dir)?;
    objects.retain(|object| is_record_key(&object.key));
    let load = |key: &str| ArtifactRecord::artifact_in(&store.slot(key)?);
    let mut artifacts: Vec<_> =
        map_requests(&objects, |object| load(&object.key))?.into_iter().flatten().collect();
    artifacts.sort_by_cached_key(|artifact| {
        let ArtifactRef { project, element, key } = artifact.name().clone();
        (project, element, artifact.created(), key)
    });
    Ok(artifacts)
}

/// The trees of every artifact, and those that were dropped while a reader had anchored them.
pub(crate) fn roots(store: &Store) -> Result<Vec<Root>> {
    let mut roots = Vec::new();
    for (_, record) in live_records::<ArtifactRecord>(store, ARTIFACTS_DIR, is_record_key)? {
        let (account, name) = (format!("{ARTIFACTS_DIR}/{}", record.name.project), &record.name);
        roots.extend(record.trees()?.into_iter().map(|(part, snapshot)| Root {
            account: account.clone(),
            name: format!("{ARTIFACTS_DIR}/{name}/{part}"),
            snapshot,
        }));
    }
    Ok(roots)
}
