//! Who may ask for a reload, and of which daemons.

use std::io::{BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use super::new_host;
use crate::support::{Host, assert_contains, binary, in_checkout};

/// In a network namespace too, where `reload --all` can reach no daemon but the script's own.
fn run_isolated(host: &Host, script: &str) -> String {
    host.contained_script("exec unshare --net bash -euc \"$SCRIPT\"").env("SCRIPT", script).ok()
}

#[test]
#[ignore = "needs root: make test-all"]
fn another_user_cannot_have_roots_daemon_run_a_binary() {
    let host = new_host();
    let mount = host.mount("mnt", "--allow-other --writers 4001");
    host.sh("printf '#!/bin/sh\ntouch %s/ran' $PWD > mine; chmod 755 mine");
    assert_contains(&host.script_by(4001, "facetfs reload mnt --binary mine").fails(1), "may not reload");
    host.script_by(4001, "facetfs reload --all").ok();
    assert!(!host.path("ran").exists());
    assert_eq!(mount.stats()["reloads"], 0);
}

#[test]
#[ignore = "needs root: make test-all"]
fn an_ordinary_users_mount_is_reloaded_by_that_user_and_by_root() {
    let host = new_host();
    host.script_by(1, "true").ok();
    host.sh("mkdir mnt dev; chown -R 1 .");
    // A mount namespace with a /dev/fuse that anyone may open, as udev makes it on a real host.
    let script = "mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        user() { setpriv --reuid 1 --regid 1 --clear-groups \"$@\"; }
        s=mnt/repos/r/diamonds/d/splits/s
        user bin/facetfs mount mnt; user mkdir -p $s
        user sh -ec \"exec 3> $s/file; echo one >&3; bin/facetfs reload mnt; echo two >&3\"
        bin/facetfs reload mnt; bin/facetfs reload --all
        user bin/facetfs commit $s -m test > /dev/null; user cat mnt/repos/r/latest/file
        user bin/facetfs status --json | grep -o '\"reloads\": *[0-9]*' | tr -dc '0-9\\n'
        ps -o uid= -C facetfs | tr -d ' '; user bin/facetfs unmount mnt";
    assert_eq!(run_isolated(&host, script), "one\ntwo\n3\n1");
}

#[test]
fn a_daemon_of_a_release_without_reload_is_named_as_such() {
    let host = new_host();
    let (store, mount) = (host.json("status")["id"].as_str().unwrap().to_owned(), host.mount("mnt", ""));
    // Its socket sorts before the real daemon's, and it gives the status of such a release.
    let name = format!("facetfs/{store}/{}/0", mount.point.metadata().unwrap().dev());
    let old = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
    let status = serde_json::json!({"Ok": {"pid": 1, "path": mount.point}});
    std::thread::spawn(move || {
        for mut stream in old.incoming().flatten() {
            BufReader::new(&stream).read_line(&mut String::new()).unwrap();
            writeln!(stream, "{status}").unwrap();
        }
    });
    let complaint = host.fails(4, "reload mnt");
    assert_contains(&complaint, "a release that cannot hand a mount over");
    assert_contains(&complaint, "mount it again");
    assert_contains(&host.fails(3, "reload store"), "not a facetfs mount point");
}

#[test]
#[ignore = "needs root, dpkg-dev and systemd: make test-all"]
fn a_package_upgrade_reloads_the_mounts_of_the_packaged_binary_and_no_other() {
    let host = new_host();
    let package = host.program(in_checkout("scripts/build-deb")).arg(binary()).arg(".").ok();
    // Installed into overlays that only this namespace sees.
    let script = format!(
        "mkdir layers mnt other; mount -t tmpfs tmpfs layers; mount -t tmpfs tmpfs /run
        for dir in usr etc var/lib/dpkg var/log; do
            mkdir -p layers/$dir/{{upper,work}}; mount -t overlay -o lowerdir=/$dir,upperdir=layers/$dir/upper,workdir=layers/$dir/work overlay /$dir
        done
        facetfs mount other
        export PATH=/usr/bin:/usr/sbin; s=mnt/repos/r/diamonds/d/splits/s
        dpkg --no-triggers -i {package} >&2; mount -t facetfs $PWD/store mnt -o state_dir=$PWD/state
        mkdir -p $s; exec 3> $s/file; echo one >&3
        dpkg --no-triggers -i {package} >&2; echo two >&3; exec 3>&-
        cat $s/file; readlink /proc/$(pgrep -nx facetfs)/exe; facetfs unmount mnt
        facetfs status --json | grep -o '\"reloads\": *[0-9]*' | tr -dc 0-9; facetfs unmount other"
    );
    assert_eq!(run_isolated(&host, &script), "one\ntwo\n/usr/bin/facetfs\n0");
}
