//! A reload that meets trouble either gets past it, or leaves the old daemon serving.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use super::{LATEST, mounted_split, new_host, reload, upload};
use crate::core::start_split;
use crate::support::{Host, Mount, assert_contains, binary, wait_until};

fn mount_pausing_at(host: &Host, point: &str) -> Mount {
    let mount = Mount::start(host, "mnt", host.cmd("mount --foreground mnt").pausing_at(&[point]));
    start_split(host);
    host.write("s/file", "text");
    mount
}

/// Runs `failing` while a file with no name is open, and asserts that the daemon still has all of the split.
fn assert_old_daemon_goes_on(host: &Host, mount: &Mount, failing: impl FnOnce()) {
    let mut unnamed = File::create_new(host.path("s/unnamed")).unwrap();
    unnamed.write_all(b"one").unwrap();
    host.sh("rm s/unnamed; echo -n text > s/file");
    failing();
    unnamed.write_all(b" two").unwrap();
    let mut bytes = [0; 7];
    rustix::fs::fadvise(&unnamed, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    unnamed.read_exact_at(&mut bytes, 0).unwrap();
    assert_eq!((&bytes, mount.stats()["reloads"].as_u64()), (b"one two", Some(0)));
    host.ok("commit s -m test");
    assert_eq!(host.read(format!("{LATEST}/file")), "text");
}

#[test]
fn a_binary_that_does_not_start_leaves_the_old_one_serving() {
    let (host, mount) = mounted_split();
    let crashing = format!("#!/bin/sh\n[ $1 = reload ] && exec {} \"$@\"; kill -KILL $$", binary().display());
    host.write("crashing", crashing);
    host.sh("echo text > plain; printf '#!/bin/sh\necho no such library >&2; exit 127' > broken; chmod +x crashing broken; cp broken s/");
    assert_old_daemon_goes_on(&host, &mount, || {
        for (binary, code, complaint) in [
            ("missing", 3, "missing"),
            ("plain", 1, "denied"),
            ("broken", 1, "no such library"),
            ("crashing", 1, "SIGKILL"),
            ("/bin/true", 1, "cannot take over"),
            ("s/broken", 2, "in the mount itself"),
        ] {
            assert_contains(&host.fails(code, &format!("reload mnt --binary {binary}")), complaint);
        }
        let config = host.write("home/.config/facetfs/config.yaml", "colour: blue");
        assert_contains(&host.fails(1, "reload mnt"), "colour");
        fs::remove_file(config).unwrap();
    });
}

#[test]
fn a_binary_that_fails_at_the_last_step_gives_the_mount_back_to_one_that_is_deleted() {
    let host = new_host();
    host.program("cp").arg(binary()).arg("old").ok();
    let command = host.program(host.path("old")).args(["mount", "--foreground", "mnt"]);
    let mount = Mount::start(&host, "mnt", command.failing_at("reload.taking-over", "error"));
    start_split(&host);
    host.sh("rm old");
    assert_old_daemon_goes_on(&host, &mount, || {
        for _ in 0..2 {
            assert_contains(&host.fails(1, "reload mnt"), "injected failure");
        }
    });
    let process = format!("/proc/{}", mount.daemon().pid());
    assert_eq!(fs::read_link(format!("{process}/exe")).unwrap(), host.path("old (deleted)"));
    assert_eq!(host.read(format!("{process}/comm")), "old\n");
    mount.unmount();
}

#[test]
fn a_reload_needs_no_store() {
    let host = new_host();
    host.write("src/file", "stored");
    upload(&host, "src");
    let mount = host.mount("mnt", "");
    start_split(&host);
    assert_eq!(host.read(format!("{LATEST}/file")), "stored");
    host.sh("mv store away; echo -n one > s/file");
    reload(&host, &mount);
    host.sh(&format!("echo -n ' two' >> s/file; dd if={LATEST}/file iflag=nocache count=0"));
    assert_eq!(host.read(format!("{LATEST}/file")), "stored");
    host.sh("mv away store; facetfs commit s -m test");
    assert_eq!(host.read(format!("{LATEST}/file")), "one two");
}

#[test]
fn a_request_that_is_stalled_on_the_store_is_waited_for_and_holds_up_no_other() {
    let host = new_host();
    host.write("src/file", "stored");
    upload(&host, "src");
    // Declared first and so dropped last: a reader cannot be killed while the daemon has its request.
    let mut reader;
    let mount = host.mount("mnt", "");
    start_split(&host);
    // The daemon reads this record until its writer closes it.
    host.sh("facetfs repo create --repo slow; mv store/repos/slow/repo.yaml record; mkfifo store/repos/slow/repo.yaml");
    reader = host.script("ls mnt/repos/slow").spawn();
    let mut record = File::options().write(true).open(host.path("store/repos/slow/repo.yaml")).unwrap();
    assert_contains(&host.fails(4, "reload mnt --wait 200ms"), "still waiting for the store");
    let mut waiting = host.cmd("reload mnt").spawn();
    host.write("s/file", "text");
    assert!(!waiting.has_ended() && !reader.has_ended());
    record.write_all(host.read("record").as_bytes()).unwrap();
    host.sh("mv record store/repos/slow/repo.yaml");
    drop(record);
    waiting.ok();
    assert_contains(&reader.ok(), "bundles");
    assert_eq!(mount.stats()["reloads"], 1);
}

/// `seal_and_commit` is a script that commits the split.
fn assert_seal_is_waited_for(seal_and_commit: &str) {
    let host = new_host();
    let mount = mount_pausing_at(&host, "seal.frozen");
    let mut commit = host.script(seal_and_commit).spawn();
    mount.daemon().reach("seal.frozen");
    assert_contains(&host.fails(4, "reload mnt --wait 200ms"), "still under way");
    let mut waiting = host.cmd("reload mnt").spawn();
    mount.daemon().resume("seal.frozen");
    commit.ok();
    waiting.ok();
    assert_eq!(host.read(format!("{LATEST}/file")), "text");
}

#[test]
fn a_seal_under_way_is_waited_for() {
    assert_seal_is_waited_for("facetfs commit s -m test");
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_seal_that_came_through_the_mount_from_a_container_is_waited_for() {
    assert_seal_is_waited_for("unshare --net facetfs commit s -m test");
}

#[test]
fn an_upload_that_is_cut_off_is_made_again() {
    let host = new_host();
    let mount = mount_pausing_at(&host, "mount.uploaded");
    mount.daemon().reach("mount.uploaded");
    reload(&host, &mount);
    mount.daemon().resume("mount.uploaded");
    wait_until("all is uploaded", || mount.stats()["waiting_files"] == 0);
    host.sh("facetfs commit s -m test; facetfs verify");
    assert_eq!(host.read(format!("{LATEST}/file")), "text");
}

#[test]
fn a_second_reload_is_refused_until_the_first_has_ended() {
    let host = new_host();
    let mount = mount_pausing_at(&host, "reload.rehearsed");
    let mut first = host.cmd("reload mnt").spawn();
    mount.daemon().reach("reload.rehearsed");
    assert_contains(&host.fails(4, "reload mnt"), "another reload");
    host.write("s/file", "since the rehearsal");
    mount.daemon().resume("reload.rehearsed");
    first.ok();
    reload(&host, &mount);
    host.ok("commit s -m test");
    assert_eq!(host.read(format!("{LATEST}/file")), "since the rehearsal");
}

#[test]
fn a_command_and_a_signal_that_come_during_the_pause_reach_the_new_daemon() {
    for signalled in [false, true] {
        let host = new_host();
        let mount = mount_pausing_at(&host, "reload.taking-over");
        let mut reloading = host.cmd("reload mnt").spawn();
        mount.daemon().reach("reload.taking-over");
        let mut other = host.script(if signalled { "true" } else { "facetfs seal s" }).spawn();
        if signalled {
            mount.daemon().signal(Signal::TERM);
        }
        mount.daemon().resume("reload.taking-over");
        reloading.ok();
        other.ok();
        if signalled {
            mount.daemon().ok();
            assert!(host.list("mnt").is_empty());
        }
    }
}
