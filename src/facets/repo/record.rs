//! A repo's own record.

use serde::{Deserialize, Serialize};

use crate::base::failpoint::failpoint;
use crate::base::id::Token;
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
    /// Set while a delete empties the repo.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deleting: Option<Token>,
}

fn key(name: &RepoName) -> String {
    format!("repos/{name}/repo.yaml")
}

/// It is a conflict if the repo exists.
pub(crate) fn create(store: &Store, name: &RepoName, description: Option<String>) -> Result<()> {
    let repo = Repo { name: name.clone(), created: now(), description, deleting: None };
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
    let mut repos: Vec<Repo> = store.records_under("repos", |key| key.ends_with("/repo.yaml"))?;
    repos.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(repos)
}

/// Tells whether a repo exists, and defeats a delete that has not finished. Call it after writing a bundle
/// or a diamond into the repo.
pub(crate) fn hold(store: &Store, name: &RepoName) -> Result<bool> {
    let slot = store.update::<Repo>(&key(name), |slot| {
        Ok(match slot.get() {
            Some(repo) if repo.deleting.is_some() => Change::Put(Repo { deleting: None, ..repo.clone() }),
            _ => Change::Keep,
        })
    })?;
    Ok(slot.get().is_some())
}

/// Deletes a repo once `empty` has passed. Whatever is written into the repo after that calls [`hold`],
/// which makes it run again.
pub(crate) fn delete(store: &Store, name: &RepoName, empty: impl Fn(&Repo) -> Result<()>) -> Result<()> {
    let created = get(store, name)?.created;
    loop {
        // Another delete may have finished, and a new repo may have the name.
        let marked = store.update::<Repo>(&key(name), |slot| {
            let marked = |repo: &Repo| Repo { deleting: Some(Token::random()), ..repo.clone() };
            Ok(slot
                .get()
                .filter(|repo| repo.created == created)
                .map(marked)
                .map_or(Change::Keep, Change::Put))
        })?;
        let Some(repo) = marked.get().filter(|repo| repo.created == created) else { return Ok(()) };
        if let Err(error) = empty(repo) {
            if find(store, name)?.is_none_or(|repo| repo.created != created) {
                return Ok(());
            }
            return hold(store, name).and(Err(error));
        }
        failpoint("repo-delete.emptied")?;
        if store.swap(&key(name), &marked, None)?.is_some() {
            return Ok(());
        }
    }
}
