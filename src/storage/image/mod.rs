//! A tree as an uncompressed EROFS image, any part of which is made when it is read.
//!
//! An image has three areas: inodes, listings and file data. Each holds its part of every entry in the order
//! of a walk, so what a directory takes of each depends on that directory alone. Trees that share a directory
//! share the work of measuring it, and an offset is found by descending from the root. Hard links would break
//! that, so their inodes come after the tree in each area.
//!
//! The bytes are a promise: `docs/format.md` spells them out, and a test holds their digests.

mod erofs;
mod layouts;
mod links;
mod notes;
mod place;
mod plan;
mod probe;
mod read;
mod span;

pub(crate) use layouts::Layouts;
pub(crate) use place::Image;
pub(crate) use probe::{CUT_FILE, CUT_OFFSET, cut_image};
pub(crate) use read::Piece;
