//! The boot tree: simplestreams mirrors and local files, chosen once and served by path.
//!
//! One record, the [`Head`], lists the snapshots and spells out the tree that is served. So a switch,
//! a rollback and a prune are each one compare-and-swap, and a mount that has read the record can
//! serve without the store.

mod archive;
mod checksum;
mod choose;
mod client;
mod config;
mod encoding;
mod facet;
mod fetch;
mod filter;
mod head;
mod ipxe;
mod manifest;
mod mirror;
mod place;
mod publish;
mod root;
mod rule;
mod served;
mod signature;
mod snapshot;
mod staging;
mod stream;
mod sync;

pub(crate) use choose::Standing;
pub(crate) use config::SyncConfig;
pub(crate) use facet::BootTree;
pub(crate) use head::{HEAD_KEY, Head, SnapshotId, prune, resume, rollback};
pub(crate) use manifest::{Manifest, Summary};
pub(crate) use place::{BOOTLOADERS, CONTROL, ItemName, OBJECTS, Place};
pub(crate) use publish::{publish, unpublish};
pub(crate) use served::object_link;
pub(crate) use snapshot::Outcome;
pub(crate) use sync::{Plan, sync};

/// Checks that `bytes` are an index or a products document, signed or not, and counts its entries.
/// No signature is verified.
#[cfg(any(test, feature = "fuzz"))]
pub(crate) fn parse_stream(bytes: &[u8]) -> crate::Result<usize> {
    Ok(match stream::parse(&signature::unverified_text(bytes)?)? {
        stream::Document::Index(paths) => paths.len(),
        stream::Document::Products(items) => items.len(),
    })
}
