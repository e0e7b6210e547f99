//! The things that the mount shows, each with its records and its rules. None knows of FUSE or clap.

pub(crate) mod artifact;
pub(crate) mod boot;
pub(crate) mod build;
pub(crate) mod cache;
pub(crate) mod diamond;
pub(crate) mod job;
pub(crate) mod repo;
#[cfg(test)]
mod tests;

use crate::storage::facet::Facets;

/// References move from diamonds to bundles, so repos come last.
pub(crate) const ALL: Facets = &[
    &boot::BootTree,
    &job::Jobs,
    &artifact::Artifacts,
    &cache::Caches,
    &build::Builds,
    &diamond::Diamonds,
    &repo::Repos,
];
