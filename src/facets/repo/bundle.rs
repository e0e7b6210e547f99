//! Bundles: immutable snapshots of a tree.

use serde::{Deserialize, Serialize};

use super::record::RepoName;
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::id::{Token, new_ksuid};
use crate::base::name::name_type;
use crate::base::units::{Time, now};
use crate::storage::settings::Contributor;
use crate::storage::store::{Change, Store};
use crate::storage::tree::Snapshot;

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

pub(super) fn key(repo: &RepoName, id: &BundleId) -> String {
    format!("bundles/{repo}/{id}/bundle.yaml")
}

/// `None` also for one that was deleted.
pub(crate) fn find(store: &Store, repo: &RepoName, id: &BundleId) -> Result<Option<Bundle>> {
    store.read(&key(repo, id))
}

/// Oldest first.
pub(crate) fn list(store: &Store, repo: &RepoName) -> Result<Vec<Bundle>> {
    let mut bundles: Vec<Bundle> = store.read_each(&format!("bundles/{repo}"), "bundle.yaml")?;
    bundles.sort_by(|a, b| (a.time, &a.id).cmp(&(b.time, &b.id)));
    Ok(bundles)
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
