//! Deletes bundles and repos. It is here because only diamonds know all that may still need a bundle.

use std::collections::HashSet;
use std::time::Duration;

use super::census::Census;
use super::finish::{cancel, clean};
use super::split::{self, Split};
use super::state::Phase;
use crate::base::parallel::map_requests;
use crate::base::units::age;
use crate::facets::repo::bundle::{self, Bundle, BundleId, Objections};
use crate::facets::repo::label::{self, Label};
use crate::facets::repo::{self, RepoName};
use crate::storage::settings::Contributor;
use crate::storage::store::Store;
use crate::{Error, Result};

/// The bundles that diamonds and splits need.
fn needed_by_diamonds(store: &Store, repo: &RepoName) -> Result<Objections> {
    let (census, mut objections) = (Census::take(store, Some(repo))?, Objections::new());
    // A mounted split that missed its commit stays readable, and much of it may be its base.
    let canceled = census.diamonds.iter().filter(|diamond| diamond.phase == Phase::Canceled);
    let canceled: HashSet<_> = canceled.map(|diamond| &diamond.name).collect();
    for Split { name, base, .. } in census.splits.iter().filter(|split| split.mounted && split.is_unsealed())
    {
        let Some(base) = base.as_ref().filter(|_| !canceled.contains(&name.diamond)) else { continue };
        let error =
            Error::conflict(format!("bundle {base} is the base of {name}, which a mount still holds"));
        let hint =
            format!("run `facetfs diamond split discard {} --split {}` first", name.diamond.flags(), name.id);
        objections.insert(base.clone(), error.hint(hint));
    }
    for diamond in census.live() {
        let result = if let Phase::Decided { decision, .. } = &diamond.phase {
            Some(&decision.bundle.id)
        } else {
            None
        };
        for (role, id) in [("base", diamond.base.as_ref()), ("result", result)] {
            let (Some(id), name, state) = (id, &diamond.name, diamond.phase.name()) else { continue };
            let error = Error::conflict(format!("bundle {id} is the {role} of {name}, which is {state}"));
            objections.insert(id.clone(), error.hint("commit or cancel that diamond first"));
        }
    }
    Ok(objections)
}

/// With `forced_by`, labels do not object, and are deleted instead.
fn objections_to(
    store: &Store,
    repo: &RepoName,
    ids: &[BundleId],
    forced_by: Option<&Contributor>,
) -> Result<Objections> {
    let (ids, mut objections) = (HashSet::<_>::from_iter(ids), needed_by_diamonds(store, repo)?);
    objections.retain(|id, _| ids.contains(id));
    let mut labels = label::list(store, repo)?;
    labels.retain(|label| label.bundle().is_some_and(|id| ids.contains(id) && !objections.contains_key(id)));
    if let Some(by) = forced_by {
        map_requests(&labels, |label| label::delete(store, repo, &label.name, by, label.bundle()))?;
        return Ok(objections);
    }
    for (id, name) in labels.iter().filter_map(|label| Some((label.bundle()?, &label.name))) {
        let error = Error::conflict(format!("bundle {id} has the label {name}"));
        objections
            .entry(id.clone())
            .or_insert(error.hint("move or delete the label, or pass --force to delete both"));
    }
    Ok(objections)
}

fn fail_on_any(objections: Objections) -> Result<()> {
    objections.into_values().next().map_or(Ok(()), Err)
}

/// With `forced_by`, a labelled bundle goes too, and its labels with it.
pub(crate) fn delete_bundle(store: &Store, bundle: &Bundle, forced_by: Option<&Contributor>) -> Result<()> {
    let object = |ids: &[BundleId]| objections_to(store, &bundle.repo, ids, forced_by);
    fail_on_any(bundle::delete_all(store, &bundle.repo, vec![bundle.id.clone()], object)?)
}

/// A bundle is pruned only if it is beyond the newest `keep` and also older than `older_than`.
pub(crate) struct Retention {
    pub(crate) keep: Option<usize>,
    pub(crate) older_than: Option<Duration>,
    pub(crate) dry_run: bool,
}

/// Returns what was deleted. Labelled bundles and the bases of live diamonds stay.
pub(crate) fn prune(store: &Store, repo: &RepoName, rule: &Retention) -> Result<Vec<BundleId>> {
    repo::get(store, repo)?;
    let (mut bundles, labels) = (bundle::list(store, repo)?, label::list(store, repo)?);
    bundles.truncate(bundles.len().saturating_sub(rule.keep.unwrap_or(0)));
    bundles.retain(|bundle| age(bundle.time) >= rule.older_than.unwrap_or_default());
    let labelled: HashSet<_> = labels.iter().filter_map(Label::bundle).collect();
    let mut ids: Vec<_> =
        bundles.into_iter().map(|bundle| bundle.id).filter(|id| !labelled.contains(id)).collect();
    let object = |ids: &[BundleId]| objections_to(store, repo, ids, None);
    let objections =
        if rule.dry_run { object(&ids)? } else { bundle::delete_all(store, repo, ids.clone(), object)? };
    ids.retain(|id| objections.get(id).inspect(|error| tracing::warn!("not pruned: {error}")).is_none());
    Ok(ids)
}

/// With `forced_by`, also a repo that has bundles or live diamonds.
pub(crate) fn delete_repo(store: &Store, name: &RepoName, forced_by: Option<&Contributor>) -> Result<()> {
    repo::delete(store, name, |doomed| {
        // After each listing, so that a delete that has stalled takes nothing from a new repo of that name.
        let check_same = || match repo::find(store, name)? {
            Some(now) if now.created != doomed.created => {
                Err(Error::conflict(format!("repo {name} was deleted and made again meanwhile")))
            }
            _ => Ok(()),
        };
        // Diamonds before bundles, because a commit turns one into the other.
        let census = Census::take(store, Some(name))?;
        let live: Vec<_> = census.live().collect();
        if forced_by.is_some() {
            check_same()?;
            map_requests(&live, |diamond| cancel(store, &diamond.name, None))?;
            let held = Vec::from_iter(
                Census::take(store, Some(name))?.splits.into_iter().filter(Split::is_unsealed),
            );
            check_same()?;
            map_requests(&held, |held| split::discard_if_unsealed(store, held))?;
        }
        let bundles: Vec<_> = bundle::list(store, name)?.into_iter().map(|bundle| bundle.id).collect();
        if forced_by.is_none() && bundles.len() + live.len() > 0 {
            let counts = format!("bundles: {}, live diamonds: {}", bundles.len(), live.len());
            return Err(Error::conflict(format!("repo {name} is not empty ({counts})"))
                .hint("pass --force to delete all that it holds"));
        }
        let object =
            |ids: &[BundleId]| check_same().and_then(|()| objections_to(store, name, ids, forced_by));
        fail_on_any(bundle::delete_all(store, name, bundles, object)?)?;
        clean(store, Some(name), Duration::ZERO)?;
        label::remove_all(store, name)
    })
}
