//! Copies trees between this host's file systems, tar archives and stores.

mod compare;
mod copy;
mod download;
mod exclude;
mod local;
mod prune;
mod restore;
mod selection;
mod source_file;
mod stat_cache;
mod tar;
mod upload;
mod xattrs;

pub(crate) use copy::TreeCopier;
pub(crate) use download::{Overwrite, Scope, download};
pub(crate) use exclude::Excludes;
pub(crate) use selection::Selection;
pub(crate) use source_file::{REFERENCE_XATTR, encode_reference};
pub(crate) use tar::{TarSource, export_tar};
pub(crate) use upload::{Source, UploadOptions, upload_file};
