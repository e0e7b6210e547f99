//! Cancels diamonds, and cleans finished ones away.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};

use super::census::Census;
use super::record::{Diamond, DiamondRef};
use super::split::{self, Split, SplitState};
use super::state::{DEFAULT_LOCK_TIMEOUT, Event};
use crate::base::failpoint::failpoint;
use crate::base::parallel::map_requests;
use crate::base::units::age;
use crate::facets::repo::RepoName;
use crate::facets::repo::bundle::Origin;
use crate::storage::cas::pin::{PINS_DIR, PinRecord};
use crate::storage::store::Store;
use crate::{Error, Result};

const CANCEL_POLL: Duration = Duration::from_millis(200);

/// Cancels once no split is running, waiting up to `wait` for that. `None` does not wait.
pub(crate) fn cancel(store: &Store, name: &DiamondRef, wait: Option<Duration>) -> Result<()> {
    let finished = name.apply(store, &Event::Cancel(DEFAULT_LOCK_TIMEOUT))?.phase.is_finished();
    failpoint("cancel.canceling")?;
    let started = Instant::now();
    while let Some(wait) = wait.filter(|_| !finished) {
        let running =
            split::list(store, name)?.into_iter().filter(|split| split.state == SplitState::Running);
        let running: Vec<_> = running.map(|split| split.name.id.to_string()).collect();
        if running.is_empty() {
            break;
        }
        if started.elapsed() >= wait {
            return Err(Error::conflict(format!(
                "{name} is canceling, and these splits are still running: {}",
                running.join(", ")
            ))
            .hint("cancel again later, or pass --force"));
        }
        std::thread::sleep(CANCEL_POLL);
    }
    name.apply(store, &Event::FinishCancel).map(drop)
}

/// Removes the diamonds that finished at least `older_than` ago, in one repo or in all, and returns them.
pub(crate) fn clean(store: &Store, repo: Option<&RepoName>, older_than: Duration) -> Result<Vec<DiamondRef>> {
    let census = Census::take(store, repo)?;
    let due =
        census.diamonds.iter().filter(|diamond| is_due(diamond, older_than)).map(|diamond| &diamond.name);
    let stragglers =
        census.stragglers().filter(|split| is_spent_straggler(split)).map(|split| &split.name.diamond);
    let names = Vec::from_iter(due.chain(stragglers).collect::<BTreeSet<_>>());
    let done = map_requests(&names, |name| clean_one(store, name, older_than))?;
    Ok(names.into_iter().zip(done).filter(|(_, done)| *done).map(|(name, _)| name.clone()).collect())
}

fn is_due(diamond: &Diamond, older_than: Duration) -> bool {
    diamond.finished.is_some_and(|finished| age(finished) >= older_than)
}

/// Of the splits that outlive their diamond, only those that a mount holds are kept.
fn is_spent_straggler(split: &Split) -> bool {
    split.discarded || !split.mounted
}

/// Discards the unsealed splits that have stored nothing for `silence`, in one repo or in all, and returns them.
pub(crate) fn discard_abandoned(
    store: &Store,
    repo: Option<&RepoName>,
    silence: Duration,
) -> Result<Vec<Split>> {
    let mut silent = Census::take(store, repo)?.splits;
    let pins = store.records_under::<PinRecord>(PINS_DIR, |_| true)?;
    let heard: HashSet<_> =
        pins.into_iter().filter(|pin| age(pin.renewed) < silence).filter_map(|pin| pin.owner).collect();
    silent.retain(|split| {
        split.is_unsealed() && age(split.start) >= silence && !heard.contains(&split.name.key())
    });
    let discarded = map_requests(&silent, |split| split::discard_if_unsealed(store, split))?;
    Ok(silent
        .into_iter()
        .zip(discarded)
        .filter_map(|(split, discarded)| discarded.then_some(split))
        .collect())
}

fn clean_one(store: &Store, name: &DiamondRef, older_than: Duration) -> Result<bool> {
    let slot = store.slot::<Diamond>(&name.key())?;
    let Some(diamond) = slot.get() else {
        return if slot.is_tombstone() {
            delete_splits(store, name, is_spent_straggler).map(|_| false)
        } else {
            Ok(false)
        };
    };
    if !is_due(diamond, older_than) {
        return Ok(false);
    }
    let missed_commit = |split: &Split| {
        split.mounted
            && !split.discarded
            && diamond.phase.origin().is_some_and(|origin: &Origin| !split.is_in(origin))
    };
    for kept in delete_splits(store, name, |split| !missed_commit(split))? {
        let flags = format!("{} --split {}", name.flags(), kept.name.id);
        tracing::warn!(
            "keeping {}, which missed its commit, until `facetfs diamond split discard {flags}`",
            kept.name
        );
    }
    failpoint("clean.splits-deleted")?;
    Ok(store.swap(&name.key(), &slot, None)?.is_some())
}

/// Really deletes, which is safe because a finished diamond's id is never used again. Returns the rest.
fn delete_splits(store: &Store, name: &DiamondRef, spent: impl Fn(&Split) -> bool) -> Result<Vec<Split>> {
    let (spent, kept): (Vec<_>, Vec<_>) = split::list_records(store, name)?.into_iter().partition(spent);
    map_requests(&spent, |split| store.objects().delete(&split.name.key())).map(|_| kept)
}
