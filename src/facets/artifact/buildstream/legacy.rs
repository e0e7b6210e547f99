//! Reads the older layout, in which an artifact is a directory of `files`, `buildtree`, `logs` and `meta`.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;

use super::blobs::Blobs;
use super::cache::{Cache, RefFile, if_present};
use super::found::Found;
use super::messages::{self, Digest, Directory, Named, decode};
use crate::base::input::{decode_text, parse_yaml};
use crate::facets::artifact::meta::{self, BuildResult, Keys, Workspaced, WorkspacedDependencies};
use crate::facets::artifact::model::{Dependency, Outcome};
use crate::facets::artifact::name::ArtifactRef;
use crate::{Error, Result};

struct MetaDir<'a> {
    cache: &'a Cache,
    listing: Directory,
}

impl MetaDir<'_> {
    fn digest(&self, name: &str) -> Option<&Digest> {
        self.listing.files.iter().find(|file| file.name == name).map(|file| &file.digest)
    }

    /// Each of these files came with some release, so any may be absent.
    fn yaml<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let read = |digest| parse_yaml(&decode_text(&self.cache.read(digest)?)?);
        self.digest(name).map_or(Ok(None), read).map_err(|error| error.context(format_args!("meta/{name}")))
    }
}

pub(super) fn read(cache: &Cache, name: &ArtifactRef, file: &RefFile) -> Result<Found> {
    let directory = |digest: &Digest| decode::<Directory>(&cache.read(digest)?);
    let top = directory(&decode(&file.bytes)?)?;
    let subdir = |name: &str| top.directories.iter().find(|dir| dir.name == name).map(|dir| &dir.digest);
    let listing = directory(subdir("meta").ok_or_else(|| Error::corrupt("it has no meta directory"))?)?;
    let meta = MetaDir { cache, listing };
    let logs = subdir("logs").map_or(Ok(None), |logs| if_present(directory(logs)))?.unwrap_or_default();

    let keys = meta.yaml(meta::KEYS)?.unwrap_or_else(|| Keys { strong: name.key.to_string(), weak: None });
    let outcome =
        meta.yaml(meta::BUILD_RESULT)?.map_or(Outcome::new(true, ""), |result: BuildResult| Outcome {
            success: result.success,
            description: result.description.unwrap_or_default(),
            details: result.detail.unwrap_or_default(),
        });
    let workspaced = meta.yaml::<WorkspacedDependencies>(meta::WORKSPACED_DEPENDENCIES)?;
    let dependency = |(element, key): (String, String)| Dependency {
        project: name.project.to_string(),
        workspaced: workspaced.as_ref().is_some_and(|workspaced| workspaced.elements.contains(&element)),
        element,
        key,
    };
    let dependencies: BTreeMap<_, _> = meta.yaml(meta::DEPENDENCIES)?.unwrap_or_default();
    let message = messages::Artifact {
        build_success: outcome.success,
        build_error: outcome.description,
        build_error_details: outcome.details,
        strong_key: keys.strong,
        weak_key: keys.weak.unwrap_or_default(),
        was_workspaced: meta.yaml::<Workspaced>(meta::WORKSPACED)?.is_some_and(|file| file.workspaced),
        files: subdir("files").cloned(),
        build_deps: dependencies.into_iter().map(dependency).map(Into::into).collect(),
        public_data: meta.digest(meta::PUBLIC).cloned(),
        logs: logs.files.into_iter().map(|log| Named { name: log.name, digest: log.digest }).collect(),
        buildtree: subdir("buildtree").cloned(),
        ..Default::default()
    };
    Found::new(name, message, file.modified)
}
