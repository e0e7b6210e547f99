//! Drops artifacts, or their optional parts. `gc` frees the space once no anchor holds it.

use std::collections::BTreeSet;
use std::time::Duration;

use super::alias::Alias;
use super::find::{get, list};
use super::model::{Artifact, Part};
use super::name::ArtifactRef;
use super::record::ArtifactRecord;
use crate::base::failpoint::failpoint;
use crate::base::units::age;
use crate::storage::store::{Change, Store};
use crate::{ErrorKind, Result};

/// Deletes artifacts one by one, and moves their aliases once at the end.
pub(crate) struct Removal<'a> {
    store: &'a Store,
    aliases: BTreeSet<Alias>,
}

impl<'a> Removal<'a> {
    /// The aliases are moved also after a failure. One that is not still leads to the right artifact, by a search.
    pub(crate) fn run<T>(store: &'a Store, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mut removal = Self { store, aliases: BTreeSet::new() };
        let worked = work(&mut removal);
        let settled = Alias::settle_all(store, removal.aliases);
        worked.and_then(|value| settled.map(|()| value))
    }

    /// Deletes the artifact that `name` leads to, even if its message is damaged, and gives its strong name.
    pub(crate) fn delete(&mut self, name: &ArtifactRef) -> Result<ArtifactRef> {
        match get(self.store, name) {
            Ok(artifact) => self.remove_if(artifact.name(), |_| true).map(|_| artifact.name().clone()),
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                let mut removed = false;
                self.store.update::<ArtifactRecord>(&name.record_key(), |slot| {
                    removed = slot.get().is_some_and(|record| record.artifact().is_err());
                    Ok(if removed { ArtifactRecord::change(slot.get(), None) } else { Change::Keep })
                })?;
                if removed { Ok(name.clone()) } else { Err(error) }
            }
            Err(error) => Err(error),
        }
    }

    fn remove_if(&mut self, name: &ArtifactRef, wanted: impl Fn(&Artifact) -> bool) -> Result<bool> {
        let mut removed = None;
        self.store.update(&name.record_key(), |slot| {
            removed = ArtifactRecord::artifact_in(slot)?.filter(&wanted);
            Ok(if removed.is_some() { ArtifactRecord::change(slot.get(), None) } else { Change::Keep })
        })?;
        let Some(removed) = removed else { return Ok(false) };
        failpoint("artifact.removed")?;
        self.aliases.extend(Alias::all_of(&removed));
        Ok(true)
    }
}

pub(crate) struct Trim {
    pub(crate) parts: Vec<Part>,
    /// Spare the artifacts that were used more recently than this.
    pub(crate) older_than: Option<Duration>,
    pub(crate) dry_run: bool,
}

impl Trim {
    fn trimmed(&self, artifact: &Artifact) -> Option<Artifact> {
        let is_old = self.older_than.is_none_or(|limit| age(artifact.last_used()) >= limit);
        Some(artifact.clone().without(&self.parts)).filter(|trimmed| is_old && trimmed != artifact)
    }

    /// Tells whether the artifact had a part to drop.
    pub(crate) fn apply(&self, store: &Store, artifact: &Artifact) -> Result<bool> {
        let mut changed = self.trimmed(artifact).is_some();
        if changed && !self.dry_run {
            store.update(&artifact.name().record_key(), |slot| {
                let next = ArtifactRecord::artifact_in(slot)?.and_then(|current| self.trimmed(&current));
                changed = next.is_some();
                Ok(next.map_or(Change::Keep, |next| ArtifactRecord::change(slot.get(), Some(&next))))
            })?;
        }
        Ok(changed)
    }
}

pub(crate) struct Expiry {
    pub(crate) older_than: Option<Duration>,
    /// The most that [`Artifact::size`] may add up to.
    pub(crate) max_size: Option<u64>,
    pub(crate) dry_run: bool,
}

impl Expiry {
    /// Deletes artifacts, least recently used first, until none breaks a rule. `report` hears of each.
    pub(crate) fn apply(&self, store: &Store, report: impl Fn(&ArtifactRef) -> Result<()>) -> Result<()> {
        let mut artifacts = list(store, None)?;
        artifacts.sort_by_key(Artifact::last_used);
        let mut total: u128 = artifacts.iter().map(|artifact| u128::from(artifact.size())).sum();
        failpoint("artifact-expire.listed")?;
        Removal::run(store, |removal| {
            for artifact in artifacts {
                let too_old = self.older_than.is_some_and(|limit| age(artifact.last_used()) >= limit);
                if !too_old && self.max_size.is_none_or(|limit| total <= limit.into()) {
                    break;
                }
                // One that was read or replaced since the listing is no longer the least recently used.
                let unused = |current: &Artifact| current.usage == artifact.usage;
                if self.dry_run || removal.remove_if(artifact.name(), unused)? {
                    total -= u128::from(artifact.size());
                    report(artifact.name())?;
                }
            }
            Ok(())
        })
    }
}
