//! Content-addressed storage: objects in packs, the indexes that find them, and this host's caches.
//!
//! An object is a chunk of a file, or a page of a directory or of a chunk list. A [`Writer`] stores
//! objects and a [`Reader`] gets them back, checked against their digests.

mod cache;
mod chunker;
mod content;
mod cursor;
mod damage;
mod extents;
pub(crate) mod frame;
mod frames;
mod handle;
mod hints;
mod ids;
pub(crate) mod index_file;
pub(crate) mod ledger;
mod local_index;
mod locator;
mod memory;
pub(crate) mod pack;
mod packer;
mod pages;
mod partial;
pub(crate) mod pin;
mod ranged;
mod reader;
mod rebuild;
mod reusable;
mod splice;
mod stream;
#[cfg(test)]
pub(crate) mod tests;
mod unindexed;
mod writer;

pub(crate) use cache::Cache;
pub(crate) use chunker::{Ending, Ingest};
pub(crate) use content::{Content, Extent};
pub(crate) use cursor::Cursor;
pub(crate) use handle::Cas;
pub(crate) use hints::merge_hints;
pub(crate) use ids::{Class, Digest, INDEXES_DIR, IndexId, PACKS_DIR, PackId, WriterId};
pub(crate) use memory::MemoryCache;
pub(crate) use pages::{Item, ListBuilder, Page, Sink};
pub(crate) use reader::Reader;
pub(crate) use splice::Splice;
pub(crate) use stream::ChunkStream;
pub(crate) use writer::Writer;
