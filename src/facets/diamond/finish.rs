//! Cancels diamonds, and cleans finished ones away.

use std::time::{Duration, Instant};

use super::record::{Diamond, DiamondId, DiamondRef};
use super::split::{self, Split, SplitState};
use super::state::{DEFAULT_LOCK_TIMEOUT, Event};
use crate::base::failpoint::failpoint;
use crate::base::parallel::map_requests;
use crate::base::units::age;
use crate::facets::repo::RepoName;
use crate::facets::repo::bundle::Origin;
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
    let all =
        || Ok(store.objects().children("diamonds")?.iter().filter_map(|name| name.parse().ok()).collect());
    let mut cleaned = Vec::new();
    for repo in repo.map_or_else(all, |repo| Ok::<Vec<_>, Error>(vec![repo.clone()]))? {
        let ids = store
            .objects()
            .children(&format!("diamonds/{repo}"))?
            .into_iter()
            .filter_map(|id| DiamondId::try_from(id).ok());
        let names: Vec<_> = ids.map(|id| DiamondRef { repo: repo.clone(), id }).collect();
        let done = map_requests(&names, |name| clean_one(store, name, older_than))?;
        cleaned.extend(names.into_iter().zip(done).filter_map(|(name, done)| done.then_some(name)));
    }
    Ok(cleaned)
}

fn clean_one(store: &Store, name: &DiamondRef, older_than: Duration) -> Result<bool> {
    let slot = store.slot::<Diamond>(&name.key())?;
    let Some(diamond) = slot.get() else {
        // Only stragglers, and splits that were kept last time, can be left.
        let spent = |split: &Split| split.discarded || !split.mounted;
        return if slot.is_tombstone() {
            delete_splits(store, name, spent).map(|_| false)
        } else {
            Ok(false)
        };
    };
    if diamond.finished.is_none_or(|finished| age(finished) < older_than) {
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
