//! `mount --pin` and `prefetch`.

use super::host_with_repo;
use crate::support::{Backend, Host, assert_contains, random_bytes, wait_until};

fn publish(host: &Host, version: u64, label: &str) {
    host.write(format!("v{version}/dir/big"), random_bytes(version, 2 << 20));
    host.write(format!("v{version}/version"), version.to_string());
    host.ok(&format!("bundle upload --repo r --path v{version} -m test --label {label}"));
}

const PIN: &str = "--read-only --cache-size 8MiB --pin repos/r/labels/stable";

#[test]
fn a_pinned_path_outlasts_eviction_an_outage_and_a_restart() {
    let host = host_with_repo(Backend::Local);
    publish(&host, 1, "stable");
    let server = host.another("server");
    let mount = server.mount("mnt", PIN);
    for version in 2..8 {
        publish(&host, version, "other");
        host.sh(&format!("diff -r v{version} mnt/repos/r/labels/other"));
    }
    assert_eq!(mount.stats()["pins"][0], "repos/r/labels/stable");
    let _mount = mount.crash_and(|| {
        host.sh("mv store away; rm -r state-server/*/{index,records}");
        server.mount("mnt", PIN)
    });
    host.sh("diff -r v1 mnt/repos/r/labels/stable");
}

#[test]
fn a_pinned_path_switches_only_once_the_next_tree_is_cached() {
    let host = host_with_repo(Backend::Local);
    publish(&host, 1, "stable");
    publish(&host, 2, "next");
    let mount = host.another("server").mount("mnt", PIN);
    host.sh("mv store/packs hidden; facetfs label set --repo r --label stable --bundle next");
    wait_until("the mount says why it is behind", || mount.stats()["pin_error"].is_string());
    host.sh("diff -r v1 mnt/repos/r/labels/stable; mv hidden store/packs");
    wait_until("it switches", || host.read("mnt/repos/r/labels/stable/version") == "2");
    host.sh("mv store away; diff -r v2 mnt/repos/r/labels/stable");
}

#[test]
fn a_pin_that_cannot_be_kept_fails_the_mount() {
    let host = host_with_repo(Backend::Local);
    publish(&host, 1, "stable");
    host.sh("mkdir mnt");
    assert_contains(
        &host.fails(3, "mount --foreground mnt --pin repos/r/labels/typo"),
        "cannot pin repos/r/labels/typo",
    );
    assert_contains(
        &host.fails(2, "mount --foreground mnt --pin repos/r --cache-size 1MiB"),
        "raise --cache-size",
    );
}

#[test]
fn what_was_prefetched_needs_no_store() {
    let host = host_with_repo(Backend::Local);
    publish(&host, 1, "stable");
    let _mount = host.another("server").mount("mnt", "");
    host.sh("facetfs prefetch mnt/repos/r/labels/stable/dir; mv store away; diff -r v1/dir mnt/repos/r/labels/stable/dir");
    assert_contains(&host.script("cat mnt/repos/r/labels/stable/version").fails(1), "Input/output error");
}
