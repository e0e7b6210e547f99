//! OS builds in the coreos-assembler model: a `meta.json` that many hosts extend, and its images.
//!
//! Three kinds of record hold them. A stream's list says which builds exist, in what order. Each
//! architecture of a build has a record with its `meta.json` and files. An addition is first stored as a
//! fragment, then merged into that record by compare-and-swap, and only then deleted.

mod combine;
pub(crate) mod create;
pub(crate) mod directory;
pub(crate) mod document;
mod effort;
pub(crate) mod extend;
mod facet;
mod files;
pub(crate) mod fragment;
mod images;
pub(crate) mod import;
mod json;
pub(crate) mod merge;
mod name;
pub(crate) mod record;
pub(crate) mod schema;
pub(crate) mod stream;
mod tags;
mod unlisted;

pub(crate) use facet::Builds;
pub(crate) use name::{Arch, ArtifactName, BUILDS_DIR, BUILDS_JSON, BuildId, LATEST, StreamName};

#[cfg(test)]
mod tests {
    use sha2::Digest;

    use super::*;
    use crate::base::progress::Progress;
    use crate::storage::facet::Facet;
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
            let roots = Builds.roots(&host.store).unwrap();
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
