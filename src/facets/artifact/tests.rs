//! What other features see of artifacts: the roots for `gc`, and the last success.

use std::time::Duration;

use tempfile::TempDir;

use super::facet::Artifacts;
use super::retention::{Expiry, Removal, Trim};
use super::*;
use crate::base::progress::Progress;
use crate::base::units::now;
use crate::storage::facet::Facet;
use crate::storage::host::Host;
use crate::storage::store::Change;
use crate::storage::tree::FileName;

struct Fixture {
    host: Host,
    dir: TempDir,
}

fn name(key: &str) -> ArtifactRef {
    format!("p/e/{key}").parse().unwrap()
}

impl Fixture {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        Self { host: Host::for_test(dir.path()), dir }
    }

    fn put(&self, key: &str, success: bool) -> Artifact {
        let out = self.dir.path().join(format!("{key}-{success}"));
        std::fs::create_dir(&out).unwrap();
        std::fs::write(out.join("f"), format!("{key} {success}")).unwrap();
        let new = NewArtifact {
            logs: vec![(FileName::new("log").unwrap(), out.join("f"))],
            files: Some(out.clone()),
            buildtree: Some(out),
            ..NewArtifact::new(name(key), Outcome::new(success, ""))
        };
        put(&self.host, &new, &Progress::default()).unwrap().artifact
    }

    fn trim(&self, artifact: &Artifact) {
        let trim = Trim { parts: vec![Part::Buildtree], older_than: None, dry_run: false };
        assert!(trim.apply(&self.host.store, artifact).unwrap());
    }

    fn edit(&self, key: &str, edit: impl Fn(&mut serde_yaml::Value)) {
        let change = |slot: &crate::storage::store::Slot<serde_yaml::Value>| {
            let mut record = slot.get().unwrap().clone();
            edit(&mut record);
            Ok(Change::Put(record))
        };
        self.host.store.update(&name(key).record_key(), change).unwrap();
    }

    fn roots(&self) -> Vec<String> {
        let roots = Artifacts.roots(&self.host.store).unwrap();
        assert!(roots.iter().all(|root| root.account == "artifacts/p"));
        roots.iter().map(|root| root.name.strip_prefix("artifacts/p/e/").unwrap().to_owned()).collect()
    }
}

fn hours_ago(hours: u64) -> serde_yaml::Value {
    serde_yaml::to_value(now() - Duration::from_secs(hours * 3600)).unwrap()
}

#[test]
fn what_nobody_read_is_free_at_once() {
    let fixture = Fixture::new();
    fixture.trim(&fixture.put("k", true));
    read(&fixture.host.store, &name("k")).unwrap();
    assert_eq!(fixture.roots(), ["k/files", "k/public", "k/logs"]);
    fixture.put("unread", true);
    delete(&fixture.host.store, &name("unread")).unwrap();
    assert_eq!(fixture.roots().len(), 3);
}

#[test]
fn what_was_read_outlives_a_trim_a_replacement_and_expiry() {
    let fixture = Fixture::new();
    let (store, failure) = (&fixture.host.store, fixture.put("k", false));
    read(store, &name("k")).unwrap();
    // From a copy that is older than the read.
    fixture.trim(&failure);
    assert_eq!(fixture.roots(), ["k/files", "k/public", "k/logs", "k/buildtree (anchored)"]);
    fixture.put("k", true);
    assert_eq!(fixture.roots().len(), 8);
    Expiry { older_than: None, max_size: Some(0), dry_run: false }.apply(store, |_| Ok(())).unwrap();
    assert_eq!(find(store, &name("k")).unwrap(), None);
    let kept: Vec<_> = Artifacts.roots(store).unwrap().into_iter().map(|root| root.snapshot).collect();
    assert!(kept.len() == 4 && failure.parts().values().all(|part| kept.contains(part)));

    fixture.edit("k", |record| (0..4).for_each(|at| record["retired"][at]["until"] = hours_ago(0)));
    assert_eq!(fixture.roots(), [""; 0]);
}

#[test]
fn an_anchor_lasts_a_day() {
    for (hours, kept) in [(24, 4), (25, 0)] {
        let fixture = Fixture::new();
        fixture.put("k", true);
        fixture.edit("k", |record| record["usage"]["read"] = hours_ago(hours));
        delete(&fixture.host.store, &name("k")).unwrap();
        assert_eq!(fixture.roots().len(), kept, "read {hours} h ago");
    }
}

#[test]
fn a_reader_that_lost_the_race_is_not_promised_the_part() {
    let fixture = Fixture::new();
    let (store, seen) = (&fixture.host.store, fixture.put("k", true));
    fixture.trim(&seen);
    assert!(!seen.clone().anchored(store).unwrap().has(Part::Buildtree));
    delete(store, &name("k")).unwrap();
    assert_eq!(seen.anchored(store), None);
}

#[test]
fn a_record_of_a_later_version_stops_collection() {
    let fixture = Fixture::new();
    let later = [proto::encode(&fixture.put("k", true)), vec![8, 2]].concat();
    fixture.edit("k", |record| {
        record["message"]["hex"] = hex::encode(&later).into();
        record["message"]["digest"] = crate::storage::cas::Digest::of(&later).to_string().into();
    });
    assert!(
        Artifacts
            .roots(&fixture.host.store)
            .is_err_and(|error| error.to_string().contains("record version 2"))
    );
    assert!(delete(&fixture.host.store, &name("k")).is_err());
}

#[test]
fn the_last_good_artifact_is_the_newest_success_that_is_left() {
    let fixture = Fixture::new();
    let (store, ArtifactRef { project, element, .. }) = (&fixture.host.store, name("k"));
    let good = || last_good(store, &project, &element).unwrap();
    assert_eq!(good(), None);
    let (first, second) = (fixture.put("z", true), fixture.put("y", true));
    fixture.put("x", false);
    assert_eq!(good(), Some(second));
    delete(store, &name("y")).unwrap();
    assert_eq!(good(), Some(first));
}

fn delete(store: &crate::storage::store::Store, name: &ArtifactRef) -> crate::Result<ArtifactRef> {
    Removal::run(store, |removal| removal.delete(name))
}
