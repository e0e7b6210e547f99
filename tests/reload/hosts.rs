//! What a daemon has besides its tree is handed over too.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{mounted_split, new_host, reload, upload};
use crate::support::{assert_contains, free_port};

#[test]
fn pins_and_the_metrics_port_last_through_a_reload_in_an_outage() {
    let (host, port) = (new_host(), free_port());
    host.write("src/file", "pinned");
    upload(&host, "src --label stable");
    let mount =
        host.mount("mnt", &format!("--read-only --pin repos/r/labels/stable --metrics 127.0.0.1:{port}"));
    host.sh("mv store away");
    reload(&host, &mount);
    assert_eq!(host.read("mnt/repos/r/labels/stable/file"), "pinned");
    let (mut scrape, mut reply) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
    scrape
        .write_all(b"GET /metrics HTTP/1.1\r\n\r\n")
        .and_then(|()| scrape.read_to_string(&mut reply))
        .unwrap();
    assert_contains(&reply, "facetfs_inodes");
    host.sh("mv away store; echo -n moved > src/file; facetfs bundle upload --repo r -m test --path src --label stable");
    assert_eq!(host.read("mnt/repos/r/labels/stable/file"), "moved");
}

#[test]
fn reloads_leave_no_descriptor_behind_and_keep_the_mount_point_locked() {
    let (host, mount) = mounted_split();
    let count =
        |kind: &str| host.sh(&format!("ls -l /proc/{}/fd | grep -c '{kind}' || :", mount.daemon().pid()));
    let kinds = ["/dev/fuse", "memfd", "/facetfs$", "mounts/[0-9a-f]*/lock"];
    let before = kinds.map(count);
    (0..3).for_each(|_| reload(&host, &mount));
    assert_eq!(kinds.map(count), before);
    host.script("flock -n state/*/mounts/*/lock true").fails(1);
    mount.unmount();
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_detached_daemon_keeps_its_store_and_its_log_whatever_its_paths_mean_now() {
    let host = new_host();
    let script = "mkdir -p mnt home/.config/facetfs; unset FACETFS_STORE
        echo \"store: $PWD/store\" > home/.config/facetfs/config.yaml
        facetfs mount mnt --state-dir state
        echo 'store: http://store.invalid' > home/.config/facetfs/config.yaml
        facetfs reload mnt; mkdir -p mnt/repos/r/diamonds/d/splits/s; ls mnt/repos; grep -c reloaded state/*/mounts/*/log; facetfs unmount mnt";
    assert_eq!(host.contained_script(script).ok(), "r\n1");
}
