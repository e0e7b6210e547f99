//! Labels: movable names for bundles, each with its history.

use serde::{Deserialize, Serialize};

use super::bundle::{self, BundleId};
use super::latest::LATEST;
use super::record::{self, RepoName, missing_from};
use crate::base::failpoint::failpoint;
use crate::base::name::{check_name, name_type};
use crate::base::parallel::map_requests;
use crate::base::units::{Time, now};
use crate::storage::settings::Contributor;
use crate::storage::store::{Change, Slot, Store};
use crate::{Error, Result};

/// Older moves are forgotten, so that the record stays quick to read.
const MAX_HISTORY: usize = 1000;

fn check_label(what: &str, text: &str) -> Result<()> {
    if text == LATEST {
        return Err(Error::bad_input(
            "\"latest\" is reserved for the last published bundle: choose another label",
        ));
    }
    check_name(what, text)
}

name_type!(pub(crate) LabelName, "label", check_label);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Label {
    pub(crate) name: LabelName,
    /// Newest first. The first move is the label's present state.
    pub(crate) history: Vec<Move>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Move {
    /// `None` where the label was deleted.
    pub(crate) bundle: Option<BundleId>,
    pub(crate) time: Time,
    pub(crate) contributor: Contributor,
}

impl Label {
    pub(crate) fn bundle(&self) -> Option<&BundleId> {
        self.history.first()?.bundle.as_ref()
    }
}

pub(crate) fn dir(repo: &RepoName) -> String {
    format!("labels/{repo}")
}

fn key(repo: &RepoName, name: &LabelName) -> String {
    format!("{}/{name}.yaml", dir(repo))
}

fn missing(store: &Store, repo: &RepoName, name: &LabelName) -> Error {
    let error = Error::not_found(format!("repo {repo} has no label {name}"));
    missing_from(store, repo, error.hint(format!("see `facetfs label list --repo {repo}`")))
}

/// How often the label's record has been written, for [`set`].
pub(crate) fn generation(store: &Store, repo: &RepoName, name: &LabelName) -> Result<u64> {
    Ok(store.slot::<Label>(&key(repo, name))?.generation())
}

/// The bundle that the label names now.
pub(crate) fn find(store: &Store, repo: &RepoName, name: &LabelName) -> Result<Option<BundleId>> {
    Ok(store.read::<Label>(&key(repo, name))?.and_then(|label| label.bundle().cloned()))
}

/// The move that put the label where it is.
pub(crate) fn get(store: &Store, repo: &RepoName, name: &LabelName) -> Result<Move> {
    history(store, repo, name)?
        .into_iter()
        .next()
        .filter(|last| last.bundle.is_some())
        .ok_or_else(|| missing(store, repo, name))
}

/// Also of a label that was deleted.
pub(crate) fn history(store: &Store, repo: &RepoName, name: &LabelName) -> Result<Vec<Move>> {
    store
        .read::<Label>(&key(repo, name))?
        .map(|label| label.history)
        .ok_or_else(|| missing(store, repo, name))
}

/// The labels that name a bundle now.
pub(crate) fn list(store: &Store, repo: &RepoName) -> Result<Vec<Label>> {
    let labels = store.records_under::<Label>(&dir(repo), |_| true)?;
    Ok(labels.into_iter().filter(|label| label.bundle().is_some()).collect())
}

fn moved(slot: &Slot<Label>, name: &LabelName, step: &Move) -> Change<Label> {
    let earlier = slot.get().into_iter().flat_map(|label| &label.history);
    Change::Put(Label {
        name: name.clone(),
        history: [step].into_iter().chain(earlier).take(MAX_HISTORY).cloned().collect(),
    })
}

/// Points a label at a bundle, unless it has moved since generation `seen`. Tells whether it points there.
pub(crate) fn set(
    store: &Store,
    repo: &RepoName,
    name: &LabelName,
    bundle: &BundleId,
    by: &Contributor,
    seen: Option<u64>,
) -> Result<bool> {
    let step = Move { bundle: Some(bundle.clone()), time: now(), contributor: by.clone() };
    let slot = store.update::<Label>(&key(repo, name), |slot| {
        let stays = slot.get().and_then(Label::bundle) == Some(bundle)
            || seen.is_some_and(|seen| seen != slot.generation());
        Ok(if stays { Change::Keep } else { moved(slot, name, &step) })
    })?;
    if slot.get().and_then(Label::bundle) != Some(bundle) {
        return Ok(false);
    }
    failpoint("label.written")?;
    // The label first and the bundle second: `bundle delete` looks at them the other way round.
    if bundle::hold(store, repo, bundle)? {
        return Ok(true);
    }
    let outcome = take_back(store, repo, name, &step)?;
    Err(Error::not_found(format!("bundle {bundle} was deleted meanwhile, so label {name} {outcome}")))
}

/// Takes a move out of a label's history, and says what that leaves of the label.
fn take_back(store: &Store, repo: &RepoName, name: &LabelName, step: &Move) -> Result<String> {
    let slot = store.update::<Label>(&key(repo, name), |slot| {
        let Some(mut label) = slot.get().filter(|label| label.history.contains(step)).cloned() else {
            return Ok(Change::Keep);
        };
        label.history.retain(|other| other != step);
        Ok(if label.history.is_empty() { Change::Remove } else { Change::Put(label) })
    })?;
    let Some(earlier) = slot.get().and_then(Label::bundle) else { return Ok("is not set".into()) };
    // Falling back is a move like any other: nothing kept that bundle while the label was away.
    if bundle::hold(store, repo, earlier)? {
        return Ok(format!("stays at {earlier}"));
    }
    delete(store, repo, name, &step.contributor, Some(earlier))?;
    Ok(format!("is deleted, as is its earlier bundle {earlier}"))
}

/// Deletes a label, or with `only_from`, only while it still names that bundle.
pub(crate) fn delete(
    store: &Store,
    repo: &RepoName,
    name: &LabelName,
    by: &Contributor,
    only_from: Option<&BundleId>,
) -> Result<()> {
    let step = Move { bundle: None, time: now(), contributor: by.clone() };
    let deleted = store.update::<Label>(&key(repo, name), |slot| match slot.get().and_then(Label::bundle) {
        None if only_from.is_none() => Err(missing(store, repo, name)),
        now if only_from.is_some() && now != only_from => Ok(Change::Keep),
        _ => Ok(moved(slot, name, &step)),
    });
    deleted.map(drop)
}

/// Forgets the labels of a repo that is being deleted, history included. One that names a bundle stays: it
/// is from an upload that has defeated the delete.
pub(crate) fn remove_all(store: &Store, repo: &RepoName) -> Result<()> {
    let remove = |label: &Label| {
        store.update::<Label>(&key(repo, &label.name), |slot| {
            let Some(label) = slot.get() else { return Ok(Change::Keep) };
            let named = label.bundle().map_or(Ok(None), |id| bundle::find(store, repo, id))?;
            Ok(if named.is_some() { Change::Keep } else { Change::Remove })
        })
    };
    map_requests(&store.records_under(&dir(repo), |_| true)?, remove).map(drop)
}

/// The key of each label, in any repo, that names a bundle which is gone.
pub(crate) fn dangling(store: &Store) -> Result<Vec<(String, BundleId)>> {
    let mut dangling = Vec::new();
    for repo in record::list(store)?.into_iter().map(|repo| repo.name) {
        for label in list(store, &repo)? {
            let Some(id) = label.bundle() else { continue };
            // It may have been moved, and its bundle deleted, since it was read.
            if bundle::find(store, &repo, id)?.is_none()
                && find(store, &repo, &label.name)?.as_ref() == Some(id)
            {
                dangling.push((key(&repo, &label.name), id.clone()));
            }
        }
    }
    Ok(dangling)
}
