//! Deletes bundles and repos. It is here because only diamonds know all that may still need a bundle.

use std::collections::HashSet;
use std::time::Duration;

use super::record::{self, Diamond, DiamondRef};
use super::split::{self, Split};
use super::state::Phase;
use crate::base::units::age;
use crate::facets::repo::bundle::{self, Bundle, BundleId};
use crate::facets::repo::label::{self, LabelName};
use crate::facets::repo::{self, RepoName};
use crate::storage::settings::Contributor;
use crate::storage::store::Store;
use crate::{Error, ErrorKind, Result};

fn labels_of(store: &Store, bundle: &Bundle) -> Result<Vec<LabelName>> {
    let labels = label::list(store, &bundle.repo)?.into_iter();
    Ok(labels.filter(|label| label.bundle() == Some(&bundle.id)).map(|label| label.name).collect())
}

fn check_no_diamond_needs(store: &Store, bundle: &Bundle) -> Result<()> {
    let diamonds = record::list(store, &bundle.repo)?;
    for diamond in diamonds.iter().filter(|diamond| !diamond.phase.is_finished()) {
        let is_result =
            matches!(&diamond.phase, Phase::Decided { decision, .. } if decision.bundle.id == bundle.id);
        if is_result || diamond.base.as_ref() == Some(&bundle.id) {
            let role = if is_result { "result" } else { "base" };
            return Err(Error::conflict(format!(
                "bundle {} is the {role} of {}, which is {}",
                bundle.id,
                diamond.name,
                diamond.phase.name()
            ))
            .hint("commit or cancel that diamond first"));
        }
    }
    check_no_split_needs(store, bundle, &diamonds)
}

/// A mounted split that missed its commit stays readable, and much of it may be its base.
fn check_no_split_needs(store: &Store, bundle: &Bundle, diamonds: &[Diamond]) -> Result<()> {
    let unrelated = diamonds
        .iter()
        .filter(|diamond| diamond.base.as_ref() != Some(&bundle.id) || diamond.phase == Phase::Canceled);
    let unrelated: HashSet<&str> = unrelated.map(|diamond| &*diamond.name.id).collect();
    let may_need = |key: &String| {
        key.ends_with("/split.yaml") && key.split('/').nth(2).is_some_and(|id| !unrelated.contains(id))
    };
    let mut keys = store.record_keys(&format!("diamonds/{}", bundle.repo))?;
    keys.retain(may_need);
    let needs = |split: &Split| {
        split.mounted
            && !split.discarded
            && split.contents.is_none()
            && split.base.as_ref() == Some(&bundle.id)
    };
    store.read_all(&keys)?.into_iter().find(needs).map_or(Ok(()), |Split { name, .. }| {
        Err(Error::conflict(format!("bundle {} is the base of {name}, which a mount still holds", bundle.id))
            .hint(format!(
                "run `facetfs diamond split discard {} --split {}` first",
                name.diamond.flags(),
                name.id
            )))
    })
}

/// With `forced_by`, a labelled bundle goes too, and its labels with it.
pub(crate) fn delete_bundle(store: &Store, bundle: &Bundle, forced_by: Option<&Contributor>) -> Result<()> {
    bundle::delete(store, bundle, || {
        check_no_diamond_needs(store, bundle)?;
        labels_of(store, bundle)?.iter().try_for_each(|name| match forced_by {
            Some(by) => label::delete(store, &bundle.repo, name, by, Some(&bundle.id)),
            None => Err(Error::conflict(format!("bundle {} has the label {name}", bundle.id))
                .hint("move or delete the label, or pass --force to delete both")),
        })
    })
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
    bundles.retain(|bundle| labels.iter().all(|label| label.bundle() != Some(&bundle.id)));
    let mut pruned = Vec::new();
    for bundle in bundles {
        match if rule.dry_run {
            check_no_diamond_needs(store, &bundle)
        } else {
            delete_bundle(store, &bundle, None)
        } {
            Ok(()) => pruned.push(bundle.id),
            Err(error) if error.kind() == ErrorKind::Conflict => tracing::warn!("not pruned: {error}"),
            Err(error) => return Err(error),
        }
    }
    Ok(pruned)
}

/// With `forced_by`, also a repo that has bundles or live diamonds.
pub(crate) fn delete_repo(store: &Store, name: &RepoName, forced_by: Option<&Contributor>) -> Result<()> {
    repo::get(store, name)?;
    let live: Vec<_> =
        record::list(store, name)?.into_iter().filter(|diamond| !diamond.phase.is_finished()).collect();
    let bundle_count = bundle::list(store, name)?.len();
    if forced_by.is_none() && bundle_count + live.len() > 0 {
        return Err(Error::conflict(format!(
            "repo {name} is not empty (bundles: {bundle_count}, live diamonds: {})",
            live.len()
        ))
        .hint("pass --force to delete all that it holds"));
    }
    if forced_by.is_some() {
        live.iter().try_for_each(|diamond| super::cancel(store, &diamond.name, None))?;
        for diamond in store.objects().children(&format!("diamonds/{name}"))? {
            let held = split::list(store, &DiamondRef { repo: name.clone(), id: diamond.parse()? })?;
            held.iter()
                .filter(|split| split.contents.is_none())
                .try_for_each(|held| split::discard(store, &held.name))?;
        }
        bundle::list(store, name)?.iter().try_for_each(|bundle| delete_bundle(store, bundle, forced_by))?;
    }
    super::clean(store, Some(name), Duration::ZERO)?;
    label::remove_all(store, name)?;
    repo::remove(store, name)
}
