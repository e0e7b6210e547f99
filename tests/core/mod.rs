//! Stores, bundles, diamonds and the mount.

mod base_edits;
mod bundles;
mod collection;
mod diamonds;
mod faults;
mod mounts;
mod pins;
mod posix;
mod scale;
mod users;
mod verification;

use crate::support::{Backend, Host, random_bytes};

/// A host whose store has the repo `r`.
pub fn host_with_repo(backend: Backend) -> Host {
    let host = Host::new(backend);
    host.ok("repo create --repo r");
    host
}

/// Makes a tree with every kind of entry and of metadata that this user can make.
pub fn make_rich_tree(host: &Host, dir: &str) {
    host.write(format!("{dir}/big"), random_bytes(1, 3 << 20));
    host.sh(&format!(
        r#"cd {dir}
        mkdir -p a/b/c empty locked; : > zero; echo text > a/b/c/file; seq 100000 > numbers
        printf x > "$(printf 'odd \n\377\033name')"; printf y > ./-rf
        ln a/b/c/file a/link; ln a/link link; ln -s ../nowhere a/dangling; mkfifo fifo
        truncate -s 40M sparse; echo middle | dd of=sparse bs=1M seek=20 conv=notrunc status=none
        setfattr -n user.color -v blue numbers a; setfacl -m u:1234:rx numbers; setfacl -d -m g:99:rwx a/b
        if [ "$(id -u)" = 0 ]; then
            mknod null c 1 3; mknod disk b 259 70000; chown 1234:5678 zero; chown -h 7:8 a/dangling
            setcap cap_net_raw+p big
        fi
        chmod 4755 zero; chmod 1777 empty; echo secret > locked/file; chmod 500 locked
        touch -d '1969-07-20 20:17:40.123456789 UTC' zero; touch -d '2400-01-01 UTC' a/b"#
    ));
}

/// Flags that name the diamond `d` of the repo `r`.
pub const D: &str = "--repo r --diamond d";
/// Where a mount on `mnt` shows that diamond, and its splits.
pub const DIAMOND: &str = "mnt/repos/r/diamonds/d";
pub const SPLITS: &str = "mnt/repos/r/diamonds/d/splits";

pub fn host_with_diamond(backend: Backend) -> Host {
    let host = host_with_repo(backend);
    host.ok(&format!("diamond initialize {D}"));
    host
}

/// Starts the split `s` of the diamond `d` on the mount at `mnt`, and links `s` in the sandbox to it.
pub fn start_split(host: &Host) {
    host.sh(&format!("mkdir -p {SPLITS}/s; ln -s {SPLITS}/s s"));
}

/// The `state` of each item of a `list` command.
pub fn states(host: &Host, list: &str) -> Vec<String> {
    host.json(list)
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item["state"].as_str().unwrap().to_owned())
        .collect()
}
