//! The remote cache: blobs, action results, assets and plain values, each under a key of 32 bytes.
//!
//! Its state is a *log* of numbered segments, each created by one conditional write. Every server applies
//! the same edits in the same order to a table in memory, so a hit and an eviction cannot cross. From time to
//! time a server *folds* the log into *runs*, which are ordinary trees that the *head* names.

mod actions;
mod artifacts;
mod assets;
mod browse;
mod facet;
mod fold;
mod head;
mod key;
mod log;
mod named;
pub(crate) mod outputs;
mod replica;
mod run;
mod segment;
mod spool;
mod table;
mod upkeep;
mod value;
mod writing;

pub(crate) use assets::{Asset, AssetKind, AssetName};
pub(crate) use browse::Browser;
pub(crate) use facet::Caches;
pub(crate) use key::{BlobId, Key, Kind, Sha256};
pub(crate) use named::Lookup;
pub(crate) use replica::{Policy, RemoteCache};
pub(crate) use spool::{Spool, Upload};
pub(crate) use upkeep::Upkeep;
pub(crate) use value::{SMALL_BYTES, Value};
