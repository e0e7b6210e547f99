//! Build artifacts: typed records under a strong key that never changes content, and a weak key that
//! follows the newest.

mod alias;
mod anchor;
pub(crate) mod buildstream;
mod copy;
mod facet;
mod find;
pub(crate) mod meta;
mod model;
mod name;
mod prefix;
mod proto;
mod put;
mod record;
pub(crate) mod retention;
#[cfg(test)]
mod tests;
mod usage;

pub(crate) use alias::{JOB_KEY_PREFIX, choose};
pub(crate) use copy::Copier;
pub(crate) use facet::Artifacts;
pub(crate) use find::{find, get, last_good, list, read};
pub(crate) use model::{Artifact, Dependency, Outcome, Part};
pub(crate) use name::{ArtifactRef, ElementName, Key, ProjectName, element_dir};
pub(crate) use prefix::complete;
pub(crate) use put::{NewArtifact, Placed, put, put_unannounced};
pub(crate) use record::find_strong;
