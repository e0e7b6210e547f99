//! A repo's own record.

use serde::{Deserialize, Serialize};

use crate::base::name::name_type;
use crate::base::units::{Time, now};
use crate::storage::store::{Change, Store};
use crate::{Error, Result};

name_type!(pub(crate) RepoName, "repo name");

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Repo {
    pub(crate) name: RepoName,
    pub(crate) created: Time,
    pub(crate) description: Option<String>,
}

fn key(name: &RepoName) -> String {
    format!("repos/{name}/repo.yaml")
}

/// It is a conflict if the repo exists.
pub(crate) fn create(store: &Store, name: &RepoName, description: Option<String>) -> Result<()> {
    let repo = Repo { name: name.clone(), created: now(), description };
    let created = store.update(&key(name), |slot| match slot.get() {
        Some(_) => {
            Err(Error::conflict(format!("repo {name} already exists")).hint("use it, or choose another name"))
        }
        None => Ok(Change::Put(repo.clone())),
    });
    created.map(drop)
}

pub(crate) fn find(store: &Store, name: &RepoName) -> Result<Option<Repo>> {
    store.read(&key(name))
}

/// Like [`find`], where absence is an error.
pub(crate) fn get(store: &Store, name: &RepoName) -> Result<Repo> {
    find(store, name)?.ok_or_else(|| {
        Error::not_found(format!("there is no repo {name} in store {}", store.url()))
            .hint(format!("see `facetfs repo list`, or make it with `facetfs repo create --repo {name}`"))
    })
}

/// The error for something missing from a repo: that the repo itself is missing, if it is.
pub(crate) fn missing_from(store: &Store, name: &RepoName, error: Error) -> Error {
    get(store, name).err().unwrap_or(error)
}

pub(crate) fn list(store: &Store) -> Result<Vec<Repo>> {
    store.read_each("repos", "repo.yaml")
}

/// Removes the repo's own record. What it holds is the caller's to delete first.
pub(crate) fn remove(store: &Store, name: &RepoName) -> Result<()> {
    store
        .update::<Repo>(&key(name), |slot| {
            Ok(if slot.get().is_some() { Change::Remove } else { Change::Keep })
        })
        .map(drop)
}
