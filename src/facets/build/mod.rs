//! OS builds in the coreos-assembler model: a `meta.json` that many hosts extend, and its images.
//!
//! Three kinds of record hold them. A stream's list says which builds exist, in what order. Each
//! architecture of a build has a record with its `meta.json` and files. An addition is first stored as a
//! fragment, then merged into that record by compare-and-swap, and only then deleted.

mod combine;
pub(crate) mod create;
pub(crate) mod directory;
pub(crate) mod document;
pub(crate) mod extend;
mod files;
pub(crate) mod fragment;
mod images;
pub(crate) mod import;
mod json;
pub(crate) mod merge;
pub(crate) mod record;
pub(crate) mod schema;
pub(crate) mod stream;

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::name::{check_name, name_type};
use crate::storage::facet::{Root, live_records};
use crate::storage::store::Store;
use crate::{Error, Result};

pub(crate) const BUILDS_DIR: &str = "builds";
pub(crate) const BUILDS_JSON: &str = "builds.json";
pub(crate) const LATEST: &str = "latest";
const META_JSON: &str = "meta.json";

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
fn artifact_of_file(name: &str) -> Option<&str> {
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

/// Fragments are read before builds are listed, because a merge moves files from one to the other.
pub(crate) fn roots(store: &Store) -> Result<Vec<Root>> {
    let root = |build: &BuildName, suffix: &str, snapshot| Root {
        account: format!("{BUILDS_DIR}/{}", build.stream),
        name: format!("{BUILDS_DIR}/{build}{suffix}"),
        snapshot,
    };
    let mut roots = Vec::new();
    for (_, fragment) in live_records::<fragment::Fragment>(store, BUILDS_DIR, fragment::is_key)? {
        roots.push(root(&fragment.build, &format!("/{}", fragment.file_name()), fragment.snapshot));
    }
    for (_, build) in live_records::<record::Build>(store, BUILDS_DIR, record::is_key)? {
        roots.push(root(&build.name, "", build.snapshot));
    }
    Ok(roots)
}

#[cfg(test)]
mod tests {
    use sha2::Digest;

    use super::*;
    use crate::base::progress::Progress;
    use crate::storage::host::Host;

    #[test]
    fn an_image_is_a_root_through_its_fragment_and_then_through_its_build() {
        let dir = tempfile::tempdir().unwrap();
        let (host, progress) = (Host::for_test(dir.path()), Progress::default());
        std::fs::write(dir.path().join("disk"), "bytes").unwrap();
        let input = |more: serde_json::Value| {
            let mut meta = serde_json::json!({"buildid": "1", "name": "os", "ostree-commit": "c"});
            meta.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            std::fs::write(dir.path().join("meta.json"), meta.to_string()).unwrap();
            document::Input::read(&dir.path().join("meta.json"), None).unwrap()
        };
        let listed = || -> Vec<_> {
            let roots = roots(&host.store).unwrap();
            assert!(roots.iter().all(|root| root.account == "builds/main"));
            roots.into_iter().map(|root| (root.name, root.snapshot.tree.dir.bytes)).collect()
        };
        let stream: StreamName = "main".parse().unwrap();
        let mut base = input(serde_json::json!({"ostree-timestamp": "t", "ostree-version": "1"}));
        base.document.delay_merge().unwrap();
        let schema = schema::Schema::built_in();
        let build =
            create::create(&host, &stream, Some("arm".parse().unwrap()), &base, &schema, &progress).unwrap();
        let sha256 = hex::encode(sha2::Sha256::digest("bytes"));
        let addition = input(serde_json::json!({"images": {"qemu": {"path": "disk", "sha256": sha256}}}));
        extend::extend(&host, &build, &"qemu".parse().unwrap(), &addition, false, &progress).unwrap();

        let name = "builds/main/1/arm";
        assert_eq!(listed(), [(format!("{name}/meta.qemu.json"), 5), (name.into(), 0)]);
        merge::merge(&host, &build, false).unwrap();
        assert_eq!(listed(), [(name.into(), 5)]);
        stream::prune(&host.store, &stream, 0).unwrap();
        assert_eq!(listed(), []);
    }
}
