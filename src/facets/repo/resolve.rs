//! Finds the bundle that a user means.

use super::bundle::{Bundle, find, is_key};
use super::record::{RepoName, missing_from};
use super::{label, latest};
use crate::storage::store::Store;
use crate::{Error, Result};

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
    let has_prefix = |key: &str| is_key(key) && key.split('/').nth(2).is_some_and(|id| id.starts_with(name));
    let mut matches: Vec<Bundle> = store.records_under(&format!("bundles/{repo}"), has_prefix)?;
    if let [first, second, ..] = &matches[..] {
        let (count, first, second) = (matches.len(), &first.id, &second.id);
        return Err(Error::bad_input(format!(
            "{count} bundles begin with {name}, such as {first} and {second}"
        ))
        .hint("give more of the id"));
    }
    Ok(matches.pop())
}
