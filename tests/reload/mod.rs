//! A reload hands a mount to a new binary, and no program sees more than a pause.

mod asking;
mod held;
mod hosts;
mod trouble;

use crate::core::{host_with_repo, start_split};
use crate::support::{Backend, Host, Mount};

const LATEST: &str = "mnt/repos/r/latest";

fn new_host() -> Host {
    host_with_repo(Backend::Local)
}

/// A mount on `mnt`, with a running split at `s`.
fn mounted_split() -> (Host, Mount) {
    let host = new_host();
    let mount = host.mount("mnt", "");
    start_split(&host);
    (host, mount)
}

/// Uploads from another host, so that this one's cache stays cold, and gives the bundle's id.
fn upload(host: &Host, dir: &str) -> String {
    host.another("uploader").ok(&format!("bundle upload --repo r -m test --path {dir}"))
}

#[track_caller]
fn reload(host: &Host, mount: &Mount) {
    let before = mount.stats();
    host.cmd("reload").arg(&mount.point).ok();
    let after = mount.stats();
    assert_eq!(after["reloads"], before["reloads"].as_u64().unwrap() + 1);
    assert_eq!(after["pid"], before["pid"]);
}
