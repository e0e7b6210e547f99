//! The contract of a facet: how a kind of content tells `gc`, `verify` and `du` what it keeps in the store.

use std::collections::HashSet;
use std::time::Duration;

use serde::Serialize;

use super::store::{Record, Store};
use super::tree::{Snapshot, TreePath};
use crate::base::units::Time;
use crate::{Error, Result};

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

/// A record, such as an unsealed split, for which pins hold packs that no root shows.
pub(crate) struct Holder {
    /// Its path in the mount.
    pub(crate) name: String,
    pub(crate) host: String,
    pub(crate) since: Time,
}

pub(crate) trait Facet: Sync {
    /// Its top-level directories in the store, the one that holds its roots first.
    fn directories(&self) -> &'static [&'static str];

    /// Lists its roots, or fails if any record cannot be read.
    ///
    /// Where references move from one record to another, it reads the first kind before it lists the
    /// second. Whatever was published before the call, and is still referred to after it, must be listed.
    fn roots(&self, store: &Store) -> Result<Vec<Root>>;

    /// The bytes of content that its own records hold, outside any pack, by account.
    fn unpacked_bytes(&self, _store: &Store) -> Result<Vec<(String, u64)>> {
        Ok(Vec::new())
    }

    /// Describes its record `owner`, or gives `None` if that no longer needs the pins that were made for it.
    fn holder(&self, _store: &Store, owner: &str) -> Result<Option<Holder>> {
        Err(Error::other(format!("a pin belongs to {owner}, which this facetfs does not know"))
            .hint("upgrade facetfs on this host"))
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
/// A record that is removed during or after the listing may have handed its content to one that the listing
/// missed, so the listing is repeated for as long as it turns up removals that are news.
pub(crate) fn live_records<T: Record>(
    store: &Store,
    dir: &str,
    wanted: impl Fn(&str) -> bool,
) -> Result<Vec<(String, T)>> {
    let (mut seen, mut live) = (HashSet::new(), Vec::new());
    loop {
        let mut is_settled = true;
        for found in store.scan(dir)? {
            if wanted(&found.key) && seen.insert(found.key.clone()) {
                match found.record()? {
                    Some(record) => live.push((found.key, record)),
                    None => is_settled &= found.is_old_news,
                }
            }
        }
        if is_settled {
            return Ok(live);
        }
    }
}
