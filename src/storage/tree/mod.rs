//! Trees: Merkle directories with full POSIX metadata, and the algorithms on them.

mod build;
mod codec;
mod diff;
mod follow;
mod links;
mod merge;
mod node;
mod overlay;
mod path;
mod read;
mod snapshot;
#[cfg(test)]
mod tests;
mod times;
mod zip;

pub(crate) use build::{DirBuilder, Draft, build_dir};
pub(crate) use diff::{Difference, diff};
pub(crate) use links::settle_links;
pub(crate) use merge::{Dispute, Side, merge};
pub(crate) use node::{
    Body, Device, Dir, Entry, FileName, Link, MAX_NAME_BYTES, MAX_XATTR_BYTES, Meta, Node, Timestamp, Tree,
    Xattrs, xattr_bytes,
};
pub(crate) use overlay::overlay;
pub(crate) use path::{CHECKPOINTS_DIR, CONFLICTS_DIR, MAX_DEPTH, TreePath, is_reserved_at_root, too_deep};
pub(crate) use snapshot::Snapshot;
pub(crate) use times::{TimedDirBuilder, TimedTree, Uploaded, uniform_times};
