//! Names that follow the newest artifact of some kind: a weak key, and an element's last success.
//!
//! Each has a pointer, which is moved after the artifact's record is written. A pointer to an artifact
//! that is gone, or is no longer of its kind, is never believed: the element's records are searched. The
//! exception is one that was [chosen](choose), which leads there or nowhere.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::model::Artifact;
use super::name::{ArtifactRef, ElementName, Key, ProjectName, STRONG_DIR, WEAK_DIR, element_dir};
use super::record::{find_strong, list_under};
use crate::Result;
use crate::base::parallel::map_requests;
use crate::base::units::Time;
use crate::storage::store::{Change, Store};

/// With a target after it, the weak key of what jobs build.
pub(crate) const JOB_KEY_PREFIX: &str = "newest-";

#[derive(Serialize, Deserialize)]
struct Pointer {
    artifact: ArtifactRef,
    /// Stands in for the artifact's own age.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    chosen: Option<Time>,
}

/// Points a weak key at an artifact that has it, however old that is, unless a later choice was made.
pub(crate) fn choose(store: &Store, weak: &ArtifactRef, strong: &Key, time: Time) -> Result<()> {
    let moved = store.update::<Pointer>(&Alias::weak(weak).key(), |slot| {
        Ok(match slot.get().and_then(|pointer| pointer.chosen) {
            Some(chosen) if chosen >= time => Change::Keep,
            _ => Change::Put(Pointer { artifact: weak.with_key(strong), chosen: Some(time) }),
        })
    });
    moved.map(drop)
}

/// A job's result is good for one target only, and only once its group says so.
fn is_seed(artifact: &Artifact) -> bool {
    artifact.succeeded() && !artifact.weak_key().is_some_and(|key| key.starts_with(JOB_KEY_PREFIX))
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Alias {
    element_dir: String,
    /// `None` for the last success that no job made.
    weak_key: Option<Key>,
}

impl Alias {
    pub(super) fn weak(name: &ArtifactRef) -> Self {
        Self { weak_key: Some(name.key.clone()), ..Self::last_good(&name.project, &name.element) }
    }

    pub(super) fn last_good(project: &ProjectName, element: &ElementName) -> Self {
        Self { element_dir: element_dir(project, element), weak_key: None }
    }

    /// Those that could lead to `artifact`.
    pub(super) fn all_of(artifact: &Artifact) -> impl Iterator<Item = Self> {
        let name = artifact.name();
        let good = is_seed(artifact).then(|| Self::last_good(&name.project, &name.element));
        artifact.weak_key().map(|key| Self::weak(&name.with_key(key))).into_iter().chain(good)
    }

    fn key(&self) -> String {
        match &self.weak_key {
            Some(key) => format!("{}/{WEAK_DIR}/{key}.yaml", self.element_dir),
            None => format!("{}/last-good.yaml", self.element_dir),
        }
    }

    fn fits(&self, artifact: &Artifact) -> bool {
        self.weak_key.as_ref().map_or(is_seed(artifact), |key| artifact.weak_key() == Some(key))
    }

    /// Oldest first.
    fn artifacts_of_element(&self, store: &Store) -> Result<Vec<Artifact>> {
        list_under(store, &format!("{}/{STRONG_DIR}", self.element_dir))
    }

    fn search(&self, store: &Store) -> Result<Option<Artifact>> {
        Ok(self.artifacts_of_element(store)?.into_iter().rfind(|artifact| self.fits(artifact)))
    }

    fn target(&self, store: &Store, pointer: &Pointer) -> Result<Option<Artifact>> {
        Ok(find_strong(store, &pointer.artifact)?.filter(|artifact| self.fits(artifact)))
    }

    pub(super) fn resolve(&self, store: &Store) -> Result<Option<Artifact>> {
        let Some(pointer) = store.read(&self.key())? else { return Ok(None) };
        match self.target(store, &pointer)? {
            None if pointer.chosen.is_none() => self.search(store),
            target => Ok(target),
        }
    }

    /// Points at the newer of `candidate` and what the alias leads to now.
    pub(super) fn settle(&self, store: &Store, candidate: Option<&Artifact>) -> Result<()> {
        self.settle_with(store, candidate, || self.search(store))
    }

    /// Settles the aliases of artifacts that were removed, with one search of each element.
    pub(super) fn settle_all(store: &Store, aliases: BTreeSet<Self>) -> Result<()> {
        for of_element in Vec::from_iter(aliases).chunk_by(|a, b| a.element_dir == b.element_dir) {
            let artifacts = of_element[0].artifacts_of_element(store)?;
            let led_to = artifacts
                .iter()
                .flat_map(|artifact| Self::all_of(artifact).map(move |alias| (alias, artifact)));
            let mut newest = BTreeMap::new();
            led_to.for_each(|(alias, artifact)| _ = newest.insert(alias, artifact));
            let settle =
                |alias: &Self| alias.settle_with(store, None, || Ok(newest.get(alias).copied().cloned()));
            map_requests(of_element, settle)?;
        }
        Ok(())
    }

    fn settle_with(
        &self,
        store: &Store,
        candidate: Option<&Artifact>,
        search: impl Fn() -> Result<Option<Artifact>>,
    ) -> Result<()> {
        let settled = store.update::<Pointer>(&self.key(), |slot| {
            if let Some(chosen) = slot.get().and_then(|pointer| pointer.chosen)
                && candidate.is_none_or(|candidate| candidate.created() <= chosen)
            {
                return Ok(Change::Keep);
            }
            let current = match slot.get().map(|pointer| self.target(store, pointer)).transpose()? {
                Some(None) => search()?,
                target => target.flatten(),
            };
            let newest =
                current.iter().chain(candidate).max_by_key(|artifact| (artifact.created(), artifact.name()));
            Ok(match (newest.map(Artifact::name), slot.get()) {
                (newest, pointer) if newest == pointer.map(|pointer| &pointer.artifact) => Change::Keep,
                (Some(newest), _) => Change::Put(Pointer { artifact: newest.clone(), chosen: None }),
                (None, _) => Change::Remove,
            })
        });
        settled.map(drop)
    }
}
