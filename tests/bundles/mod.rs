//! The daily commands on bundles: choosing files, getting them out, archives, copies, and what is printed.

mod archives;
mod choosing;
mod copies;
mod mapped;
mod printing;
mod provenance;
mod reading;
mod updating;

use crate::core::{host_with_repo, make_rich_tree};
use crate::support::{Backend, Host, assert_contains, random_bytes};

const UPLOAD: &str = "bundle upload --repo r -m test";
const LATEST: &str = "--repo r --bundle latest";
const MIB: usize = 1 << 20;

fn new_host() -> Host {
    host_with_repo(Backend::Local)
}

/// Makes files that hold their own paths.
fn write_files(host: &Host, dir: &str, paths: &str) {
    for path in paths.split(' ') {
        host.write(format!("{dir}/{path}"), path);
    }
}

/// One field of each item of a listing, with spaces between.
fn column(host: &Host, listing: &str, field: &str) -> String {
    let items = host.json(listing);
    items.as_array().unwrap().iter().map(|item| item[field].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

fn latest_files(host: &Host) -> String {
    column(host, &format!("bundle files {LATEST}"), "path")
}

/// Runs `facetfs`, and adds up the bytes of the store requests whose verb and key begin with `kind`.
fn bytes_moved(host: &Host, arguments: &str, kind: (&str, &str)) -> usize {
    host.cmd(arguments).env("FACETFS_STORE_TRACE", host.write("trace", "")).ok();
    let bytes = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        (words[0].starts_with(kind.0) && words[1].starts_with(kind.1))
            .then(|| words[2].parse::<usize>().unwrap())
    };
    host.read("trace").lines().filter_map(bytes).sum()
}
