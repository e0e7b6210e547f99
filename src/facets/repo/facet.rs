//! What repos keep in the store.

use super::bundle::{self, Bundle};
use super::label;
use crate::Result;
use crate::storage::facet::{Facet, Problem, Root, live_records};
use crate::storage::store::Store;

pub(crate) struct Repos;

impl Facet for Repos {
    fn directories(&self) -> &'static [&'static str] {
        &["bundles", "repos", "labels"]
    }

    fn roots(&self, store: &Store) -> Result<Vec<Root>> {
        let root = |(_, bundle): (String, Bundle)| {
            let account = format!("repos/{}", bundle.repo);
            Root { name: format!("{account}/bundles/{}", bundle.id), account, snapshot: bundle.snapshot }
        };
        Ok(live_records(store, "bundles", bundle::is_key)?.into_iter().map(root).collect())
    }

    fn problems(&self, store: &Store) -> Result<Vec<Problem>> {
        let problem = |(id, bundle)| Problem {
            id,
            path: None,
            cause: format!("it names bundle {bundle}, which is gone"),
        };
        Ok(label::dangling(store)?.into_iter().map(problem).collect())
    }
}
