//! What diamonds keep in the store.

use std::time::Duration;

use super::finish::clean;
use super::record::{Diamond, DiamondRef};
use super::split::Split;
use super::state::Phase;
use crate::Result;
use crate::storage::facet::{Facet, Holder, Root, live_records};
use crate::storage::store::Store;
use crate::storage::tree::Snapshot;

pub(crate) struct Diamonds;

impl Facet for Diamonds {
    fn directories(&self) -> &'static [&'static str] {
        &["diamonds"]
    }

    /// Splits first and then decisions, which is the way that references move. Bundles come after both.
    fn roots(&self, store: &Store) -> Result<Vec<Root>> {
        let mut roots = Vec::new();
        let mut add = |name: &DiamondRef, part: String, snapshot| {
            let account = format!("repos/{}", name.repo);
            roots.push(Root { name: format!("{account}/diamonds/{}{part}", name.id), account, snapshot });
        };
        for (_, split) in live_records::<Split>(store, "diamonds", |key| key.ends_with("/split.yaml"))? {
            let Some(contents) = split.contents else { continue };
            let part = format!("/splits/{}", split.name.id);
            if let Some(dir) = contents.times.below {
                let tree = crate::storage::tree::Tree { dir, meta: Default::default() };
                add(
                    &split.name.diamond,
                    format!("{part} (upload times)"),
                    Snapshot { tree, hints: contents.snapshot.hints.clone() },
                );
            }
            add(&split.name.diamond, part, contents.snapshot);
        }
        for (_, diamond) in live_records::<Diamond>(store, "diamonds", |key| key.ends_with("/diamond.yaml"))?
        {
            if let Phase::Decided { decision, .. } = diamond.phase {
                add(&diamond.name, String::new(), decision.bundle.snapshot);
            }
        }
        Ok(roots)
    }

    fn holder(&self, store: &Store, split_key: &str) -> Result<Option<Holder>> {
        Ok(store.read(split_key)?.filter(Split::is_unsealed).map(|Split { name, host, start, .. }| Holder {
            name: format!("repos/{}/diamonds/{}/splits/{}", name.diamond.repo, name.diamond.id, name.id),
            host,
            since: start,
        }))
    }

    fn clean(&self, store: &Store, grace: Duration) -> Result<usize> {
        clean(store, None, grace).map(|cleaned| cleaned.len())
    }
}
