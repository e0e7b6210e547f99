//! Boots a tree as a root file system.
//!
//! The tree's own initrd is followed by an archive with a boot script, the modules that it needs and the tree's
//! image. So any loader fetches all of one version by one digest, and the initrd needs no network. That file is
//! spliced from the tree's chunks: it adds little to the store, and keeps them from `gc` as any file would.

mod cpio;
mod initrd;
mod kernel;

pub(super) use initrd::root_items;
