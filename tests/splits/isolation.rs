//! Work that never ends holds up no other. A test that is held up runs into the time limit.

use super::*;
use crate::core::SPLITS;
use crate::support::Running;

/// Replaces packs by FIFOs, so that each request for one waits for ever.
fn stall(host: &Host, packs: &str) {
    assert!(!packs.is_empty());
    packs.lines().for_each(|pack| drop(host.sh(&format!("rm {pack}; mkfifo {pack}"))));
}

/// Reads each file of a directory on a thread of its own, and returns once all of them have set out.
fn start_readers(host: &Host, dir: &str) -> Running {
    let program = "
import os, sys, threading
ready = threading.Semaphore(0)
def read(path):
    ready.release()
    os.read(os.open(path, os.O_RDONLY), 4096)
    print('finished', flush=True)
for entry in list(os.scandir(sys.argv[1])):
    threading.Thread(target=read, args=[entry.path]).start()
    ready.acquire()
print('started', flush=True)";
    let readers = host.program("python3").args(["-c", program, dir]).spawn();
    wait_until("the readers have started", || !readers.stdout().is_empty() || !readers.stderr().is_empty());
    readers
}

fn assert_stalled_readers_hold_up_nothing(count: u64, file_size: u64) {
    let host = new_host();
    for number in 0..count {
        write_random(&host, &format!("cold/{number}"), number, 8192);
        File::options()
            .write(true)
            .open(host.path(format!("cold/{number}")))
            .unwrap()
            .set_len(file_size)
            .unwrap();
    }
    upload(&host, "cold --label cold");
    let cold_packs = host.sh("find store/packs -type f");
    write_random(&host, "warm/big", 1000, 900_000);
    host.write("warm/small", "text");
    upload(&host, "warm");
    write_random(&host, "src/file", 1001, 2 * MIB);
    // Declared first and so dropped last: a reader cannot be killed while the daemon has its request.
    let readers;
    let mount = mount_with_split(&host, "");
    host.sh(&format!("diff -r warm {LATEST}/; ls -l mnt/repos/r/labels/cold/"));
    stall(&host, &cold_packs);
    let requests = counter(&mount, "store_requests");
    readers = start_readers(&host, "mnt/repos/r/labels/cold/");
    wait_until("they wait for the store", || counter(&mount, "store_requests") > requests);

    ["big", "small"].iter().for_each(|name| drop_pages(&host.path(LATEST).join(name)));
    host.sh(&format!("diff -r warm {LATEST}/; cat src/file > s/file; sync s/file"));
    edit::Edit::Mapped { offset: 5, len: MIB }.apply_to_both(&host, "file");
    drop_pages(&host.path("s/file"));
    host.sh("diff -r src s/");
    assert_eq!((readers.stdout(), readers.stderr()), ("started".into(), String::new()));
}

#[test]
fn stalled_reads_of_small_files_hold_up_no_warm_read_write_or_fsync() {
    assert_stalled_readers_hold_up_nothing(100, 8192);
}

#[test]
fn seven_hundred_stalled_reads_of_large_files_hold_up_no_warm_read_write_or_fsync() {
    assert_stalled_readers_hold_up_nothing(700, 200_000);
}

/// Asserts that another split uploads and seals while the seal of `s` is under way, and stays so.
fn assert_seal_holds_up_no_other_split(host: &Host, mount: &Mount) {
    let mut endless = host.cmd("seal s").spawn();
    mount.daemon().reach("seal.uploading").resume("seal.uploading");
    write_random(host, &format!("{SPLITS}/other/first"), 7, 2 * MIB);
    wait_until("the other split uploads", || counter(mount, "store_written_bytes") > 2 * MIB);
    write_random(host, &format!("{SPLITS}/other/second"), 8, 2 * MIB);
    host.ok(&format!("seal {SPLITS}/other"));
    assert!(!endless.has_ended(), "{}", endless.stderr());
}

fn mount_pausing_in_a_seal(host: &Host) -> Mount {
    let mount = Mount::start(host, "mnt", host.cmd("mount --foreground mnt").pausing_at(&["seal.uploading"]));
    start_split(host);
    mount
}

/// More of them than the daemon has threads to hash with.
const MAKE_HUGE_FILES: &str = "for n in $(seq $((2 * $(nproc) + 2))); do truncate -s 1T s/huge$n; done";

#[test]
fn the_seal_of_huge_sparse_files_holds_up_no_other_split() {
    let host = new_host();
    let mount = mount_pausing_in_a_seal(&host);
    host.sh(MAKE_HUGE_FILES);
    assert_seal_holds_up_no_other_split(&host, &mount);
}

#[test]
fn a_seal_that_waits_for_the_store_holds_up_no_other_split() {
    let host = new_host();
    (0..8).for_each(|number| write_random(&host, &format!("src/{number}"), 100 + number, MIB));
    base_on_src(&host);
    let mount = mount_pausing_in_a_seal(&host);
    stall(&host, &host.sh("find store/packs -type f -size +1M"));
    host.sh("echo more | tee -a s/*");
    assert_seal_holds_up_no_other_split(&host, &mount);
}

#[test]
fn huge_sparse_files_hold_up_no_other_split_nor_their_own_once_they_are_gone() {
    let host = new_host();
    let mount = mount_with_split(&host, "");
    host.sh(MAKE_HUGE_FILES);
    for round in 1..=2 {
        write_random(&host, &format!("{SPLITS}/other/{round}"), round, 2 * MIB);
        wait_until("the other split uploads", || counter(&mount, "store_written_bytes") > round * 2 * MIB);
    }
    host.ok(&format!("seal {SPLITS}/other"));
    host.sh(&format!(
        "truncate -s 5 s/huge1; mv s/huge1 s/small; rm s/huge*; cp -r {SPLITS}/other src; cp s/small src/"
    ));
    assert_commits_as(&host, "src");
}
