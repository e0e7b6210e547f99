//! How a feature tells `gc`, `verify` and `du` what it keeps in the store.

use std::collections::HashSet;

use crate::Result;
use crate::base::parallel::map_requests;
use crate::storage::store::{Record, Store};
use crate::storage::tree::Snapshot;

/// A tree that must stay whole.
pub(crate) struct Root {
    /// What `du` counts it under, such as `repos/demo`.
    pub(crate) account: String,
    /// What a user calls it, such as `repos/demo/bundles/<id>`.
    pub(crate) name: String,
    pub(crate) snapshot: Snapshot,
}

/// Lists a feature's roots, or fails if any record cannot be read.
///
/// Where references move from one record to another, it reads the first kind before it lists the
/// second. Whatever was published before the call, and is still referred to after it, must be listed.
pub(crate) type ListRoots = fn(&Store) -> Result<Vec<Root>>;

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
