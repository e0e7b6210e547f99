//! The daemon's life: its mount options, its log, and an `unmount` that tells the truth.

use std::fs;
use std::path::PathBuf;

use rustix::fs::AtFlags;
use rustix::process::{Pid, Signal};

use super::*;
use crate::support::{assert_contains, binary};

/// A mount that no [`Mount`] looks after. Its daemon, if it has one, ends when it is detached.
struct Attached(PathBuf);

impl Attached {
    fn by(host: &Host, point: &str, script: &str) -> Self {
        let attached = Self(host.path(point));
        host.sh(&format!("mkdir -p {point}; {script}"));
        attached
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        let _ = facetfs_mount::detach(&self.0);
    }
}

fn pid_and_log(host: &Host) -> (Pid, PathBuf) {
    let mount = &host.json("status")["mounts"][0];
    (Pid::from_raw(mount["pid"].as_i64().unwrap() as i32).unwrap(), mount["log"].as_str().unwrap().into())
}

#[test]
fn sighup_makes_a_detached_daemon_reopen_its_log_and_go_on() {
    let host = new_host();
    let _mount = Attached::by(&host, "mnt", "facetfs mount mnt");
    start_split(&host);
    let (pid, log) = pid_and_log(&host);
    for round in 0..2 {
        fs::rename(&log, host.path("rotated")).unwrap();
        rustix::process::kill_process(pid, Signal::HUP).unwrap();
        wait_until("the log is there again", || log.exists() || !host.path("s/").exists());
        host.write(format!("s/{round}"), "text");
    }
    start_outage(&host);
    assert!(fs::metadata(host.path("mnt/repos/unseen")).is_err());
    end_outage(&host);
    assert_contains(&host.read(&log), "facetfs.yaml");
    host.ok("commit s -m test");
    assert_eq!((host.list(LATEST), pid_and_log(&host).0), (vec!["0".into(), "1".into()], pid));
    host.ok("unmount mnt");
}

#[test]
fn the_log_of_a_detached_daemon_rotates_into_one_older_file() {
    // Each error names the store, so a long path fills the log quickly.
    let long = format!("long{}", format!("/{}", "x".repeat(250)).repeat(14));
    let host = Host::local();
    fs::create_dir_all(host.path(&long)).unwrap();
    let host = host.with_new_store(&long);
    host.ok("repo create --repo r");
    let _mount = Attached::by(&host, "mnt", "facetfs mount mnt");
    let (_, log) = pid_and_log(&host);
    let labels = File::open(host.path("mnt/repos/r/labels")).unwrap();
    host.sh("mv long away");
    for number in 0..6000 {
        assert_eq!(
            rustix::fs::statat(&labels, number.to_string(), AtFlags::empty()).err(),
            Some(rustix::io::Errno::IO)
        );
    }
    let dir = log.parent().unwrap();
    let logs: Vec<_> = host.list(dir).into_iter().filter(|name| name.starts_with("log")).collect();
    assert_eq!(logs, ["log", "log.old"]);
    for name in logs {
        assert_at_most(fs::metadata(dir.join(&name)).unwrap().len(), 8 * MIB + (64 << 10), &name);
    }
    drop(labels);
    host.sh("mv away long; facetfs unmount mnt");
}

#[test]
#[ignore = "needs root: make test-all"]
fn unmount_names_the_bind_mount_that_keeps_the_daemon_serving() {
    for source in ["mnt", "mnt/repos", "s/"] {
        let host = new_host();
        let mount = mount_with_split(&host, "");
        host.write("s/file", "text");
        let bound = Attached::by(&host, "bound", &format!("mount --bind {source} bound"));
        assert_contains(&host.fails(4, "unmount mnt"), bound.0.to_str().unwrap());
        drop(bound);
        // Whether or not the refusal left the mount point in place, the next mount must find the split.
        host.cmd("unmount mnt").run();
        mount.daemon().ok();
        drop(mount);
        let _mount = host.mount("mnt", "");
        assert_eq!(host.read("s/file"), "text");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn unmounting_a_bind_mount_leaves_the_daemon_serving() {
    let host = new_host();
    let mount = mount_with_split(&host, "");
    let _bound = Attached::by(&host, "bound", "mount --bind mnt/repos bound");
    host.ok("unmount bound");
    assert!(host.list("bound").is_empty());
    host.write("s/file", "text");
    mount.unmount();
}

#[test]
#[ignore = "needs root: make test-all"]
fn unmount_tells_that_another_mount_namespace_keeps_the_daemon_serving() {
    let host = new_host();
    let mount = mount_with_split(&host, "");
    host.write("s/file", "text");
    let holder = host.contained_script("echo ready; sleep 600").spawn();
    wait_until("the namespace is there", || holder.stdout() == "ready");
    assert_contains(&host.fails(4, "unmount mnt"), "namespace");
    drop(holder);
    mount.daemon().ok();
    drop(mount);
    let _mount = host.mount("mnt", "");
    assert_eq!(host.read("s/file"), "text");
}

/// Whether a device in the split opens, and whether a set-uid program there runs as its owner.
fn dev_and_suid_work(host: &Host) -> (bool, bool) {
    start_split(host);
    host.sh("mknod s/null c 1 3; install -m 4755 /usr/bin/id s/id");
    (host.script("echo > s/null").run().code == Some(0), host.script_by(4001, "s/id -u").ok() == "0")
}

#[test]
#[ignore = "needs root: make test-all"]
fn devices_and_set_id_programs_work_only_when_root_asks_for_them() {
    for (flags, expected) in [
        ("", (false, false)),
        ("--dev", (true, false)),
        ("--suid", (false, true)),
        ("--dev --suid", (true, true)),
    ] {
        let host = new_host();
        let _mount = host.mount("mnt", &format!("--allow-other {flags}"));
        assert_eq!(dev_and_suid_work(&host), expected, "{flags}");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn the_last_of_the_fstab_options_for_dev_and_suid_wins() {
    for (options, expected) in [
        ("defaults", (false, false)),
        ("dev,suid", (true, true)),
        ("dev,nodev,nosuid,suid", (false, true)),
        ("nodev,dev,suid,nosuid", (true, false)),
    ] {
        let host = new_host();
        std::os::unix::fs::symlink(binary(), host.path("mount.facetfs")).unwrap();
        let _mount =
            Attached::by(&host, "mnt", &format!("./mount.facetfs store mnt -o allow_other,{options}"));
        assert_eq!(dev_and_suid_work(&host), expected, "{options}");
        host.ok("unmount mnt");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn an_ordinary_user_is_refused_dev_and_suid_and_warned_of_them_in_fstab() {
    let host = new_host();
    host.sh("mkdir mnt dev; ln -s bin/facetfs mount.facetfs; chown -R 1 .");
    for flag in ["--dev", "--suid"] {
        assert_contains(
            &host.script_by(1, &format!("facetfs mount --foreground mnt {flag}")).fails(1),
            "root",
        );
    }
    // A mount namespace with a /dev/fuse that anyone may open, as udev makes it on a real host.
    let script = "mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        setpriv --reuid 1 --regid 1 --clear-groups ./mount.facetfs store mnt -o dev,suid
        findmnt -no VFS-OPTIONS mnt; umount -lc $PWD/mnt";
    let mounted = host.contained_script(script).run();
    assert_contains(&format!("{mounted:?}"), "nosuid,nodev");
    assert_contains(&mounted.stderr, "warning");
}

#[test]
fn a_command_passes_over_an_ending_daemon_that_had_the_same_device() {
    use std::io::{BufRead, BufReader, Write};
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::net::{SocketAddr, UnixListener};

    let host = new_host();
    let _mount = mount_with_split(&host, "");
    // The lowest store id, so that it is the first socket to be found.
    let (device, zeros) = (host.path("mnt").metadata().unwrap().dev(), "0".repeat(32));
    let address = SocketAddr::from_abstract_name(format!("facetfs/{zeros}/{device}/{}", std::process::id()));
    let listener = UnixListener::bind_addr(&address.unwrap()).unwrap();
    let ending = std::thread::spawn(move || {
        let (mut stream, mut request) = (listener.accept().unwrap().0, String::new());
        BufReader::new(&stream).read_line(&mut request).unwrap();
        stream.write_all(b"{\"Ok\": {\"ending\": true, \"path\": \"/elsewhere\"}}\n").unwrap();
        request
    });
    host.ok("seal s");
    assert_eq!(ending.join().unwrap(), "\"Stats\"\n");
    assert_eq!(host.json("diamond split list --repo r --diamond d")[0]["state"], "done");
}
