//! An edit of a file that is in the store costs only what it touches.

use std::fs::{self, File};

use super::edit::Edit;
use super::*;
use crate::support::Disk;

const SIZE: u64 = 32 * MIB + 123;
/// None of them begins or ends at the edge of a page or a chunk.
const EDITS: [Edit; 6] = [
    Edit::Append { len: 1 },
    Edit::Write { offset: 1, len: 10 },
    Edit::Write { offset: 9 * MIB + 77, len: 70_000 },
    Edit::Punch { offset: 15 * MIB + 5, len: 3 * MIB },
    Edit::Truncate { size: 30 * MIB + 9 },
    Edit::Truncate { size: 40 * MIB + 1 },
];
/// Less than any chunk of a large file, so it leaves room for records and directories only.
const NO_FILE_DATA: u64 = 100 << 10;

fn host_with_base_file() -> Host {
    let host = new_host();
    write_random(&host, "src/file", 1, SIZE);
    base_on_src(&host);
    host
}

fn make_edits(host: &Host) {
    EDITS.iter().for_each(|edit| edit.apply_to_both(host, "file"));
}

#[test]
fn edits_of_a_base_file_fetch_nothing_and_stage_only_what_they_write() {
    let host = host_with_base_file();
    let mount = mount_with_split(&host, "");
    make_edits(&host);
    assert_at_most(counter(&mount, "store_read_bytes"), NO_FILE_DATA, "bytes fetched");
    assert_at_most(disk_taken_by(&host, "staging"), MIB / 4, "bytes staged");
    host.sh("cmp src/file s/file");
    assert_commits_as(&host, "src");
}

#[test]
fn edits_of_a_file_that_the_split_uploaded_cost_as_little() {
    let host = new_host();
    write_random(&host, "src/file", 1, SIZE);
    let mount = mount_with_split(&host, "--cache-size 4MiB");
    host.sh("cat src/file > s/file");
    wait_until("it is only in the store", || {
        counter(&mount, "waiting_files") == 0 && disk_taken_by(&host, "staging") == 0
    });
    let before = counter(&mount, "store_read_bytes");
    make_edits(&host);
    assert_at_most(counter(&mount, "store_read_bytes") - before, NO_FILE_DATA, "bytes fetched");
    assert_at_most(disk_taken_by(&host, "staging"), MIB / 4, "bytes staged");
    assert_commits_as(&host, "src");
}

#[test]
fn edits_of_a_cold_file_work_in_an_outage_and_survive_a_kill() {
    let host = host_with_base_file();
    let mount = mount_with_split(&host, "");
    host.sh("ls -l s/");
    start_outage(&host);
    make_edits(&host);
    let _mount = mount.crash_and(|| host.mount("mnt", ""));
    Edit::Append { len: 5000 }.apply_to_both(&host, "file");
    host.sh("cmp -i 31M src/file s/file");
    host.fails(6, "seal s");
    end_outage(&host);
    assert_commits_as(&host, "src");
}

#[test]
fn the_upload_of_a_new_file_leaves_an_edited_one_alone() {
    let host = host_with_base_file();
    let mount = mount_with_split(&host, "");
    make_edits(&host);
    for round in 1..=2 {
        write_random(&host, &format!("s/new{round}"), 10 + round, MIB);
        wait_until("the new file is uploaded", || counter(&mount, "store_written_bytes") > round * MIB);
    }
    assert_at_most(counter(&mount, "store_read_bytes"), NO_FILE_DATA, "bytes fetched");
}

#[test]
fn a_seal_streams_an_edited_file_reuses_its_chunks_and_agrees_with_an_upload() {
    let host = host_with_base_file();
    let _mount = mount_with_split(&host, "");
    make_edits(&host);
    host.sh("touch -d @1 {s,src}/{file,.}");
    let stored = host.store_bytes();
    host.ok("commit s -m test");
    assert_at_most(host.store_bytes() - stored, 5 * MIB, "bytes added to the store");
    assert_at_most(disk_taken_by(&host, "cache"), 2 * MIB, "bytes in the cache");
    assert_eq!(disk_taken_by(&host, "staging"), 0);
    let root_of_latest = || host.json("bundle show --repo r --bundle latest")["root"].clone();
    let committed = root_of_latest();
    upload(&host, "src");
    assert_eq!(committed, root_of_latest());
}

#[test]
fn a_copy_and_its_source_keep_their_own_edits() {
    let host = host_with_base_file();
    let _mount = mount_with_split(&host, "");
    host.sh("for d in src s; do cp $d/file $d/early; ln $d/file $d/link; done");
    make_edits(&host);
    host.sh("for d in src s; do cp $d/file $d/late; done");
    Edit::Write { offset: 5, len: 300_000 }.apply_to_both(&host, "early");
    Edit::Truncate { size: 9 * MIB + 100 }.apply_to_both(&host, "late");
    Edit::Append { len: 7 }.apply_to_both(&host, "link");
    assert_commits_as(&host, "src");
}

#[test]
fn edits_survive_a_kill_at_any_step_of_their_seal() {
    for point in ["seal.uploading", "writer.packs-stored", "mount.uploaded", "mount.journaled", "seal.frozen"]
    {
        let host = new_host();
        write_random(&host, "src/file", 1, 3 * MIB);
        base_on_src(&host);
        let mount = Mount::start(&host, "mnt", host.cmd("mount --foreground mnt").failing_at(point, "kill"));
        start_split(&host);
        Edit::Write { offset: MIB + 1, len: 5000 }.apply_to_both(&host, "file");
        assert_ne!(host.cmd("seal s").run().code, Some(0), "{point}");
        let _mount = mount.crash_and(|| host.mount("mnt", ""));
        assert_commits_as(&host, "src");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_file_larger_than_the_staging_disk_can_be_edited_and_committed() {
    let host = host_with_base_file();
    let _disk = Disk::tmpfs(&host, 24);
    let _mount = mount_with_split(&host, "");
    make_edits(&host);
    assert_commits_as(&host, "src");
}

#[test]
#[ignore = "needs root and a loop device: make test-all"]
fn a_power_loss_keeps_synced_edits_and_turns_no_other_into_zeros() {
    let host = host_with_base_file();
    let disk = Disk::ext4(&host);
    let mount = mount_with_split(&host, "");
    let sync = |path: &str| File::open(host.path(path)).unwrap().sync_all().unwrap();
    make_edits(&host);
    sync("s/file");
    let old = fs::read(host.path("src/file")).unwrap();
    // Over stored bytes, over a synced edit, and over the edge of a hole.
    for offset in [4 * MIB + 3, 9 * MIB, 15 * MIB - 100_000] {
        Edit::Write { offset, len: 200_000 }.apply_to_both(&host, "file");
    }
    // This takes the journal to the disk ahead of those bytes.
    sync(host.write("s/other", "synced").to_str().unwrap());
    disk.lose_power();
    let _mount = mount.crash_and(|| {
        disk.restart();
        host.mount("mnt", "")
    });
    let [new, found] = ["src/file", "s/file"].map(|path| fs::read(host.path(path)).unwrap());
    assert_eq!((found.len(), host.read("s/other")), (old.len(), "synced".into()));
    assert_eq!((0..found.len()).find(|&at| found[at] != old[at] && found[at] != new[at]), None);
    host.write("src/file", found);
    host.write("src/other", "synced");
    assert_commits_as(&host, "src");
}
