//! Asks the facets what must stay.

use crate::storage::cas::pin::PINS_DIR;
use crate::storage::cas::{INDEXES_DIR, PACKS_DIR};
use crate::storage::facet::{Facets, Root};
use crate::storage::store::{Store, TEMPORARY_DIR};
use crate::{Error, Result};

/// The directories of records that belong to no facet.
pub(super) const OWN_RECORD_DIRS: [&str; 2] = [PINS_DIR, "gc"];

/// Every top-level directory of a store.
pub(crate) fn directories(facets: Facets) -> impl Iterator<Item = &'static str> {
    let of_facets = facets.iter().flat_map(|facet| facet.directories()).copied();
    [PACKS_DIR, INDEXES_DIR, TEMPORARY_DIR].into_iter().chain(OWN_RECORD_DIRS).chain(of_facets)
}

/// The roots of each facet in turn. Refuses a store with records of any other facet, such as a newer one,
/// whose content would look dead.
pub(super) fn all_roots(store: &Store, facets: Facets) -> Result<Vec<Vec<Root>>> {
    let is_known = |name: &String| directories(facets).any(|dir| dir == name) || name == "lost+found";
    for unknown in store.objects().children("")?.iter().filter(|name| !is_known(name)) {
        if !store.record_keys(unknown)?.is_empty() {
            return Err(Error::other(format!(
                "the store has records under {unknown}/, which this facetfs does not know"
            ))
            .hint("upgrade facetfs on this host, or move that directory out of the store"));
        }
    }
    facets.iter().map(|facet| facet.roots(store)).collect()
}
