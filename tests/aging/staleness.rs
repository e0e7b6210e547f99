//! A host's catalog and a collector's summary never stand in for a record that has changed.

use std::fs;
use std::path::PathBuf;

use super::{add_bundles, assert_whole, collect, delete, ids, let_records_age, upload, upload_random};
use crate::core::host_with_repo;
use crate::on_both_backends;
use crate::support::{Backend, Host, assert_contains, random_bytes};

/// Enough records for a collector to summarize them.
const BUNDLES: u64 = 40;

/// All that the lists show, and the sizes that `du` takes from records.
fn view(host: &Host) -> Vec<serde_json::Value> {
    let lists = ["repo list", "bundle list --repo r", "label list --repo r", "artifact list"];
    let usage = host.json("du");
    let sizes = usage.as_array().unwrap().iter().map(|row| row["logical_bytes"].clone());
    lists.into_iter().map(|list| host.json(list)).chain(sizes).collect()
}

fn files_under(host: &Host, dir: &str) -> Vec<PathBuf> {
    let files: Vec<_> =
        host.sh(&format!("find {dir} -type f -size +0")).lines().map(|file| host.path(file)).collect();
    assert!(!files.is_empty(), "there is nothing under {dir}");
    files
}

fn summarized_store() -> (Host, Vec<String>) {
    let host = host_with_repo(Backend::Local);
    let bundles = add_bundles(&host, BUNDLES);
    host.ok(&format!("label set --repo r --label stable --bundle {}", bundles[0]));
    let_records_age();
    host.ok("gc");
    (host, bundles)
}

const DAMAGES: [fn(&mut Vec<u8>); 4] = [
    |bytes| bytes.truncate(bytes.len() / 2),
    |bytes| bytes.iter_mut().skip(60).step_by(97).for_each(|byte| *byte ^= 1),
    |bytes| *bytes = random_bytes(7, bytes.len()),
    Vec::clear,
];

fn damage_all(files: &[PathBuf], damage: fn(&mut Vec<u8>)) {
    for file in files {
        let mut bytes = fs::read(file).unwrap();
        damage(&mut bytes);
        fs::write(file, bytes).unwrap();
    }
}

fn records_that_changed_since_they_were_seen_are_read_again(backend: Backend) {
    let host = host_with_repo(backend);
    let mut bundles = add_bundles(&host, BUNDLES);
    let put = "artifact put --project os --element libc --strong-key same --files";
    host.write("first/data", random_bytes(1, 9000));
    host.write("second/data", random_bytes(2, 9000));
    host.ok(&format!("label set --repo r --label stable --bundle {}", bundles[0]));
    host.ok(&format!("{put} first"));
    host.ok("repo create --repo spare --description old");
    let_records_age();
    let watcher = host.another("watcher");
    watcher.ok("gc");
    view(&watcher);

    host.ok(&format!("label set --repo r --label stable --bundle {}", bundles[1]));
    delete(&host, &bundles.remove(0));
    bundles.push(upload(&host, "nightly"));
    host.ok("artifact delete os/libc/same");
    host.ok(&format!("{put} second"));
    host.ok("repo delete --repo spare");
    host.ok("repo create --repo spare --description new");
    let_records_age();

    for reader in [&watcher, &host.another("newcomer")] {
        assert_eq!(ids(reader, "bundle list --repo r"), bundles);
        assert_eq!(reader.json("label list --repo r")[0]["bundle"], *bundles[0]);
        assert_eq!(reader.json("repo list")[1]["description"], "new");
        assert_contains(
            &reader.fails(4, &format!("bundle delete --repo r --bundle {}", bundles[0])),
            "stable",
        );
    }
    // A collector that believed in the first artifact would delete the second.
    collect(&watcher, 3);
    host.another("last").ok("verify --read-data");
}

on_both_backends!(records_that_changed_since_they_were_seen_are_read_again);

#[test]
fn a_record_of_the_same_size_and_time_is_not_taken_for_the_one_before() {
    let (host, bundles) = summarized_store();
    let label = "store/labels/r/stable.yaml";
    host.sh(&format!("cp -p {label} original"));
    for bundle in &bundles[1..3] {
        view(&host);
        // As a restore from a backup does it. The file system may well give out the same inode again.
        let rewrite = format!("rm {label}; sed s/{}/{bundle}/ original > {label}", bundles[0]);
        host.sh(&format!("{rewrite}; touch -r original {label}"));
        assert_eq!(host.json("label list --repo r")[0]["bundle"], **bundle);
        let_records_age();
        assert_eq!(host.json("label list --repo r")[0]["bundle"], **bundle);
    }
}

#[test]
fn a_tombstone_that_was_seen_does_not_hide_the_record_that_follows_it() {
    let (host, _) = summarized_store();
    let put = "artifact put --project os --element libc --strong-key again --files built";
    host.write("built/data", random_bytes(1, 9000));
    host.ok(put);
    host.ok("artifact delete os/libc/again");
    let_records_age();
    collect(&host, 1);
    host.write("built/data", random_bytes(2, 9000));
    host.another("builder").ok(put);
    let_records_age();
    collect(&host.another("newcomer"), 2);
    collect(&host, 2);
    assert_eq!(ids(&host, "artifact list"), ["os/libc/again"]);
    host.ok("verify --read-data");
}

#[test]
fn verify_and_gc_notice_damage_to_a_record_that_they_have_seen() {
    let (host, bundles) = summarized_store();
    host.ok("verify");
    host.write(format!("store/bundles/r/{}/bundle.yaml", bundles[3]), "junk");
    assert_contains(&host.fails(5, "verify"), &bundles[3]);
    assert_contains(&host.fails(5, "gc --grace 0s"), "nothing was deleted");
}

#[test]
fn a_damaged_summary_changes_no_answer_and_gc_replaces_it() {
    let (host, _) = summarized_store();
    let expected = view(&host);
    host.sh("cp -a store/gc/summary sound");
    for (number, damage) in DAMAGES.into_iter().enumerate() {
        host.sh("rm -r store/gc/summary; cp -a sound store/gc/summary");
        damage_all(&files_under(&host, "store/gc/summary"), damage);
        assert_eq!(view(&host.another(&format!("reader-{number}"))), expected, "damage {number}");
    }
    collect(&host.another("collector"), 2);
    super::within(25, &host.another("last"), "bundle list --repo r");
    host.ok("verify --read-data");
}

#[test]
fn the_summary_of_another_store_is_not_believed() {
    let (host, bundles) = summarized_store();
    let (other, _) = summarized_store();
    let expected = view(&host);
    host.sh("rm -r store/gc/summary");
    host.program("cp").arg("-a").arg(other.path("store/gc/summary")).arg("store/gc/").ok();
    let newcomer = host.another("newcomer");
    assert_eq!(view(&newcomer), expected);
    collect(&newcomer, 2);
    assert_eq!(ids(&newcomer, "bundle list --repo r"), bundles);
    host.ok("verify --read-data");
}

#[test]
fn a_damaged_catalog_changes_no_answer() {
    let (host, _) = summarized_store();
    let expected = view(&host);
    for (number, damage) in DAMAGES.into_iter().enumerate() {
        let reader = host.another(&number.to_string());
        view(&reader);
        damage_all(&files_under(&host, &format!("state-{number}")), damage);
        assert_eq!(view(&reader), expected, "damage {number}");
    }
}

/// The copy has the store's id, so one state directory serves both while they drift apart.
fn assert_copies_stay_apart(original: &Host, copy: &Host, bundles: &[String]) {
    assert_eq!(view(&copy.another("newcomer")), view(original));
    for (host, bundle) in [(original, &bundles[1]), (copy, &bundles[2])] {
        host.ok(&format!("label set --repo r --label stable --bundle {bundle}"));
    }
    let_records_age();
    view(copy);
    assert_eq!(original.json("label list --repo r")[0]["bundle"], *bundles[1]);
    assert_eq!(copy.json("label list --repo r")[0]["bundle"], *bundles[2]);
    let kept = upload_random(copy, "only-in-copy", 1, 9000);
    collect(original, 2);
    collect(copy, 2);
    assert_whole(copy, &kept, "only-in-copy");
    for host in [original, copy] {
        host.ok("verify --read-data");
    }
}

#[test]
fn a_store_that_was_copied_to_another_directory_is_read_as_it_is() {
    let (host, bundles) = summarized_store();
    host.sh("cp -a store copy");
    let mut copy = host.clone();
    copy.store = host.path("copy").display().to_string();
    assert_copies_stay_apart(&host, &copy, &bundles);
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_store_that_was_copied_to_a_bucket_is_read_as_it_is() {
    const COPY: &str = r#"
import os, pathlib, boto3
bucket, prefix = os.environ["FACETFS_STORE"].removeprefix("s3://").split("/")
s3 = boto3.client("s3", endpoint_url=os.environ["AWS_ENDPOINT"], region_name=os.environ["AWS_REGION"])
for path in pathlib.Path("original").rglob("*"):
    if path.is_file():
        s3.put_object(Bucket=bucket, Key=f"{prefix}/{path.relative_to('original')}", Body=path.read_bytes())
"#;
    let (host, bundles) = summarized_store();
    let mut copy = Host::new(Backend::S3);
    copy.store.push_str("-copy");
    copy.state_dir = host.state_dir.clone();
    copy.program("cp").arg("-a").arg(host.path("store")).arg("original").ok();
    copy.program("python3").args(["-c", COPY]).ok();
    assert_copies_stay_apart(&host, &copy, &bundles);
}
