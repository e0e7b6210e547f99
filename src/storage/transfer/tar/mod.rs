//! Tar archives, in and out. Neither way touches this host's files, so neither needs root.
//!
//! The `tar` crate gives the layout of a header and no more: it cuts extended headers at line ends, which
//! xattrs may hold, and knows neither their holes nor their times.

mod acl;
mod block;
mod export;
mod import;
mod member;
mod pax;
mod sparse;

pub(crate) use export::export_tar;
pub(crate) use import::TarSource;
