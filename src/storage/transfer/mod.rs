//! Copies trees between this host's file systems and the store.

mod download;
mod exclude;
mod selection;
mod source_file;
mod stat_cache;
mod upload;
mod xattrs;

pub(crate) use download::{Overwrite, download};
pub(crate) use exclude::Excludes;
pub(crate) use selection::Selection;
pub(crate) use source_file::{REFERENCE_XATTR, encode_reference};
pub(crate) use upload::{Source, UploadOptions, upload_file};
