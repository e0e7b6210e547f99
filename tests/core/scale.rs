//! Costs that must not grow with the store or with a directory, counted in requests and bytes.

use super::{D, host_with_diamond, host_with_repo};
use crate::support::{Backend, Host, random_bytes};

/// The requests that a new host makes, and the bytes that it reads, to mount and run `script`.
fn cold_cost(host: &Host, name: &str, script: &str) -> (u64, u64) {
    let mount = host.another(name).mount("mnt", "");
    host.sh(script);
    let stats = mount.stats();
    mount.unmount();
    (stats["store_requests"].as_u64().unwrap(), stats["store_read_bytes"].as_u64().unwrap())
}

#[test]
fn the_first_byte_on_a_new_host_costs_the_same_in_a_larger_store() {
    let host = host_with_repo(Backend::Local);
    let upload = |seed| {
        host.write("src/a/b/file", random_bytes(seed, 1000));
        host.ok("bundle upload --repo r --path src -m test")
    };
    let script = format!("head -c 1 mnt/repos/r/bundles/{}/a/b/file | wc -c", upload(0));
    let (small, _) = cold_cost(&host, "first", &script);
    (1..30).for_each(|seed| drop(upload(seed)));
    let (large, _) = cold_cost(&host, "second", &script);
    // A slow machine may see a record expire, and read it again.
    assert!(small <= 12 && large <= 12, "{small} and {large} requests");
}

#[test]
fn a_commit_of_disjoint_splits_reads_only_their_roots() {
    let host = host_with_diamond(Backend::Local);
    for split in 0..3 {
        host.sh(&format!("mkdir -p in{split}/{split}; cd in{split}/{split}; seq -f 'a-rather-long-name-%g' 8000 | xargs touch"));
        host.ok(&format!("diamond add {D} --path in{split}"));
    }
    let before = host.store_bytes();
    host.another("cold")
        .cmd(&format!("diamond commit {D} -m test"))
        .env("FACETFS_STORE_TRACE", host.path("trace"))
        .ok();
    assert_eq!(host.read("trace").lines().filter(|line| line.starts_with("get packs/")).count(), 3);
    assert!(host.store_bytes() < before + 4096);
}

#[test]
#[ignore = "long, and needs root: make test-all"]
fn one_cold_stat_among_a_million_entries_reads_under_a_mebibyte() {
    let host = host_with_diamond(Backend::Local);
    std::fs::create_dir_all(host.path("src/huge")).unwrap();
    // On tmpfs, because a million files take minutes to make and remove on a disk.
    let script = format!(
        "mount -t tmpfs -o nr_inodes=0 tmpfs src/huge; (cd src/huge; seq -f 'entry-%07.0f' 0 999999 | xargs touch)
        facetfs diamond add {D} --path src; facetfs diamond commit {D} -m million"
    );
    host.contained_script(&script).ok();
    let (_, bytes) = cold_cost(&host, "cold", "stat mnt/repos/r/latest/huge/entry-0654321");
    println!("one cold stat read {bytes} bytes");
    assert!(bytes < 1 << 20);
    let _mount = host.mount("mnt", "");
    assert_eq!(host.sh("ls -U mnt/repos/r/latest/huge | uniq | wc -l"), "1000000");
}
