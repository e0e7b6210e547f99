//! Packs: writing them, reading parts of them, and collecting them.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::objects::Objects;
use super::service::Service;
use crate::core::{D, make_rich_tree};
use crate::support::{Host, assert_contains, random_bytes};

const UPLOAD: &str = "bundle upload --repo r --path in -m test";
const DOWNLOAD: &str = "bundle download --repo r --bundle latest --destination out";

pub fn two_writers_make_one_bundle(service: &Service) {
    let host = service.host("diamond");
    make_rich_tree(&host, "all/rich");
    host.write("all/plain/file", random_bytes(2, 1 << 20));
    host.sh("mkdir first; cp -a all/rich first/");
    host.ok(&format!("diamond initialize {D}"));
    let mut adding = host.another("first").cmd(&format!("diamond add {D} --path first")).spawn();
    let mount = host.mount("mnt", "");
    host.sh("split=mnt/repos/r/diamonds/d/splits/second; mkdir $split; cp -a all/plain $split/; facetfs seal $split");
    adding.ok();
    mount.unmount();
    host.another("committer").ok(&format!("diamond commit {D} -m test --expect-splits 2"));
    host.another("reader").ok(DOWNLOAD);
    host.assert_same_tree("all/rich", "out/rich");
    host.assert_same_tree("all/plain", "out/plain");
}

pub fn a_cold_mount_reads_ranges(service: &Service) {
    let (host, bytes) = (service.host("ranges"), random_bytes(3, 12 << 20));
    host.write("in/big", &bytes);
    host.write("in/small", "text");
    host.ok(UPLOAD);
    let reader = host.another("reader");
    let _mount = reader.mount("mnt", "--read-only");
    assert_eq!(reader.read("mnt/repos/r/latest/small"), "text");
    let big = reader.path("mnt/repos/r/latest/big");
    let file = File::open(&big).unwrap();
    for offset in [7_654_321, bytes.len() - 5000, 0] {
        let mut part = [0; 5000];
        file.read_exact_at(&mut part, offset as u64).unwrap();
        assert!(part == bytes[offset..offset + 5000], "at {offset}");
    }
    assert!(std::fs::read(big).unwrap() == bytes);
}

pub fn a_range_past_the_end_is_damage(service: &Service) {
    let host = service.host("truncated");
    host.write("in/big", random_bytes(4, 3 << 20));
    host.ok(UPLOAD);
    let objects = Objects::of(service, &host);
    let (pack, _) = objects.sizes("packs").into_iter().max_by_key(|(_, size)| *size).unwrap();
    objects.put_all([(pack.clone(), objects.get(&pack)[..1000].to_vec())]);
    let reader = host.another("reader");
    let mount = reader.mount("mnt", "--read-only");
    assert_contains(&reader.script("tail -c 1 mnt/repos/r/latest/big").fails(1), "Input/output error");
    assert_contains(&mount.log(), "damaged");
    assert_contains(&host.another("downloader").fails(5, DOWNLOAD), &pack);
    assert_contains(&host.fails(5, "verify --read-data"), "big");
}

pub fn gc_frees_what_was_pruned(service: &Service) {
    let host = service.host("gc");
    let upload = |host: &Host, seed| {
        host.write("in/kept", random_bytes(5, 1 << 20));
        host.write("in/changing", random_bytes(seed, 3 << 20));
        host.ok(UPLOAD)
    };
    let (old, new) = (upload(&host, 6), upload(&host, 7));
    let objects = Objects::of(service, &host);
    let pack_mebibytes = || objects.sizes("packs").values().sum::<u64>() >> 20;
    assert_eq!(pack_mebibytes(), 7);
    host.ok("bundle prune --repo r --keep 1");
    host.ok("gc --grace 0s");
    host.ok("gc --grace 0s");
    assert_eq!(pack_mebibytes(), 4);
    host.fails(3, &format!("bundle show --repo r --bundle {old}"));
    let reader = host.another("reader");
    reader.ok("verify --read-data");
    reader.ok(&DOWNLOAD.replace("latest", &new));
    host.assert_same_tree("in", "out");
}
