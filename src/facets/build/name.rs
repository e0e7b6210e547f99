//! The names of streams, builds and their files.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::name::{check_name, name_type};
use crate::{Error, Result};

pub(crate) const BUILDS_DIR: &str = "builds";

pub(crate) const BUILDS_JSON: &str = "builds.json";

pub(crate) const LATEST: &str = "latest";

pub(super) const META_JSON: &str = "meta.json";

/// Among the files of an architecture, the directory with those that belong beside the architectures.
pub(super) const BUILD_FILES_DIR: &str = ".build-files";

name_type!(pub(crate) StreamName, "stream name");

name_type!(pub(crate) BuildId, "build id", check_build_id);

name_type!(pub(crate) Arch, "architecture");

name_type!(pub(crate) ArtifactName, "artifact name");

fn check_build_id(what: &str, text: &str) -> Result<()> {
    if [LATEST, BUILDS_JSON].contains(&text) {
        return Err(Error::bad_input(format!("{text:?} is not a valid {what}: that name is reserved")));
    }
    check_name(what, text)
}

/// The artifact in a file name of the form `meta.<artifact>.json`.
pub(super) fn artifact_of_file(name: &str) -> Option<&str> {
    name.strip_prefix("meta.")?.strip_suffix(".json")
}

/// One architecture of one build.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BuildName {
    pub(crate) stream: StreamName,
    pub(crate) id: BuildId,
    pub(crate) arch: Arch,
}

impl fmt::Display for BuildName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.stream, self.id, self.arch)
    }
}
