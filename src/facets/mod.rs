//! The things that the mount shows, each with its records and its rules. None knows of FUSE or clap.

pub(crate) mod artifact;
pub(crate) mod boot;
pub(crate) mod build;
pub(crate) mod diamond;
pub(crate) mod job;
pub(crate) mod repo;
