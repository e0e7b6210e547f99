//! The boot tree: simplestreams mirrors and local files, chosen once and served by path.
//!
//! One record, the [`Head`], lists the snapshots and says which is served. So a switch, a rollback and a
//! prune are each one compare-and-swap. It also spells out the triplets and bootloaders. Put files and the
//! files of machines, which may be very many, are only in the snapshot's tree.

mod archive;
mod assign;
mod checksum;
mod choose;
mod client;
mod cmdline;
mod config;
mod encoding;
mod facet;
mod fetch;
mod filter;
mod from_build;
mod from_bundle;
mod guard;
mod head;
mod images;
mod layout;
mod loader;
mod machine;
mod manifest;
mod mirror;
mod place;
mod publish;
mod put;
mod root;
mod rule;
mod served;
mod signature;
mod snapshot;
mod staging;
mod stream;
mod sync;
mod triplet;

pub(crate) use assign::{Assignment, apply, assign, unassign};
pub(crate) use choose::Standing;
pub(crate) use cmdline::Cmdline;
pub(crate) use config::SyncConfig;
pub(crate) use facet::BootTree;
pub(crate) use from_build::items_of_build;
pub(crate) use from_bundle::items_of_bundle;
pub(crate) use head::{HEAD_KEY, Head, SnapshotId, prune, resume, rollback};
pub(crate) use machine::{Target, Who};
pub(crate) use manifest::{Manifest, Summary};
pub(crate) use place::{BOOTLOADERS, CONTROL, ItemName, OBJECTS, Place, SNAPSHOTS};
pub(crate) use publish::{publish, unpublish, upload_items};
pub(crate) use put::{put, remove};
pub(crate) use served::{is_in_record, object_link};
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
