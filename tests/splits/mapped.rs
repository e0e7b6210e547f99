//! Pages that were written through a mapping, and that only the kernel has so far.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use super::edit::{Edit, assert_same_bytes, read_skipping_holes};
use super::*;
use crate::support::Mapping;
use crate::support::assert_contains;

/// A split with sparse files of each origin, and their twins in `src`.
fn split_with_sparse_files() -> (Mount, Host) {
    let host = new_host();
    host.sh("mkdir src; echo head > src/base; truncate -s 8M src/base");
    base_on_src(&host);
    let mount = mount_with_split(&host, "");
    host.sh("truncate -s 8M {src,s}/uploaded");
    wait_for_uploads(&mount);
    host.sh("truncate -s 8M {src,s}/new");
    (mount, host)
}

const SPARSE_FILES: [&str; 3] = ["new", "uploaded", "base"];

/// Writes to the file `name` in the split and in `src`, and keeps the split's pages dirty.
fn dirty(host: &Host, name: &str) -> Mapping {
    let [_, in_split] = ["src", "s"].map(|dir| {
        let mut mapping = Mapping::of(&host.path(dir).join(name)).unwrap();
        for offset in [2, 3 * MIB - 3, 8 * MIB - 6] {
            mapping.write(offset, b"mapped").unwrap();
        }
        mapping
    });
    in_split
}

/// Asserts that `script` leaves in `out` a true copy of `s/$name`, while that has dirty pages.
fn assert_copies_dirty_pages(script: &str) {
    let (_mount, host) = split_with_sparse_files();
    for name in SPARSE_FILES {
        let _mapping = dirty(&host, name);
        host.sh(&format!("name={name}; rm -rf out; mkdir out; {script}; cmp src/$name out/$name"));
    }
}

#[test]
fn cp_copies_dirty_pages() {
    assert_copies_dirty_pages("cp s/$name out/");
}

#[test]
fn cp_within_the_split_copies_dirty_pages() {
    assert_copies_dirty_pages("cp s/$name s/copy; cat s/copy > out/$name");
}

#[test]
fn a_sparse_tar_holds_dirty_pages() {
    assert_copies_dirty_pages("tar -C s/ --sparse -c $name | tar -C out -x");
}

#[test]
fn an_upload_of_a_splits_directory_holds_dirty_pages() {
    assert_copies_dirty_pages(
        "facetfs bundle upload --repo r --path s/ -m test
        facetfs bundle download --repo r --bundle latest --destination out",
    );
}

#[test]
fn no_dirty_page_is_taken_for_a_hole() {
    let (_mount, host) = split_with_sparse_files();
    for name in SPARSE_FILES {
        let _mapping = dirty(&host, name);
        let found = read_skipping_holes(&host.path("s").join(name));
        assert_same_bytes(&host.path("src").join(name), &found, name);
    }
}

#[test]
fn the_digest_attribute_covers_dirty_pages() {
    let (_mount, host) = split_with_sparse_files();
    for name in SPARSE_FILES {
        let _mapping = dirty(&host, name);
        let digest = blake3::hash(&fs::read(host.path("src").join(name)).unwrap()).to_string();
        assert_eq!(
            host.sh(&format!("getfattr --only-values -n user.facetfs.blake3 s/{name}")),
            digest,
            "{name}"
        );
    }
}

#[test]
fn dirty_pages_survive_a_sigterm() {
    let (mount, host) = split_with_sparse_files();
    let mappings = SPARSE_FILES.map(|name| dirty(&host, name));
    mount.daemon().signal(Signal::TERM);
    mount.daemon().ok();
    drop((mappings, mount));
    let _mount = host.mount("mnt", "");
    assert_commits_as(&host, "src");
}

#[test]
fn a_seal_waits_for_the_end_of_a_mapping_that_outlived_its_descriptor() {
    let (_mount, host) = split_with_sparse_files();
    let mapping = dirty(&host, "base");
    assert_contains(&host.fails(4, "seal s"), "base is still open for writing");
    drop(mapping);
    assert_commits_as(&host, "src");
}

#[test]
fn scattered_mapped_writes_fetch_a_base_file_at_most_once_and_stage_only_their_pages() {
    let host = new_host();
    write_random(&host, "src/image", 1, 24 * MIB);
    base_on_src(&host);
    let mount = mount_with_split(&host, "");
    for dir in ["s", "src"] {
        let mut mapping = Mapping::of(&host.path(dir).join("image")).unwrap();
        (0..48).rev().for_each(|step| mapping.write(step * MIB / 2 + 4093, b"mapped").unwrap());
    }
    assert_at_most(counter(&mount, "store_read_bytes"), 25 * MIB, "bytes fetched");
    assert_at_most(disk_taken_by(&host, "staging"), 2 * MIB, "bytes staged");
    assert_commits_as(&host, "src");
}

#[test]
fn writeback_keeps_a_time_and_a_mode_that_were_set_after_the_write() {
    let (_mount, host) = split_with_sparse_files();
    for name in SPARSE_FILES {
        let _mapping = dirty(&host, name);
        // With -h, touch opens nothing, so it closes nothing and the pages stay dirty.
        host.sh(&format!("chmod 6755 s/{name}; touch -h -d @1000000000 s/{name}"));
    }
    assert_commits_as(&host, "src");
    for name in SPARSE_FILES {
        assert_eq!(host.sh(&format!("stat -c '%a %Y' {LATEST}/{name}")), "6755 1000000000", "{name}");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn writeback_keeps_a_capability_that_was_set_after_the_write() {
    let (_mount, host) = split_with_sparse_files();
    host.sh("touch model; setcap cap_net_raw+p model");
    let value = host.sh("getfattr -e hex -n security.capability model | sed -n 's/^security.capability=//p'");
    let mapping = dirty(&host, "new");
    host.sh(&format!("setfattr -n security.capability -v {value} s/new"));
    drop(mapping);
    assert_commits_as(&host, "src");
    assert_contains(&host.sh(&format!("getcap {LATEST}/new")), "cap_net_raw");
}

#[test]
fn a_mapped_write_moves_a_time_that_was_set_before_it() {
    let (_mount, host) = split_with_sparse_files();
    let mtime = |path: &str| fs::metadata(host.path(path)).unwrap().mtime();
    host.sh("touch -d @1000000000 s/base");
    Edit::Mapped { offset: 0, len: 1 }.apply(&host.path("s/base")).unwrap();
    let mut mapping = dirty(&host, "new");
    host.sh("touch -h -d @1000000000 s/new");
    mapping.sync().unwrap();
    assert_eq!(mtime("s/new"), 1_000_000_000);
    mapping.write(MIB, b"later").unwrap();
    drop(mapping);
    host.ok("commit s -m test");
    for name in ["base", "new"] {
        assert!(mtime(&format!("{LATEST}/{name}")) > 1_000_000_000, "{name}");
    }
}
