//! What the boot tree keeps in the store.

use super::head::Head;
use crate::Result;
use crate::storage::facet::{Facet, Root};
use crate::storage::store::Store;

pub(crate) struct BootTree;

impl Facet for BootTree {
    fn directories(&self) -> &'static [&'static str] {
        &["boot"]
    }

    fn roots(&self, store: &Store) -> Result<Vec<Root>> {
        let roots = Head::read(store)?.snapshots.into_iter().flat_map(|kept| {
            let name = format!("boot/snapshots/{}", kept.id);
            [(format!("{name} (manifest)"), kept.manifest), (name, kept.tree)]
        });
        Ok(roots.map(|(name, snapshot)| Root { account: "boot".into(), name, snapshot }).collect())
    }
}
