//! All the diamonds and splits of a repo, or of the store, from one listing.

use std::collections::HashSet;

use super::record::{Diamond, DiamondRef};
use super::split::Split;
use crate::Result;
use crate::facets::repo::RepoName;
use crate::storage::store::Store;

#[derive(Default)]
pub(crate) struct Census {
    /// Oldest first.
    pub(crate) diamonds: Vec<Diamond>,
    /// Also the discarded ones, and those that have outlived their diamond.
    pub(crate) splits: Vec<Split>,
}

impl Census {
    pub(crate) fn take(store: &Store, repo: Option<&RepoName>) -> Result<Self> {
        let mut census = Self::default();
        for found in store.scan(&repo.map_or("diamonds".into(), |repo| format!("diamonds/{repo}")))? {
            if found.key.ends_with("/split.yaml") {
                census.splits.extend(found.record()?);
            } else if found.key.ends_with("/diamond.yaml") {
                census.diamonds.extend(found.record()?);
            }
        }
        census.diamonds.sort_by_key(|diamond| diamond.created);
        Ok(census)
    }

    pub(super) fn live(&self) -> impl Iterator<Item = &Diamond> {
        self.diamonds.iter().filter(|diamond| !diamond.phase.is_finished())
    }

    /// The splits whose diamond has no record any more.
    pub(super) fn stragglers(&self) -> impl Iterator<Item = &Split> {
        let recorded: HashSet<&DiamondRef> = self.diamonds.iter().map(|diamond| &diamond.name).collect();
        self.splits.iter().filter(move |split| !recorded.contains(&split.name.diamond))
    }
}
