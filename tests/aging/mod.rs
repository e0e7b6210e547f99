//! Old, full and busy stores: what they cost, and what must not go wrong in them.

mod collectors;
mod full_disk;
mod indexes;
mod init;
mod races;
mod records;
mod splits;
mod staleness;

use std::fs;
use std::time::Duration;

use crate::support::{Cmd, Host, Mount, random_bytes};

/// Uploads the directory `dir` of the sandbox to the repo `r`.
fn upload(host: &Host, dir: &str) -> String {
    host.ok(&format!("bundle upload --repo r --path {dir} -m {dir}"))
}

/// Uploads a directory with one file, `data`, that does not compress.
fn upload_random(host: &Host, dir: &str, seed: u64, len: usize) -> String {
    host.write(format!("{dir}/data"), random_bytes(seed, len));
    upload(host, dir)
}

/// Makes `count` bundles of the directory `nightly`, whose one file differs.
fn add_bundles(host: &Host, count: u64) -> Vec<String> {
    (0..count).map(|night| upload_random(host, "nightly", 1000 + night, 40)).collect()
}

/// Commits the diamonds `run-0` and on, of the directory `part`. `flags` are for `diamond initialize`.
fn add_diamonds(host: &Host, count: u64, flags: &str) {
    for run in 0..count {
        let diamond = format!("--repo r --diamond run-{run}");
        host.write("part/lib/data", random_bytes(2000 + run, 40));
        host.ok(&format!("diamond initialize {diamond} {flags}"));
        host.ok(&format!("diamond add {diamond} --path part"));
        host.ok(&format!("diamond commit {diamond} -m run"));
    }
}

/// Puts the artifacts `os/libc/strong-0` and on. Each two share a weak key.
fn add_artifacts(host: &Host, count: u64) {
    for build in 0..count {
        host.write("built/data", random_bytes(3000 + build, 40));
        let keys = format!("--strong-key strong-{build} --weak-key weak-{}", build / 2);
        host.ok(&format!("artifact put --project os --element libc {keys} --files built"));
    }
}

/// A directory store gives a record no tag while it is so young that the next one could have the same times.
/// Until then no copy of it is used, so a test would neither save requests nor meet a stale copy.
fn let_records_age() {
    std::thread::sleep(Duration::from_millis(3100));
}

fn delete(host: &Host, bundle: &str) {
    host.ok(&format!("bundle delete --repo r --bundle {bundle}"));
}

fn collect(host: &Host, runs: usize) {
    for _ in 0..runs {
        host.ok("gc --grace 0s");
    }
}

/// The `id` of each item of a `list` command.
fn ids(host: &Host, list: &str) -> Vec<String> {
    let items = host.json(list);
    items.as_array().unwrap().iter().map(|item| item["id"].as_str().unwrap().to_owned()).collect()
}

/// Asserts that a host that has never seen the store gets the files of `dir` from a bundle.
fn assert_whole(host: &Host, bundle: &str, dir: &str) {
    let reader = host.another(&format!("reader-{}", fastrand::u64(..)));
    reader.sh("rm -rf out");
    reader.ok(&format!("bundle download --repo r --bundle {bundle} --destination out"));
    reader.sh(&format!("diff -r {dir} out"));
}

fn traced(host: &Host, arguments: &str) -> Cmd {
    host.cmd(arguments).env("FACETFS_STORE_TRACE", host.path("trace"))
}

/// A mount on `mnt` whose requests [`Requests::during`] sees.
fn traced_mount(host: &Host) -> Mount {
    Mount::start(host, "mnt", traced(host, "mount --foreground mnt"))
}

/// The lines of a store trace: verb, key and bytes moved.
struct Requests(Vec<String>);

impl Requests {
    fn during(host: &Host, work: impl FnOnce()) -> Self {
        let trace = host.write("trace", "");
        work();
        let lines: Vec<_> = fs::read_to_string(trace).unwrap().lines().map(str::to_owned).collect();
        assert!(!lines.is_empty(), "nothing was traced");
        Self(lines)
    }

    /// Those of a command, which must succeed, with its output.
    fn of(host: &Host, arguments: &str) -> (Self, String) {
        let mut output = String::new();
        (Self::during(host, || output = traced(host, arguments).ok()), output)
    }

    /// Those that start like this, such as `get indexes/`.
    fn only(&self, start: &str) -> Self {
        Self(self.0.iter().filter(|line| line.starts_with(start)).cloned().collect())
    }

    fn bytes(&self) -> u64 {
        self.0.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    #[track_caller]
    fn assert_at_most(&self, limit: usize, work: &str) {
        let count = self.0.len();
        assert!(count <= limit, "{work} took {count} requests, over {limit}:\n{}", self.0.join("\n"));
    }
}

/// Runs a command, which must succeed within `limit` requests, and returns its output.
#[track_caller]
fn within(limit: usize, host: &Host, arguments: &str) -> String {
    let (requests, output) = Requests::of(host, arguments);
    requests.assert_at_most(limit, arguments);
    output
}
