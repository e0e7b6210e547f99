//! What a staging disk that fills may refuse, and what it may not hide.

use std::fs::{self, File};

use super::edit::Edit;
use super::*;
use crate::support::Mapping;
use crate::support::{Disk, assert_contains, errno_of};

const IMAGE_SIZE: u64 = 16 * MIB;

/// Makes `s/dir/image`, and leaves the disk too full for the mapped writes that make it like its twin in `src`.
fn lose_mapped_writes(host: &Host, disk: &Disk) {
    let bytes = random_bytes(1, IMAGE_SIZE as usize);
    host.write("src/dir/image", &bytes);
    host.sh(&format!("mkdir -p s/dir; truncate -s {IMAGE_SIZE} s/dir/image"));
    let mut mapping = Mapping::of(&host.path("s/dir/image")).unwrap();
    mapping.write(0, &bytes).unwrap();
    disk.fill();
    drop(mapping);
}

#[track_caller]
fn assert_loss_is_reported(host: &Host, name: &str) {
    let path = host.path("s").join(name);
    for command in ["seal s", "commit s -m test"] {
        assert_contains(&host.fails(5, command), name);
    }
    // Twice, because the kernel reports a failed writeback by itself, but only once.
    for _ in 0..2 {
        assert!(File::open(&path).unwrap().sync_all().is_err(), "fsync hides the loss");
    }
    drop_pages(&path);
    assert_eq!(errno_of(fs::read(&path)), Some(libc::EIO));
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_refused_writeback_fails_fsync_reads_and_the_seal_through_kills_remounts_and_renames() {
    let host = new_host();
    let disk = Disk::tmpfs(&host, 64);
    let mount = mount_with_split(&host, "");
    lose_mapped_writes(&host, &disk);
    // The disk is still full when the daemon dies, so the note of the loss has had no room either.
    let mount = mount.crash_and(|| {
        disk.free();
        host.mount("mnt", "")
    });
    assert_loss_is_reported(&host, "dir/image");
    host.sh("mv s/dir s/moved; ln s/moved/image s/link; rm s/moved/image; echo more >> s/link");
    mount.unmount();
    let _mount = host.mount("mnt", "");
    assert_loss_is_reported(&host, "link");
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_refused_writeback_is_forgiven_once_its_range_is_rewritten_cut_off_or_removed() {
    for cure in [
        "dd if=src/dir/image of=s/dir/image bs=1M conv=notrunc,fsync",
        "cat src/dir/image > s/dir/image; sync s/dir/image",
        "truncate -s 0 {s,src}/dir/image; truncate -s 1M {s,src}/dir/image; sync s/dir/image",
        "cp src/dir/image s/new; mv s/new s/dir/image",
        "rm {s,src}/dir/image",
    ] {
        let host = new_host();
        let disk = Disk::tmpfs(&host, 64);
        let _mount = mount_with_split(&host, "");
        lose_mapped_writes(&host, &disk);
        disk.free();
        host.sh("dd if=src/dir/image of=s/dir/image bs=4096 count=1 conv=notrunc || :");
        assert_loss_is_reported(&host, "dir/image");
        host.sh(cure);
        assert_commits_as(&host, "src");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_refused_writeback_never_brings_back_the_bases_bytes() {
    let host = new_host();
    write_random(&host, "src/dir/image", 2, IMAGE_SIZE);
    base_on_src(&host);
    let disk = Disk::tmpfs(&host, 64);
    // With no cache to evict, the full disk stays full.
    let _mount = mount_with_split(&host, "--cache-size 1MiB");
    lose_mapped_writes(&host, &disk);
    disk.free();
    assert_loss_is_reported(&host, "dir/image");
}

#[test]
#[ignore = "needs root: make test-all"]
fn writeback_into_allocated_space_needs_no_more_disk() {
    let host = new_host();
    let disk = Disk::tmpfs(&host, 64);
    let _mount = mount_with_split(&host, "");
    let bytes = random_bytes(1, IMAGE_SIZE as usize);
    host.write("src/image", &bytes);
    // Open throughout, because an upload keeps no allocated space.
    let file = File::create(host.path("s/image")).unwrap();
    Edit::Allocate { offset: 0, len: IMAGE_SIZE }.apply(&host.path("s/image")).unwrap();
    let mut mapping = Mapping::of(&host.path("s/image")).unwrap();
    disk.fill();
    mapping.write(0, &bytes).unwrap();
    mapping.sync().unwrap();
    drop((mapping, file));
    disk.free();
    assert_commits_as(&host, "src");
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_write_that_its_caller_saw_refused_does_not_fail_the_seal() {
    let host = new_host();
    write_random(&host, "src/file", 1, 2 * MIB);
    base_on_src(&host);
    let _disk = Disk::tmpfs(&host, 32);
    let _mount = mount_with_split(&host, "");
    let refused = Edit::Append { len: 40 * MIB }.apply(&host.path("s/file"));
    assert_eq!(errno_of(refused), Some(libc::ENOSPC));
    Edit::Truncate { size: 2 * MIB }.apply_to_both(&host, "file");
    assert_commits_as(&host, "src");
}

#[test]
#[ignore = "needs root: make test-all"]
fn dropping_a_synced_file_frees_its_disk_in_an_outage() {
    let host = new_host();
    write_random(&host, "src/big", 1, 40 * MIB);
    let _disk = Disk::tmpfs(&host, 64);
    let mount = mount_with_split(&host, "");
    start_outage(&host);
    host.sh("echo waiting | tee {src,s}/small; cat src/big > s/big; sync s/big");
    wait_until("an upload has failed", || counter(&mount, "errors") > 0);
    for drop_it in ["rm s/big", "mv s/big s/old; : > s/new; mv s/new s/old; rm s/old", "truncate -s 0 s/big"]
    {
        host.sh(&format!("{drop_it}; cat src/big >> s/big; sync s/big"));
    }
    end_outage(&host);
    assert_commits_as(&host, "src");
}

#[test]
#[ignore = "needs root: make test-all"]
fn partly_read_files_give_their_disk_to_a_write() {
    let host = new_host();
    write_random(&host, "old/a", 1, 48 * MIB);
    write_random(&host, "old/b", 2, 48 * MIB);
    upload(&host, "old");
    write_random(&host, "src/output", 3, 48 * MIB);
    let _disk = Disk::tmpfs(&host, 72);
    let _mount = mount_with_split(&host, "");
    host.sh(&format!("cmp -n 12M old/a {LATEST}/a"));
    let _still_open = File::open(host.path(format!("{LATEST}/b"))).unwrap();
    host.sh(&format!("cmp -n 12M old/b {LATEST}/b; cat src/output > s/output"));
    assert_commits_as(&host, "src");
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_refused_fallocate_evicts_nothing() {
    let host = new_host();
    write_random(&host, "src/warm", 1, 8 * MIB);
    upload(&host, "src");
    let _disk = Disk::tmpfs(&host, 64);
    let _mount = mount_with_split(&host, "");
    host.sh(&format!("facetfs prefetch {LATEST}/warm; touch s/huge"));
    for arguments in ["-l 1T", "-l 65M", "--keep-size -o 1G -l 100M"] {
        assert_contains(&host.script(&format!("fallocate {arguments} s/huge")).fails(1), "No space left");
    }
    assert_eq!(host.sh("stat -c '%s %b' s/huge"), "0 0");
    start_outage(&host);
    host.sh(&format!("cmp src/warm {LATEST}/warm"));
}
