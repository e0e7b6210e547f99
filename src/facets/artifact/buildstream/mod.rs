//! Speaks the local cache of BuildStream 2, and its artifacts in a remote one.
//!
//! An imported artifact gets ordinary trees, and beside them an *origin*: the messages that it came as,
//! byte for byte, and whatever else they refer to. Export writes those back, so fields that facetfs has
//! no use for, or has never heard of, survive, and every digest stays the same.
//!
//! An origin is a directory with these entries:
//! - `artifact`: the `buildstream.v2.Artifact` message;
//! - `refs`: the names of its refs other than the strong and the weak key, one on a line;
//! - `<sha256>`: a blob;
//! - `<sha256>.tree` and `<sha256>.messages`: a tree, and its `Directory` messages. The second has the
//!   file `message`, and a directory like itself named `0`, `1`... for each directory that this lists.

mod blobs;
mod blobs_out;
mod cache;
mod export;
mod found;
mod import;
mod legacy;
mod messages;
pub(crate) mod remote;
mod tree_in;
mod tree_out;

pub(crate) use blobs::Blobs;
pub(crate) use export::export;
pub(crate) use import::import;

use super::name::ArtifactRef;
use crate::Result;

const ORIGIN_MESSAGE: &str = "artifact";
const ORIGIN_REFS: &str = "refs";
const TREE_SUFFIX: &str = ".tree";
const MESSAGES_SUFFIX: &str = ".messages";
const DIRECTORY_MESSAGE: &str = "message";

/// Hears how each artifact fared. One that fails does not stop the others, unless this fails too.
pub(crate) type Report<'a> = &'a mut dyn FnMut(Result<ArtifactRef>) -> Result<()>;
