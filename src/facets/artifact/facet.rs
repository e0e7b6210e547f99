//! What artifacts keep in the store.

use super::name::{ARTIFACTS_DIR, is_record_key};
use super::record::ArtifactRecord;
use crate::Result;
use crate::storage::facet::{Facet, Root, live_records};
use crate::storage::store::Store;

pub(crate) struct Artifacts;

impl Facet for Artifacts {
    fn directories(&self) -> &'static [&'static str] {
        &[ARTIFACTS_DIR]
    }

    /// The trees of every artifact, and those that were dropped while a reader had anchored them.
    fn roots(&self, store: &Store) -> Result<Vec<Root>> {
        let mut roots = Vec::new();
        for (_, record) in live_records::<ArtifactRecord>(store, ARTIFACTS_DIR, is_record_key)? {
            let (account, name) = (format!("{ARTIFACTS_DIR}/{}", record.name.project), &record.name);
            roots.extend(record.trees()?.into_iter().map(|(part, snapshot)| Root {
                account: account.clone(),
                name: format!("{ARTIFACTS_DIR}/{name}/{part}"),
                snapshot,
            }));
        }
        Ok(roots)
    }
}
