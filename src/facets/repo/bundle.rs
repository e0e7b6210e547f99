//! Bundles: immutable snapshots of a tree.

use serde::{Deserialize, Serialize};

use super::label::{self, LabelName};
use super::{RepoName, latest, missing_from};
use crate::base::failpoint::failpoint;
use crate::base::id::{Token, new_ksuid};
use crate::base::name::name_type;
use crate::base::units::{Time, now};
use crate::storage::cas::Writer;
use crate::storage::config::Contributor;
use crate::storage::facet::{Root, live_records};
use crate::storage::host::Host;
use crate::storage::store::{Change, Store};
use crate::storage::transfer::{Source, UploadOptions};
use crate::storage::tree::Snapshot;
use crate::{Error, Result};

name_type!(pub(crate) BundleId, "bundle id");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bundle {
    pub(crate) id: BundleId,
    pub(crate) repo: RepoName,
    pub(crate) message: String,
    pub(crate) time: Time,
    pub(crate) parents: Vec<BundleId>,
    pub(crate) contributors: Vec<Contributor>,
    pub(crate) origin: Option<Origin>,
    pub(crate) snapshot: Snapshot,
    /// Set while a delete looks for what still needs the bundle. It is the only field that changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) deleting: Option<Token>,
}

/// The diamond that a bundle was committed from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) diamond: String,
    /// Each split that was taken, with the attempt that finished it.
    pub(crate) splits: std::collections::BTreeMap<String, Token>,
}

impl Bundle {
    pub(crate) fn new(
        repo: &RepoName,
        message: &str,
        contributors: Vec<Contributor>,
        snapshot: Snapshot,
    ) -> Self {
        let (id, repo, message) = (BundleId(new_ksuid()), repo.clone(), message.to_owned());
        Self {
            id,
            repo,
            message,
            time: now(),
            parents: Vec::new(),
            contributors,
            origin: None,
            snapshot,
            deleting: None,
        }
    }

    pub(crate) fn key(&self) -> String {
        key(&self.repo, &self.id)
    }
}

fn key(repo: &RepoName, id: &BundleId) -> String {
    format!("bundles/{repo}/{id}/bundle.yaml")
}

pub(crate) struct NewBundle<'a> {
    pub(crate) repo: &'a RepoName,
    pub(crate) message: &'a str,
    pub(crate) label: Option<&'a LabelName>,
    pub(crate) parents: &'a [String],
}

pub(crate) fn upload(
    host: &Host,
    new: &NewBundle<'_>,
    source: &Source,
    options: UploadOptions,
) -> Result<Bundle> {
    let store = &host.store;
    super::get(store, new.repo)?;
    let parents =
        new.parents.iter().map(|name| Ok(resolve(store, new.repo, name)?.id)).collect::<Result<_>>()?;
    let (writer, by) = (Writer::new(&host.cas)?, host.config.contributor());
    let tree = source.upload(&writer, &UploadOptions { skip_reserved: true, ..options })?.tree;
    let bundle = Bundle {
        parents,
        ..Bundle::new(new.repo, new.message, vec![by.clone()], Snapshot::of(&writer, tree)?)
    };
    writer.publish(&bundle.key(), |_| Ok(Change::Put(bundle.clone())))?;
    let announce = || {
        latest::advance(store, &bundle, None)?;
        new.label.map(|name| label::set(store, new.repo, name, &bundle.id, &by, None)).transpose()
    };
    announce().map_err(|error| {
        error.context(format_args!("bundle {} is stored, but its names are not set", bundle.id))
    })?;
    Ok(bundle)
}

pub(crate) fn find(store: &Store, repo: &RepoName, id: &BundleId) -> Result<Option<Bundle>> {
    store.read(&key(repo, id))
}

/// Oldest first.
pub(crate) fn list(store: &Store, repo: &RepoName) -> Result<Vec<Bundle>> {
    let mut bundles: Vec<Bundle> = store.read_each(&format!("bundles/{repo}"), "bundle.yaml")?;
    bundles.sort_by(|a, b| (a.time, &a.id).cmp(&(b.time, &b.id)));
    Ok(bundles)
}

/// The bundle that `name` stands for: `latest`, an id, a label or a unique prefix of an id, in that order.
pub(crate) fn resolve(store: &Store, repo: &RepoName, name: &str) -> Result<Bundle> {
    let found =
        if name == latest::LATEST { latest::find(store, repo)? } else { find_named(store, repo, name)? };
    found.ok_or_else(|| {
        let what =
            if name == latest::LATEST { "bundle yet".to_owned() } else { format!("bundle or label {name}") };
        let error = Error::not_found(format!("repo {repo} has no {what}"));
        missing_from(store, repo, error.hint(format!("see `facetfs bundle list --repo {repo}`")))
    })
}

fn find_named(store: &Store, repo: &RepoName, name: &str) -> Result<Option<Bundle>> {
    if let Some(bundle) = find(store, repo, &name.parse()?)? {
        return Ok(Some(bundle));
    }
    if let Some(id) = label::find(store, repo, &name.parse()?)? {
        return find(store, repo, &id);
    }
    let ids =
        store.objects().children(&format!("bundles/{repo}"))?.into_iter().filter(|id| id.starts_with(name));
    let keys: Vec<_> = ids.map(|id| key(repo, &BundleId(id))).collect();
    let mut matches: Vec<Bundle> = store.read_all(&keys)?;
    if let [first, second, ..] = &matches[..] {
        let (count, first, second) = (matches.len(), &first.id, &second.id);
        return Err(Error::bad_input(format!(
            "{count} bundles begin with {name}, such as {first} and {second}"
        ))
        .hint("give more of the id"));
    }
    Ok(matches.pop())
}

/// Tells whether a bundle exists, and defeats a delete that has not finished. Call it after
/// writing the record that refers to the bundle.
pub(crate) fn hold(store: &Store, repo: &RepoName, id: &BundleId) -> Result<bool> {
    let slot = store.update::<Bundle>(&key(repo, id), |slot| {
        Ok(match slot.get() {
            Some(bundle) if bundle.deleting.is_some() => {
                Change::Put(Bundle { deleting: None, ..bundle.clone() })
            }
            _ => Change::Keep,
        })
    })?;
    Ok(slot.get().is_some())
}

/// Deletes a bundle if `check_unused` passes. Whatever comes to refer to the bundle after that check
/// calls [`hold`], which makes the check run again.
pub(crate) fn delete(store: &Store, bundle: &Bundle, check_unused: impl Fn() -> Result<()>) -> Result<()> {
    loop {
        let mark = |slot: &crate::storage::store::Slot<Bundle>| {
            Ok(slot.get().map_or(Change::Keep, |bundle| {
                Change::Put(Bundle { deleting: Some(Token::random()), ..bundle.clone() })
            }))
        };
        let marked = store.update(&bundle.key(), mark)?;
        if marked.get().is_none() {
            return Ok(());
        }
        failpoint("bundle-delete.marked")?;
        check_unused().inspect_err(|_| drop(hold(store, &bundle.repo, &bundle.id)))?;
        failpoint("bundle-delete.checked")?;
        if store.swap(&bundle.key(), &marked, None)?.is_some() {
            return Ok(());
        }
    }
}

pub(crate) fn roots(store: &Store) -> Result<Vec<Root>> {
    let root = |(_, bundle): (String, Bundle)| {
        let account = format!("repos/{}", bundle.repo);
        Root { name: format!("{account}/bundles/{}", bundle.id), account, snapshot: bundle.snapshot }
    };
    Ok(live_records(store, "bundles", |key| key.ends_with("/bundle.yaml"))?.into_iter().map(root).collect())
}
