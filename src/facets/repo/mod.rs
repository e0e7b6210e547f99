//! Repos, their immutable bundles, and the labels that name them.

pub(crate) mod bundle;
mod copy;
mod facet;
pub(crate) mod label;
pub(crate) mod latest;
mod meta;
mod record;
mod resolve;
mod upload;

pub(crate) use copy::Copier;
pub(crate) use facet::Repos;
pub(crate) use meta::BundleMeta;
pub(crate) use record::{Repo, RepoName, create, delete, find, get, hold, list, missing_from};
pub(crate) use resolve::resolve;
pub(crate) use upload::{NewBundle, upload};
