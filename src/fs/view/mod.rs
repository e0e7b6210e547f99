//! The tree that a mount shows. It needs no kernel: `facetfs-mount` serves it.
//!
//! Each top-level directory is one file here, and one line in `top.rs`.

mod actions;
mod artifacts;
mod attached;
mod boot;
mod builds;
mod downcast;
mod failure;
mod folder;
mod gather;
mod handover;
mod image;
mod jobs;
mod mounted;
mod repos;
mod retraced;
mod sources;
mod split;
mod stored;
mod top;
mod workshop;
mod xattrs;

pub(crate) use attached::{CUT_IMAGE, StoredTree};
pub(crate) use gather::Gathered;
pub(crate) use handover::{RestoredView, SavedView};
pub(crate) use mounted::Mounted;
pub(crate) use sources::View;
pub(crate) use top::is_at_top;
