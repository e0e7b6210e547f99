//! A diamond's record, and the compare-and-swap that moves it from state to state.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::state::{Event, Phase};
use crate::base::id::new_ksuid;
use crate::base::name::name_type;
use crate::base::units::{Time, now};
use crate::facets::repo::bundle::{self, BundleId};
use crate::facets::repo::{self, RepoName};
use crate::storage::store::{Change, Slot, Store};
use crate::storage::tree::Snapshot;
use crate::{Error, Result};

name_type!(pub(crate) DiamondId, "diamond id");

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct DiamondRef {
    pub(crate) repo: RepoName,
    pub(crate) id: DiamondId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Diamond {
    pub(crate) name: DiamondRef,
    pub(crate) created: Time,
    pub(crate) finished: Option<Time>,
    pub(crate) base: Option<BundleId>,
    pub(crate) phase: Phase,
}

/// A diamond as `diamond list --json` and the mount's `diamond.yaml` show it.
#[derive(Serialize)]
pub(crate) struct Summary<'a> {
    pub(crate) id: &'a DiamondId,
    repo: &'a RepoName,
    pub(crate) state: &'static str,
    pub(crate) created: Time,
    finished: Option<Time>,
    pub(crate) base: Option<&'a BundleId>,
    pub(crate) bundle: Option<&'a BundleId>,
}

impl fmt::Display for DiamondRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "diamond {} of repo {}", self.id, self.repo)
    }
}

impl DiamondRef {
    fn dir(&self) -> String {
        format!("diamonds/{}/{}", self.repo, self.id)
    }

    pub(crate) fn splits_dir(&self) -> String {
        format!("{}/splits", self.dir())
    }

    pub(super) fn key(&self) -> String {
        format!("{}/diamond.yaml", self.dir())
    }

    /// The flags that name it, for a hint.
    pub(crate) fn flags(&self) -> String {
        format!("--repo {} --diamond {}", self.repo, self.id)
    }

    pub(crate) fn find(&self, store: &Store) -> Result<Option<Diamond>> {
        store.read(&self.key())
    }

    pub(crate) fn get(&self, store: &Store) -> Result<Diamond> {
        self.live(store, &store.slot(&self.key())?).cloned()
    }

    /// Whether it was finished and then cleaned away.
    pub(crate) fn is_cleaned(&self, store: &Store) -> Result<bool> {
        Ok(store.slot::<Diamond>(&self.key())?.is_tombstone())
    }

    pub(super) fn live<'a>(&self, store: &Store, slot: &'a Slot<Diamond>) -> Result<&'a Diamond> {
        slot.get().ok_or_else(|| {
            if slot.is_tombstone() {
                return Error::conflict(format!(
                    "{self} is finished and cleaned, and its id cannot be used again"
                ))
                .hint("initialize a diamond with another id");
            }
            let error = Error::not_found(format!("there is no {self}")).hint(format!(
                "see `facetfs diamond list --repo {}`, or run `facetfs diamond initialize`",
                self.repo
            ));
            repo::missing_from(store, &self.repo, error)
        })
    }

    pub(super) fn step(
        &self,
        store: &Store,
        slot: &Slot<Diamond>,
        event: &Event<'_>,
    ) -> Result<Change<Diamond>> {
        let diamond = self.live(store, slot)?;
        let phase = diamond.phase.after(event).ok_or_else(|| diamond.refusal())?;
        if phase == diamond.phase {
            return Ok(Change::Keep);
        }
        Ok(Change::Put(Diamond { finished: phase.is_finished().then(now), phase, ..diamond.clone() }))
    }

    /// Moves the diamond by compare-and-swap, or says why its state refuses.
    pub(super) fn apply(&self, store: &Store, event: &Event<'_>) -> Result<Diamond> {
        self.live(store, &store.update(&self.key(), |slot| self.step(store, slot, event))?).cloned()
    }
}

impl Diamond {
    /// Why the diamond, in its present state, turns a request down.
    pub(super) fn refusal(&self) -> Error {
        let name = &self.name;
        let (why, hint) = match &self.phase {
            Phase::Initialized => (
                "was unlocked by another process, which took this commit for stalled".into(),
                "commit again".into(),
            ),
            Phase::Committing { .. } | Phase::Decided { .. } => (
                "is being committed by another process".into(),
                "wait for it; if it has died, commit again once its lock is older than --lock-timeout".into(),
            ),
            Phase::Done { bundle, .. } => (
                format!("is already committed as bundle {bundle}"),
                "initialize a new diamond for further changes".into(),
            ),
            Phase::Canceling => (
                "is being canceled".into(),
                format!("finish that with `facetfs diamond cancel {}`", name.flags()),
            ),
            Phase::Canceled => ("is canceled".to_owned(), "initialize a new diamond".to_owned()),
        };
        Error::conflict(format!("{name} {why}")).hint(hint)
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        if self.phase == Phase::Initialized { Ok(()) } else { Err(self.refusal()) }
    }

    /// The base's snapshot, which stays in the store for as long as this diamond is live.
    pub(crate) fn base_snapshot(&self, store: &Store) -> Result<Option<Snapshot>> {
        let Some(id) = &self.base else { return Ok(None) };
        let held = bundle::hold(store, &self.name.repo, id)?;
        match bundle::find(store, &self.name.repo, id)?.filter(|_| held) {
            Some(base) => Ok(Some(base.snapshot)),
            None => Err(Error::not_found(format!("bundle {id}, the base of {}, was deleted", self.name))
                .hint("initialize a new diamond")),
        }
    }

    pub(crate) fn summary(&self) -> Summary<'_> {
        let bundle = if let Phase::Done { bundle, .. } = &self.phase { Some(bundle) } else { None };
        let (DiamondRef { repo, id }, base) = (&self.name, self.base.as_ref());
        Summary {
            id,
            repo,
            state: self.phase.name(),
            created: self.created,
            finished: self.finished,
            base,
            bundle,
        }
    }
}

/// Opens a diamond under an id that was never used, on the bundle `base` if one is named.
pub(crate) fn initialize(
    store: &Store,
    repo: &RepoName,
    id: Option<DiamondId>,
    base: Option<&str>,
) -> Result<DiamondRef> {
    repo::get(store, repo)?;
    let base = base.map(|name| repo::resolve(store, repo, name)).transpose()?.map(|bundle| bundle.id);
    let name = DiamondRef { repo: repo.clone(), id: id.unwrap_or_else(|| DiamondId(new_ksuid())) };
    let diamond =
        Diamond { name: name.clone(), created: now(), finished: None, base, phase: Phase::Initialized };
    if !store.create(&name.key(), &diamond)? {
        return Err(Error::conflict(format!("{name} was initialized before, and an id is used only once"))
            .hint("choose another id"));
    }
    // The diamond first, and its repo and base second: their deletes look the other way round.
    if !repo::hold(store, repo)? {
        store.update::<Diamond>(&name.key(), |slot| {
            Ok(if slot.get().is_some_and(|now| now.phase == Phase::Initialized) {
                Change::Remove
            } else {
                Change::Keep
            })
        })?;
        return Err(
            Error::not_found(format!("repo {repo} was deleted meanwhile")).hint("see `facetfs repo list`")
        );
    }
    diamond.base_snapshot(store).map(|_| name)
}
