//! Bundles: immutable snapshots of a tree.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::meta::BundleMeta;
use super::record::RepoName;
use crate::base::failpoint::failpoint;
use crate::base::id::{Token, new_ksuid};
use crate::base::name::name_type;
use crate::base::parallel::map_requests;
use crate::base::units::{Time, now};
use crate::storage::settings::Contributor;
use crate::storage::store::{Change, Slot, Store};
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
    #[serde(default, skip_serializing_if = "BundleMeta::is_empty")]
    pub(crate) meta: BundleMeta,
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
            meta: BundleMeta::default(),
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

pub(super) fn is_key(key: &str) -> bool {
    key.ends_with("/bundle.yaml")
}

/// `None` also for one that was deleted.
pub(crate) fn find(store: &Store, repo: &RepoName, id: &BundleId) -> Result<Option<Bundle>> {
    store.read(&key(repo, id))
}

/// Oldest first.
pub(crate) fn list(store: &Store, repo: &RepoName) -> Result<Vec<Bundle>> {
    let mut bundles: Vec<Bundle> = store.records_under(&format!("bundles/{repo}"), is_key)?;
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

/// Why each of some bundles must stay.
pub(crate) type Objections = HashMap<BundleId, Error>;

/// Deletes those of a repo's bundles to which `object` has no objection, and returns its objections. Whatever
/// comes to refer to a bundle after that check calls [`hold`], which makes the check run again.
pub(crate) fn delete_all(
    store: &Store,
    repo: &RepoName,
    mut ids: Vec<BundleId>,
    object: impl Fn(&[BundleId]) -> Result<Objections>,
) -> Result<Objections> {
    let mark = |id: &BundleId| {
        store.update::<Bundle>(&key(repo, id), |slot| {
            let marked = |bundle: &Bundle| Bundle { deleting: Some(Token::random()), ..bundle.clone() };
            Ok(slot.get().map(marked).map_or(Change::Keep, Change::Put))
        })
    };
    let mut objections = Objections::new();
    while !ids.is_empty() {
        let slots = map_requests(&ids, mark)?;
        let marked: Vec<_> = ids.into_iter().zip(slots).filter(|(_, slot)| slot.get().is_some()).collect();
        ids = marked.iter().map(|(id, _)| id.clone()).collect();
        failpoint("bundle-delete.marked")?;
        // A mark that stays behind does no harm.
        objections.extend(object(&ids)?);
        failpoint("bundle-delete.checked")?;
        let finish = |(id, slot): &(BundleId, Slot<Bundle>)| {
            if objections.contains_key(id) {
                return hold(store, repo, id).map(|_| None);
            }
            Ok(store.swap(&key(repo, id), slot, None)?.is_none().then(|| id.clone()))
        };
        ids = map_requests(&marked, finish)?.into_iter().flatten().collect();
    }
    Ok(objections)
}
