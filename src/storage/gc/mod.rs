//! Reclaims space, checks the store, and accounts for its size. `docs/gc.md` says why it is safe.

mod collect;
mod indexes;
mod inventory;
mod mark;
mod pins;
mod repack;
mod survey;
#[cfg(test)]
mod tests;
mod usage;
mod verify;

pub(crate) use collect::{GcOptions, collect};
pub(crate) use usage::usage;
pub(crate) use verify::{VerifyOptions, verify};

use crate::storage::facet::ListRoots;

/// Every top-level directory of a store, with the roots in it. A collector refuses a store that has
/// any other, so the content of a feature that is missing here, or is newer, is never taken for dead.
///
/// Where references move between features, the source comes first.
const DIRECTORIES: &[(&str, Option<ListRoots>)] = &[
    (crate::storage::cas::PACKS_DIR, None),
    (crate::storage::cas::INDEXES_DIR, None),
    (crate::storage::cas::pin::PINS_DIR, None),
    (crate::storage::store::TEMPORARY_DIR, None),
    ("gc", None),
    ("repos", None),
    ("labels", None),
    ("boot", Some(crate::facets::boot::roots)),
    ("jobs", Some(crate::facets::job::roots)),
    ("artifacts", Some(crate::facets::artifact::roots)),
    ("builds", Some(crate::facets::build::roots)),
    ("diamonds", Some(crate::facets::diamond::roots)),
    ("bundles", Some(crate::facets::repo::bundle::roots)),
];
