//! A split never loses, hides or misserves a write, and shares the host fairly with all else in a mount.

mod cache;
mod daemon;
mod damage;
mod edit;
mod full_disk;
mod growing;
mod handles;
mod isolation;
mod listings;
mod mapped;
mod model;
mod owners;
mod requests;
mod resources;
mod sealing;
mod stored_files;
mod workloads;

use std::fs::File;
use std::path::Path;

use rustix::fs::Advice;

use crate::core::{D, host_with_repo, start_split};
use crate::support::{Backend, Host, Mount, random_bytes, wait_until};

const MIB: u64 = 1 << 20;
const LATEST: &str = "mnt/repos/r/latest";

fn new_host() -> Host {
    host_with_repo(Backend::Local)
}

fn write_random(host: &Host, path: &str, seed: u64, len: u64) {
    host.write(path, random_bytes(seed, len as usize));
}

/// Uploads from another host, so that this one's cache stays cold. `arguments` begins with the directory.
fn upload(host: &Host, arguments: &str) -> String {
    host.another("uploader").ok(&format!("bundle upload --repo r -m test --path {arguments}"))
}

/// Makes `src` the base of the diamond that [`mount_with_split`] starts a split in.
fn base_on_src(host: &Host) {
    upload(host, "src");
    host.ok(&format!("diamond initialize {D} --base latest"));
}

/// A mount on `mnt`, with a running split at `s`.
fn mount_with_split(host: &Host, arguments: &str) -> Mount {
    let mount = host.mount("mnt", arguments);
    start_split(host);
    mount
}

fn counter(mount: &Mount, name: &str) -> u64 {
    mount.stats()[name].as_u64().unwrap_or_else(|| panic!("status has no number {name}"))
}

fn wait_for_uploads(mount: &Mount) {
    wait_until("all is uploaded", || counter(mount, "waiting_files") == 0);
}

fn start_outage(host: &Host) {
    std::fs::rename(host.path("store"), host.path("away")).unwrap();
}

fn end_outage(host: &Host) {
    std::fs::rename(host.path("away"), host.path("store")).unwrap();
}

/// Mounts on `reader` with an empty state directory, so that what it shows is what the store holds.
fn mount_new_reader(host: &Host) -> Mount {
    host.another(&fastrand::u64(..).to_string()).mount("reader", "--read-only")
}

/// Commits `s`, and asserts that the store then holds the names and bytes that `expected` has.
#[track_caller]
fn assert_commits_as(host: &Host, expected: &str) {
    host.ok("commit s -m test");
    let _reader = mount_new_reader(host);
    host.sh(&format!("diff -r {expected}/ reader/repos/r/latest/"));
}

/// The disk taken by the files under each directory called `name` in the state directory.
fn disk_taken_by(host: &Host, name: &str) -> u64 {
    // `find` fails if a file goes while it looks.
    let blocks = host.script(&format!("find state -path '*/{name}/*' -type f -printf '%b\n'")).run().stdout;
    blocks.lines().map(|blocks| 512 * blocks.parse::<u64>().unwrap()).sum()
}

/// Makes the next read of a file reach the daemon.
fn drop_pages(path: &Path) {
    rustix::fs::fadvise(File::open(path).unwrap(), 0, None, Advice::DontNeed).unwrap();
}

#[track_caller]
fn assert_at_most(actual: u64, limit: u64, what: &str) {
    assert!(actual <= limit, "{what}: {actual}, which is more than {limit}");
}
