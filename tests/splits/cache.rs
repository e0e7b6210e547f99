//! The cache serves only true bytes, keeps to its size, and gives up nothing without need.

use std::fs;
use std::os::unix::fs::FileExt;

use super::*;
use crate::support::{errno_of, free_port};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Cached {
    Whole,
    Partly,
}

/// A mount whose cache has all of `image`, or its start.
fn mount_with_cached_image(cached: Cached) -> (Mount, Host) {
    let host = new_host();
    write_random(&host, "src/image", 1, 6 * MIB);
    upload(&host, "src");
    let mount = host.mount("mnt", "");
    host.sh(&match cached {
        Cached::Whole => format!("facetfs prefetch {LATEST}/image; cmp src/image {LATEST}/image"),
        Cached::Partly => format!("cmp -n 100000 src/image {LATEST}/image"),
    });
    (mount, host)
}

/// Changes a few bytes of each large file in the cache, and tells how many files those were.
fn alter_cache_files(host: &Host, hide_it: bool) -> usize {
    let paths = host.sh("find state -path '*/cache/*' -type f -size +100k");
    for path in paths.lines() {
        let file = File::options().write(true).open(host.path(path)).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(b"altered", 50_000).unwrap();
        if hide_it {
            file.set_modified(modified).unwrap();
        }
    }
    paths.lines().count()
}

const ALTERATIONS: [(Cached, bool); 4] =
    [(Cached::Whole, false), (Cached::Whole, true), (Cached::Partly, false), (Cached::Partly, true)];

#[track_caller]
fn assert_image_is_true(host: &Host, case: (Cached, bool)) {
    let compared = host.script(&format!("cmp src/image {LATEST}/image")).run();
    assert_eq!(compared.code, Some(0), "{case:?}: {compared:?}");
}

#[test]
fn a_cache_file_altered_between_mounts_is_fetched_again() {
    for (cached, hide_it) in ALTERATIONS {
        let (mount, host) = mount_with_cached_image(cached);
        mount.unmount();
        // A mount need not leave partly read files behind.
        assert!(alter_cache_files(&host, hide_it) > 0 || cached == Cached::Partly);
        let _mount = host.mount("mnt", "");
        assert_image_is_true(&host, (cached, hide_it));
    }
}

#[test]
fn a_cache_file_altered_under_a_running_mount_is_fetched_again() {
    for (cached, hide_it) in ALTERATIONS {
        let (_mount, host) = mount_with_cached_image(cached);
        assert!(alter_cache_files(&host, hide_it) > 0);
        drop_pages(&host.path(format!("{LATEST}/image")));
        assert_image_is_true(&host, (cached, hide_it));
    }
}

#[test]
fn an_altered_cache_file_does_not_reach_a_bundle_through_an_edit() {
    let (_mount, host) = mount_with_cached_image(Cached::Whole);
    host.ok(&format!("diamond initialize {D} --base latest"));
    start_split(&host);
    assert!(alter_cache_files(&host, true) > 0);
    host.sh("echo more | tee -a {src,s}/image");
    assert_commits_as(&host, "src");
}

#[test]
fn a_cache_file_that_nobody_altered_needs_no_store_after_a_remount() {
    let (mount, host) = mount_with_cached_image(Cached::Whole);
    mount.unmount();
    start_outage(&host);
    let _mount = host.mount("mnt", "");
    assert_image_is_true(&host, (Cached::Whole, false));
}

fn assert_partly_read_files_keep_to_the_limit(points: &[&str]) {
    let host = new_host();
    (0..8).for_each(|number| write_random(&host, &format!("src/{number}"), number, 7 * MIB));
    upload(&host, "src");
    let _mounts: Vec<_> = points.iter().map(|point| host.mount(point, "--cache-size 8MiB")).collect();
    for (number, point) in (0..8).zip(points.iter().cycle()) {
        host.sh(&format!("cmp -n 3M src/{number} {point}/repos/r/latest/{number}"));
        assert_at_most(disk_taken_by(&host, "cache"), 8 * MIB, &format!("the cache after file {number}"));
    }
    assert!(disk_taken_by(&host, "cache") > 0);
}

#[test]
fn the_cache_keeps_to_its_size_with_partly_read_files() {
    assert_partly_read_files_keep_to_the_limit(&["mnt"]);
}

#[test]
fn two_mounts_keep_one_cache_to_its_size_with_partly_read_files() {
    assert_partly_read_files_keep_to_the_limit(&["a", "b"]);
}

#[test]
fn a_partly_read_file_gives_way_to_a_pin() {
    let host = new_host();
    write_random(&host, "other/image", 1, 24 * MIB);
    write_random(&host, "old/kernel", 2, MIB);
    write_random(&host, "new/kernel", 3, 18 * MIB);
    upload(&host, "other --label other");
    upload(&host, "old --label stable");
    let mount = host.mount("mnt", "--cache-size 32MiB --pin repos/r/labels/stable");
    let _still_open = File::open(host.path("mnt/repos/r/labels/other/image")).unwrap();
    host.sh("cmp -n 16M other/image mnt/repos/r/labels/other/image");
    upload(&host, "new --label stable");
    wait_until("the pin follows the label", || {
        assert_eq!(mount.stats()["pin_error"].as_str(), None);
        fs::metadata(host.path("mnt/repos/r/labels/stable/kernel")).unwrap().len() == 18 * MIB
    });
    start_outage(&host);
    host.sh("cmp new/kernel mnt/repos/r/labels/stable/kernel");
}

#[test]
fn reads_that_fail_evict_nothing() {
    let host = new_host();
    write_random(&host, "src/warm", 1, 6 * MIB);
    write_random(&host, "src/cold", 2, 12 * MIB);
    upload(&host, "src");
    // Room for the warm file and the start of the cold one, and not for much more.
    let _mount = host.mount("mnt", "--cache-size 10MiB");
    host.sh(&format!("facetfs prefetch {LATEST}/warm; cmp -n 1 src/cold {LATEST}/cold"));
    let cold = File::open(host.path(format!("{LATEST}/cold"))).unwrap();
    start_outage(&host);
    for attempt in 0..100 {
        let offset = (4 + attempt % 8) * MIB;
        assert_eq!(errno_of(cold.read_exact_at(&mut vec![0; MIB as usize], offset)), Some(libc::EIO));
    }
    host.sh(&format!("cmp src/warm {LATEST}/warm"));
    end_outage(&host);
    host.sh(&format!("cmp src/cold {LATEST}/cold"));
}

#[test]
#[ignore = "needs moto: make test-all"]
fn cached_files_stay_readable_while_the_bucket_denies_access() {
    let host = host_with_repo(Backend::S3);
    host.write("src/dir/small", "text");
    write_random(&host, "src/big", 1, 2 * MIB);
    let id = upload(&host, "src --label stable");
    let port = free_port();
    let _mount = host.mount("mnt", &format!("--metrics 127.0.0.1:{port}"));
    let read_all = || {
        host.sh(&format!("for d in latest labels/stable bundles/{id}; do diff -r src mnt/repos/r/$d/; done"))
    };
    read_all();
    let bucket = host.store.split('/').nth(2).unwrap();
    host.sh(&format!("curl -sSf --noproxy '*' $AWS_ENDPOINT/_deny/{bucket}"));
    wait_until("the mount has been denied", || {
        read_all();
        let metrics = host.sh(&format!("curl -sSf --noproxy '*' http://127.0.0.1:{port}/metrics"));
        !metrics.contains("\nfacetfs_store_failures_total 0")
    });
    drop_pages(&host.path(format!("{LATEST}/big")));
    read_all();
}
