//! What jobs keep in the store.

use super::kept::{JOBS_DIR, Kept};
use crate::Result;
use crate::storage::facet::{Facet, Root, live_records};
use crate::storage::store::Store;

pub(crate) struct Jobs;

impl Facet for Jobs {
    fn directories(&self) -> &'static [&'static str] {
        &[JOBS_DIR]
    }

    fn roots(&self, store: &Store) -> Result<Vec<Root>> {
        let root = |(key, kept): (String, Kept)| Root {
            account: format!("{JOBS_DIR}/{}", kept.project),
            name: key.trim_end_matches(".yaml").to_owned(),
            snapshot: kept.snapshot,
        };
        Ok(live_records(store, JOBS_DIR, |key| key.ends_with(".yaml"))?.into_iter().map(root).collect())
    }
}
