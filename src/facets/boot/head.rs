//! The boot tree's record, and the changes to it that store no content.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::manifest::Manifest;
use super::served::{LINGER, Served, read_files};
use crate::base::failpoint::failpoint;
use crate::base::id::Token;
use crate::base::name::name_type;
use crate::base::units::{Time, age, now};
use crate::storage::cas::Cas;
use crate::storage::host::Host;
use crate::storage::store::{Change, Store};
use crate::storage::tree::Snapshot;
use crate::{Error, Result};

pub(crate) const HEAD_KEY: &str = "boot/head.yaml";

/// How many of the newest snapshots keep their objects reachable, however old they are.
const SNAPSHOTS_IN_REACH: usize = 16;

name_type!(pub(crate) SnapshotId, "snapshot id");

/// A snapshot that has not been pruned.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Kept {
    pub(crate) id: SnapshotId,
    pub(crate) time: Time,
    /// The command that made it.
    pub(crate) reason: String,
    /// Where a rollback from it leads: what was served before it, or before that if it is pruned.
    pub(crate) previous: Option<SnapshotId>,
    pub(crate) tree: Snapshot,
    pub(super) manifest: Snapshot,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Head {
    pub(crate) current: Option<SnapshotId>,
    /// Set by a rollback, and stops syncs.
    pub(crate) held: bool,
    /// Changed by each sync that changes anything, so that a slower one cannot undo it.
    pub(super) last_sync: Option<Token>,
    /// Oldest first.
    pub(crate) snapshots: Vec<Kept>,
    pub(crate) served: Served,
}

impl Head {
    pub(crate) fn read(store: &Store) -> Result<Self> {
        Ok(store.read(HEAD_KEY)?.unwrap_or_default())
    }

    pub(crate) fn find(&self, id: &str) -> Option<&Kept> {
        self.snapshots.iter().rev().find(|kept| *kept.id == *id)
    }

    pub(crate) fn current(&self) -> Option<&Kept> {
        self.find(self.current.as_ref()?)
    }

    /// The snapshots whose objects a client may still ask for: the current one, and then the newest first.
    pub(crate) fn in_reach(&self) -> impl Iterator<Item = &Kept> {
        let recent = self.snapshots.iter().rev().take_while(|kept| age(kept.time) < LINGER).count();
        // The one before the recent ones was served until the first of them came.
        self.current().into_iter().chain(self.snapshots.iter().rev().take(SNAPSHOTS_IN_REACH.max(recent + 1)))
    }

    /// That of the current snapshot, which is empty if there is none.
    pub(crate) fn manifest(&self, cas: &Arc<Cas>) -> Result<Manifest> {
        self.current().map_or(Ok(Manifest::default()), |kept| Manifest::load(cas, &kept.manifest, &kept.id))
    }

    fn resolve(&self, prefix: &str) -> Result<&Kept> {
        let matches: Vec<_> = self.snapshots.iter().filter(|kept| kept.id.starts_with(prefix)).collect();
        match matches[..] {
            [only] => Ok(only),
            [] => Err(Error::not_found(format!("there is no boot snapshot {prefix}"))
                .hint("see `facetfs boot list --snapshots`")),
            _ => Err(Error::bad_input(format!("{} boot snapshots begin with {prefix}", matches.len()))
                .hint("give more of the id")),
        }
    }

    fn previous(&self) -> Result<&Kept> {
        let Some(current) = self.current() else {
            return Err(Error::not_found("there is no boot snapshot yet").hint("run `facetfs boot sync`"));
        };
        current.previous.as_ref().and_then(|id| self.find(id)).ok_or_else(|| {
            Error::conflict(format!("no boot snapshot from before {} is kept", current.id))
                .hint("see `facetfs boot list --snapshots`")
        })
    }
}

/// Serves the snapshot that `to` begins, or else the previous one, and holds it.
pub(crate) fn rollback(host: &Host, to: Option<&SnapshotId>) -> Result<SnapshotId> {
    let slot = host.store.update::<Head>(HEAD_KEY, |slot| {
        let head = slot.get().cloned().unwrap_or_default();
        let target = to.map_or_else(|| head.previous(), |prefix| head.resolve(prefix))?;
        let mut served = head.served.switch_to(&read_files(&host.cas, &target.tree)?, now());
        served.rolled_back = served.clock;
        failpoint("boot.rolling-back")?;
        Ok(Change::Put(Head { current: Some(target.id.clone()), held: true, served, ..head }))
    })?;
    Ok(slot.into_record().and_then(|head| head.current).expect("a rollback writes a current snapshot"))
}

/// Lets syncs change the tree again, and tells whether it was held.
pub(crate) fn resume(store: &Store) -> Result<bool> {
    let mut was_held = false;
    store.update::<Head>(HEAD_KEY, |slot| {
        let held = slot.get().filter(|head| head.held);
        was_held = held.is_some();
        Ok(held.map_or(Change::Keep, |head| Change::Put(Head { held: false, ..head.clone() })))
    })?;
    Ok(was_held)
}

/// Drops all snapshots but the newest `keep` and the current one, and returns those dropped.
pub(crate) fn prune(store: &Store, keep: usize, dry_run: bool) -> Result<Vec<SnapshotId>> {
    let mut dropped = Vec::new();
    store.update::<Head>(HEAD_KEY, |slot| {
        let mut head = slot.get().cloned().unwrap_or_default();
        let old = head.snapshots.len().saturating_sub(keep);
        let gone: Vec<_> =
            head.snapshots.extract_if(..old, |kept| Some(&kept.id) != head.current.as_ref()).collect();
        for gone in gone.iter().rev() {
            for kept in head.snapshots.iter_mut().filter(|kept| kept.previous.as_ref() == Some(&gone.id)) {
                kept.previous.clone_from(&gone.previous);
            }
        }
        head.served.forget_outgoing();
        dropped = gone.into_iter().map(|kept| kept.id).collect();
        Ok(if dry_run || dropped.is_empty() { Change::Keep } else { Change::Put(head) })
    })?;
    Ok(dropped)
}
