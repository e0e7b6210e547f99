//! A package's last good artifact, which is what a job gets of a dependency that its group does not build.
//!
//! The database decides which result that is, in the transaction that accepts it. `newest-TARGET` in the
//! store follows afterwards, and anyone may catch it up.

use std::collections::BTreeMap;

use super::db::Database;
use super::name::{PackageName, Project, Target};
use super::results::{find_success, name_of, newest_of};
use crate::Result;
use crate::base::parallel::map_requests;
use crate::facets::artifact::{self, Artifact};
use crate::storage::store::Store;

pub(super) enum Found {
    Good(Artifact),
    /// Made by the first release or through another database, so nothing here vouches for it.
    Unproven(Artifact),
    /// It has expired or was deleted, or no build has succeeded. The seed is older, and only starts a cycle.
    Gone {
        seed: Option<Artifact>,
    },
    /// The store has never had an artifact of the package.
    Unknown,
}

/// Looks each package up once, so that a group is planned and stored with the same answer.
pub(super) struct LastGood<'a> {
    store: &'a Store,
    database: &'a Database,
    project: Project,
    target: Target,
    found: BTreeMap<PackageName, Found>,
}

impl<'a> LastGood<'a> {
    pub(super) fn new(store: &'a Store, database: &'a Database, project: Project, target: Target) -> Self {
        Self { store, database, project, target, found: BTreeMap::new() }
    }

    pub(super) fn of(&mut self, package: &PackageName) -> Result<&Found> {
        if !self.found.contains_key(package) {
            let found = self.look_up(package)?;
            self.found.insert(package.clone(), found);
        }
        Ok(&self.found[package])
    }

    fn look_up(&self, package: &str) -> Result<Found> {
        let newest = newest_of(&self.project, package, &self.target)?;
        let seed = artifact::last_good(self.store, &newest.project, &newest.element)?;
        let recorded = self.database.last_good(&self.project, &self.target, package)?;
        let built = match &recorded {
            Some(recorded) => find_success(self.store, &name_of(&self.project, package, &recorded.key)?)?,
            None => artifact::find(self.store, &newest)?.filter(Artifact::succeeded),
        };
        let submitted = recorded.as_ref().and_then(|recorded| recorded.submitted);
        let since = submitted.or(built.as_ref().map(Artifact::created));
        Ok(match (built, seed) {
            (_, Some(seed)) if since.is_none_or(|since| seed.created() > since) => Found::Good(seed),
            (Some(built), _) if submitted.is_some() => Found::Good(built),
            (Some(built), _) => Found::Unproven(built),
            (None, None) if recorded.is_none() && !newest.project.has(self.store, &newest.element)? => {
                Found::Unknown
            }
            (None, seed) => Found::Gone { seed },
        })
    }
}

/// Moves each `newest-TARGET` that lags behind the database.
pub(crate) fn announce(store: &Store, database: &Database) -> Result<()> {
    let builds = database.unannounced()?;
    if builds.is_empty() {
        return Ok(());
    }
    map_requests(&builds, |build| {
        let newest = newest_of(&build.project, &build.package, &build.target)?;
        artifact::choose(store, &newest, &build.key.parse()?, build.submitted)
    })?;
    database.mark_announced(&builds)
}
