//! Readers and writers do not pay for each index file and pack that a store has ever had.

use super::{
    Requests, add_bundles, add_diamonds, assert_whole, collect, traced_mount, upload, upload_random, within,
};
use crate::core::host_with_repo;
use crate::support::{Backend, Host};

/// Uploads `count` times from `grown`, which gains a file each time.
fn grow(host: &Host, count: usize) {
    for number in 0..count {
        host.write(format!("grown/{}/note-{number}", number % 3), format!("note {number}"));
        upload(host, "grown");
    }
}

#[test]
fn a_new_host_starts_cheaply_before_and_after_gc() {
    let host = host_with_repo(Backend::Local);
    let bundles = add_bundles(&host, 48);
    for when in ["before", "after"] {
        host.write("small/file", when);
        let id = within(
            60,
            &host.another(&format!("writer-{when}")),
            "bundle upload --repo r --path small -m small",
        );
        assert_whole(&host, &id, "small");
        let reader = host.another(&format!("reader-{when}"));
        let read = || {
            let mount = traced_mount(&reader);
            assert_eq!(reader.sh(&format!("wc -c < mnt/repos/r/bundles/{}/data", bundles[17])), "40");
            mount.unmount();
        };
        Requests::during(&reader, read).assert_at_most(20, &format!("the first byte {when} gc"));
        host.ok("gc");
    }
}

#[test]
fn a_large_upload_from_a_new_host_still_reuses_what_an_old_store_has() {
    const LARGE: usize = 48 << 20;
    let host = host_with_repo(Backend::Local);
    upload_random(&host, "large", 1, LARGE);
    add_bundles(&host, 40);
    let before = host.store_bytes();
    let id = upload(&host.another("new"), "large");
    let added = host.store_bytes() - before;
    assert!(added < LARGE as u64 / 2, "{added} bytes were stored again");
    assert_whole(&host, &id, "large");
}

#[test]
fn hints_do_not_pile_up_along_a_chain_of_bases() {
    let host = host_with_repo(Backend::Local);
    host.write("part/lib/data", "first");
    upload(&host, "part");
    add_diamonds(&host, 36, "--base latest");
    for when in ["before", "after"] {
        let download = format!("bundle download --repo r --bundle latest --destination {when}");
        within(60, &host.another(when), &download);
        host.sh(&format!("diff -r part {when}; facetfs gc"));
    }
}

#[test]
fn a_file_is_found_although_its_index_file_is_not_among_the_hints() {
    let host = host_with_repo(Backend::Local);
    grow(&host, 72);
    assert_whole(&host, "latest", "grown");

    host.ok("gc");
    let reader = host.another("few");
    let _mount = traced_mount(&reader);
    let read = || assert_eq!(reader.sh("cat mnt/repos/r/latest/*/note-{0,31,71}"), "note 0note 31note 71");
    Requests::during(&reader, read).assert_at_most(30, "reading three files");
}

#[test]
fn gc_combines_small_packs_and_young_index_files_and_then_rests() {
    let host = host_with_repo(Backend::Local);
    grow(&host, 70);
    host.ok("gc");
    assert!(host.list("store/indexes").len() <= 10, "{:?}", host.list("store/indexes"));
    collect(&host, 3);
    let files = || host.sh("find store/packs store/indexes -type f | sort");
    let combined = files();
    assert!(combined.lines().count() <= 20, "{combined}");
    collect(&host, 2);
    assert_eq!(files(), combined, "an idle gc rewrote something");
    within(30, &host.another("new"), "bundle download --repo r --bundle latest --destination copy");
    host.sh("diff -r grown copy; facetfs verify --read-data");
}

#[test]
fn du_gives_one_answer_while_combined_packs_and_their_originals_both_exist() {
    let host = host_with_repo(Backend::Local);
    add_bundles(&host, 40);
    assert!(host.json("gc")["repacked_packs"].as_u64() > Some(0));
    let first = host.json("du");
    for _ in 0..20 {
        assert_eq!(host.json("du"), first);
    }
}

#[test]
#[ignore = "long: make test-all"]
fn gc_does_not_make_other_hosts_read_a_large_index_again() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir many; seq 120000 | split -l 1 -a 4 - many/");
    upload(&host, "many");
    add_bundles(&host, 70);
    collect(&host.another("collector"), 2);
    host.write("small/file", "small");
    let (requests, _) = Requests::of(&host, "bundle upload --repo r --path small -m small");
    requests.assert_at_most(60, "a small upload");
    assert!(requests.only("get").bytes() < 1 << 20, "{:#?}", requests.0);
}
