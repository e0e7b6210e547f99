//! A store whose disk is full can be emptied.

use std::fs::File;
use std::io::Write;

use super::{assert_whole, delete, upload, upload_random};
use crate::support::{Disk, Host, random_bytes};

/// A host whose store is on a disk of 64 MiB, and whose state directory is not.
fn store_on_small_disk() -> (Host, Disk) {
    let outer = Host::local();
    let disk = Disk::tmpfs(&outer, 64);
    let host = outer.with_new_store("state/store").another("own");
    host.ok("repo create --repo r");
    (host, disk)
}

fn fill_to_the_last_byte(host: &Host, disk: &Disk) {
    disk.fill();
    assert!(File::create(host.path("state/probe")).unwrap().write_all(b"x").is_err());
}

fn pack_mebibytes(host: &Host) -> u64 {
    host.sh("du -sm state/store/packs | cut -f1").parse().unwrap()
}

#[test]
#[ignore = "needs root: make test-all"]
fn each_kind_of_delete_and_gc_work_with_no_byte_free() {
    let (host, disk) = store_on_small_disk();
    upload_random(&host, "old", 1, 7 << 20);
    host.write("built/data", random_bytes(2, 7 << 20));
    host.ok("artifact put --project os --element libc --strong-key s --weak-key w --files built");
    host.write("other/data", random_bytes(3, 7 << 20));
    host.ok("repo create --repo other");
    host.ok("bundle upload --repo other --path other -m other --label tip");
    let kept = upload_random(&host, "kept", 4, 1 << 20);
    let steps = [
        "bundle prune --repo r --keep 1",
        "artifact expire --max-size 0",
        "repo delete --repo other --force",
    ];
    fill_to_the_last_byte(&host, &disk);
    for step in steps.into_iter().chain(["gc --grace 0s"; 2]) {
        host.ok(step);
    }
    assert!(pack_mebibytes(&host) <= 3);
    assert_whole(&host, &kept, "kept");
    host.ok("verify --read-data");
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_disk_that_fills_again_can_be_emptied_again() {
    let (host, disk) = store_on_small_disk();
    for round in 0..3 {
        let bundle = upload_random(&host, "big", round, 9 << 20);
        fill_to_the_last_byte(&host, &disk);
        delete(&host, &bundle);
        super::collect(&host, 2);
        assert!(pack_mebibytes(&host) <= 1, "round {round}");
        disk.free();
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn an_upload_that_fills_the_disk_leaves_room_to_delete() {
    let (host, _disk) = store_on_small_disk();
    let first = upload_random(&host, "first", 1, 20 << 20);
    host.write("huge/data", random_bytes(2, 70 << 20));
    assert_ne!(host.cmd("bundle upload --repo r --path huge -m huge").run().code, Some(0));
    delete(&host, &first);
    super::collect(&host, 2);
    assert!(pack_mebibytes(&host) <= 1);
}

#[test]
#[ignore = "needs root: make test-all"]
fn dead_packs_go_first_and_make_room_to_repack() {
    let (host, disk) = store_on_small_disk();
    let dead = upload_random(&host, "dead", 1, 14 << 20);
    host.write("mixed/kept", random_bytes(2, 5 << 20));
    let mixed = upload_random(&host, "mixed", 3, 9 << 20);
    host.sh("rm mixed/data");
    let kept = upload(&host, "mixed");
    delete(&host, &dead);
    delete(&host, &mixed);
    fill_to_the_last_byte(&host, &disk);
    // This run has no room to repack, which it may report.
    host.cmd("gc --grace 0s").run();
    super::collect(&host, 2);
    assert!(pack_mebibytes(&host) <= 6, "{} MiB", pack_mebibytes(&host));
    assert_whole(&host, &kept, "mixed");
    host.ok("verify --read-data");
}

#[test]
#[ignore = "needs root: make test-all"]
fn many_records_are_written_at_once_with_no_byte_free() {
    let (host, disk) = store_on_small_disk();
    host.sh("mkdir src; for n in {1..40}; do echo $n > src/n; facetfs bundle upload --repo r --path src -m $n; done");
    fill_to_the_last_byte(&host, &disk);
    assert_eq!(host.ok("bundle prune --repo r --keep 1").lines().count(), 39);
    super::collect(&host, 2);
    assert_eq!(host.sh("find state/store/packs -type f | wc -l"), "2");
    assert_whole(&host, "latest", "src");
}
