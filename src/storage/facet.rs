//! The contract of a facet: how a kind of content tells `gc`, `verify` and `du` what it keeps in the store.

use std::collections::HashSet;
use std::time::Duration;

use serde::Serialize;

use super::store::{Record, Store};
use super::tree::{Snapshot, TreePath};
use crate::Result;
use crate::base::parallel::map_requests;

/// A tree that must stay whole.
pub(crate) struct Root {
    /// What `du` counts it under, such as `repos/demo`.
    pub(crate) account: String,
    /// What a user calls it, such as `repos/demo/bundles/<id>`.
    pub(crate) name: String,
    pub(crate) snapshot: Snapshot,
}

/// Something that `verify` found wrong.
#[derive(Debug, Serialize)]
pub(crate) struct Problem {
    /// A snapshot or a record.
    pub(crate) id: String,
    pub(crate) path: Option<TreePath>,
    pub(crate) cause: String,
}

pub(crate) trait Facet: Sync {
    /// Its top-level directories in the store, the one that holds its roots first.
    fn directories(&self) -> &'static [&'static str];

    /// Lists its roots, or fails if any record cannot be read.
    ///
    /// Where references move from one record to another, it reads the first kind before it lists the
    /// second. Whatever was published before the call, and is still referred to after it, must be listed.
    fn roots(&self, store: &Store) -> Result<Vec<Root>>;

    /// Whether its record `owner` still needs the pins that were made for it.
    fn needs_pins(&self, _store: &Store, _owner: &str) -> Result<bool> {
        Ok(true)
    }

    /// Removes what has been finished for `grace`, and tells how many things that was.
    fn clean(&self, _store: &Store, _grace: Duration) -> Result<usize> {
        Ok(0)
    }

    /// The faults between its records, such as a name that leads nowhere.
    fn problems(&self, _store: &Store) -> Result<Vec<Problem>> {
        Ok(Vec::new())
    }
}

/// Every facet there is. Where references move from one to another, the source comes first.
pub(crate) type Facets = &'static [&'static dyn Facet];

/// Every record under `dir` whose key `wanted` accepts, with its key.
///
/// A record that is removed before it is read may have handed its content to one that was made after
/// the listing, so the listing is repeated for as long as it turns up removed records.
pub(crate) fn live_records<T: Record>(
    store: &Store,
    dir: &str,
    wanted: impl Fn(&str) -> bool,
) -> Result<Vec<(String, T)>> {
    let (mut seen, mut live) = (HashSet::new(), Vec::new());
    loop {
        let listed = store.objects().list(dir)?.into_iter().map(|object| object.key);
        let keys: Vec<_> = listed.filter(|key| wanted(key) && seen.insert(key.clone())).collect();
        let records = map_requests(&keys, |key| store.read::<T>(key))?;
        let all_live = records.iter().all(Option::is_some);
        live.extend(keys.into_iter().zip(records).filter_map(|(key, record)| Some((key, record?))));
        if all_live {
            return Ok(live);
        }
    }
}
