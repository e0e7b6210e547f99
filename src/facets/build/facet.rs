//! What builds keep in the store.

use super::name::{BUILDS_DIR, BuildName};
use super::{fragment, record};
use crate::Result;
use crate::storage::facet::{Facet, Root, live_records};
use crate::storage::store::Store;

pub(crate) struct Builds;

impl Facet for Builds {
    fn directories(&self) -> &'static [&'static str] {
        &[BUILDS_DIR]
    }

    /// Fragments are read before builds are listed, because a merge moves files from one to the other.
    fn roots(&self, store: &Store) -> Result<Vec<Root>> {
        let root = |build: &BuildName, suffix: &str, snapshot| Root {
            account: format!("{BUILDS_DIR}/{}", build.stream),
            name: format!("{BUILDS_DIR}/{build}{suffix}"),
            snapshot,
        };
        let mut roots = Vec::new();
        for (_, fragment) in live_records::<fragment::Fragment>(store, BUILDS_DIR, fragment::is_key)? {
            roots.push(root(&fragment.build, &format!("/{}", fragment.file_name()), fragment.snapshot));
        }
        for (_, build) in live_records::<record::Build>(store, BUILDS_DIR, record::is_key)? {
            roots.push(root(&build.name, "", build.snapshot));
        }
        Ok(roots)
    }
}
