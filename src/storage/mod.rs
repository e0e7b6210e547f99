//! Content in a directory or a bucket: how it is stored, read, moved and collected. It knows no facet.

pub(crate) mod cas;
pub(crate) mod facet;
pub(crate) mod gc;
pub(crate) mod host;
pub(crate) mod image;
pub(crate) mod settings;
pub(crate) mod store;
pub(crate) mod transfer;
pub(crate) mod tree;
