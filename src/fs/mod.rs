//! The mount: the tree that it shows, its writable splits, and the process that serves them.

pub(crate) mod daemon;
pub(crate) mod view;
pub(crate) mod workspace;
