//! Switching between snapshots: sync, publish, rollback and prune.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use super::mirror::Mirror;
use super::{LAB, SYNC, columns, lab_item, snapshots};
use crate::on_both_backends;
use crate::support::{Backend, Host, assert_contains, random_bytes, wait_until};

fn sync_release(mirror: &Mirror<'_>, version: u32) -> String {
    mirror.release(version);
    mirror.host.ok(SYNC)
}

fn a_rollback_holds_until_resume(backend: Backend) {
    let host = Host::new(backend);
    let (mirror, _mount) = (Mirror::configured(&host), host.mount("mnt", ""));
    assert!(host.list("mnt/boot/control").is_empty());
    host.fails(3, "boot rollback");
    let ids = [1, 2, 3].map(|version| sync_release(&mirror, version));
    let mtime = || fs::metadata(host.path(format!("mnt/boot/control/{LAB}/boot-kernel"))).unwrap().mtime();
    let before = mtime();
    assert_eq!(host.ok("boot rollback"), ids[1]);
    assert!(mtime() > before);
    assert_eq!(sync_release(&mirror, 4), ids[1]);
    assert_eq!(lab_item(&host, "boot-kernel"), "kernel 2");
    assert_eq!(columns(&host.json("boot list --snapshots"), &["state"]), ["kept", "held", "kept"]);
    assert_eq!(host.ok("boot rollback"), ids[0]);
    host.fails(4, "boot rollback");
    assert_eq!(host.ok(&format!("boot rollback --to {}", &ids[1][..20])), ids[1]);

    host.ok("boot resume");
    let last = host.ok(SYNC);
    assert_eq!(lab_item(&host, "boot-kernel"), "kernel 4");
    assert_eq!(host.read(format!("mnt/boot/snapshots/{}/control/{LAB}/boot-kernel", ids[2])), "kernel 3");
    assert_eq!(host.ok("boot rollback"), ids[1], "what was rolled away from is not returned to");
    assert_eq!(host.ok("boot prune --keep 1"), format!("{}\n{}", ids[0], ids[2]));
    assert_eq!(snapshots(&host), [ids[1].clone(), last]);
    assert_eq!(
        (host.list("mnt/boot/snapshots").len(), lab_item(&host, "boot-initrd")),
        (2, "initrd 2".into())
    );
}

on_both_backends!(a_rollback_holds_until_resume);

#[test]
fn published_files_outrank_the_sources_and_survive_syncs() {
    let host = Host::local();
    let (mirror, _mount) = (Mirror::configured(&host), host.mount("mnt", ""));
    sync_release(&mirror, 1);
    host.write("cmdline", "\u{feff}# serial\r\nconsole=ttyS0\r\n  quiet\r\n");
    host.ok(&format!("boot publish {LAB} --overlay --item cmdline=cmdline"));
    sync_release(&mirror, 2);
    let [kernel, initrd] =
        ["kernel 2", "initrd 2"].map(|text| format!("../../../../objects/{}", blake3::hash(text.as_bytes())));
    assert_eq!(
        lab_item(&host, "boot.ipxe"),
        format!(
            "#!ipxe\nkernel --name kernel {kernel} initrd=initrd console=ttyS0 quiet\ninitrd --name initrd {initrd}\nboot\n"
        )
    );

    host.write("own", "#!ipxe\nshell\n");
    let publish = format!(
        "boot publish {LAB} --item boot-kernel=mnt/boot/control/{LAB}/boot-kernel --item boot.ipxe=own"
    );
    let id = host.ok(&publish);
    assert_eq!(host.ok(&publish), id);
    mirror.release(3);
    host.sh("rm -r m/3");
    assert_eq!(host.ok(SYNC), id, "what is outranked is not fetched");
    assert_eq!(
        host.list(format!("mnt/boot/control/{LAB}")),
        ["boot-kernel", "boot.ipxe", "grub.cfg", "pxelinux.cfg"]
    );
    assert_eq!(
        [lab_item(&host, "boot-kernel"), lab_item(&host, "boot.ipxe")],
        ["kernel 2", "#!ipxe\nshell\n"]
    );
    assert_eq!(
        columns(&host.json(&format!("boot explain {LAB}")), &["state", "decided_by"]),
        ["won published", "lost published"]
    );

    let count = snapshots(&host).len();
    host.write("cmdline", "quiet || shell");
    assert_contains(&host.fails(2, "boot publish a/b/c --item kernel=own cmdline=cmdline"), "\"||\"");
    host.fails(3, "boot publish a/b/c --item kernel=missing");
    for wrong in [
        "a/../c --item k=own",
        "a/b/c --item ../k=own",
        "a/b/c --item own",
        "a/b/c --item k=own k=own",
        "a/b/c --item k=m",
    ] {
        host.fails(2, &format!("boot publish {wrong}"));
    }
    assert_eq!(snapshots(&host).len(), count);
    host.ok(&format!("boot unpublish {LAB}"));
    sync_release(&mirror, 3);
    assert_eq!(lab_item(&host, "boot-kernel"), "kernel 3");
    host.fails(3, &format!("boot unpublish {LAB}"));
}

#[test]
fn a_transfer_under_way_finishes_on_the_old_bytes() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    let disks = [1, 2].map(|seed| random_bytes(seed, 4 << 20));
    mirror.offer_lab("1", json!({"disk": mirror.item("disk", &disks[0]), "kernel": mirror.item("k", "old")}));
    host.ok(SYNC);
    let (_mount, dir) = (host.mount("mnt", ""), host.path(format!("mnt/boot/control/{LAB}")));
    let (mut open, mut bytes) = (File::open(dir.join("disk")).unwrap(), vec![0; 4096]);
    open.read_exact(&mut bytes).unwrap();
    let (link, before) = (fs::read_link(dir.join("kernel")).unwrap(), open.metadata().unwrap());

    mirror.offer_lab("2", json!({"disk": mirror.item("disk", &disks[1])}));
    host.ok(SYNC);
    host.ok("boot prune --keep 0");
    assert!(fs::read(dir.join("disk")).unwrap() == disks[1]);
    let after = fs::metadata(dir.join("disk")).unwrap();
    assert!(after.mtime() > before.mtime() && after.ino() != before.ino());
    open.read_to_end(&mut bytes).unwrap();
    assert!(bytes == disks[0]);
    assert_eq!(host.read(dir.join(link)), "old", "a link that was read before the switch");
    assert_eq!(host.list("mnt/boot/objects"), [blake3::hash(&disks[1]).to_string()]);
}

#[test]
fn no_link_is_ever_missing_or_stale() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    sync_release(&mirror, 0);
    let (_mount, done) = (host.mount("mnt", ""), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let syncs = scope.spawn(|| {
            for version in 1..=20 {
                sync_release(&mirror, version);
                assert_eq!(lab_item(&host, "boot-kernel"), format!("kernel {version}"));
                host.ok("boot prune --keep 1");
            }
        });
        for _ in 0..3 {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    assert!(lab_item(&host, "boot-kernel").starts_with("kernel "));
                    assert_eq!(
                        host.list(format!("mnt/boot/control/{LAB}")),
                        ["boot-initrd", "boot-kernel", "boot.ipxe", "grub.cfg", "pxelinux.cfg"]
                    );
                }
            });
        }
        wait_until("the syncs end", || syncs.is_finished());
        done.store(true, Relaxed);
    });
}

#[test]
fn a_sync_that_dies_leaves_one_whole_tree() {
    let host = Host::local();
    let (mirror, _mount) = (Mirror::configured(&host), host.mount("mnt", ""));
    sync_release(&mirror, 0);
    for (version, point) in (1..).zip(["boot.downloaded", "boot.fetched", "boot.built", "writer.published"]) {
        mirror.release(version);
        assert_eq!(host.cmd(SYNC).failing_at(point, "kill").run().code, None);
        let served = if point == "writer.published" { version } else { version - 1 };
        assert_eq!(columns(&host.json("boot list"), &["version"]), [served.to_string()]);
        host.ok(SYNC);
        wait_until("the mount shows it", || lab_item(&host, "boot-initrd") == format!("initrd {version}"));
        assert_eq!(snapshots(&host).len() as u32, version + 1);
    }
}

#[test]
fn a_stalled_sync_undoes_nothing_that_came_meanwhile() {
    for point in ["boot.fetched", "boot.built"] {
        let host = Host::local();
        let mirror = Mirror::configured(&host);
        sync_release(&mirror, 1);
        let after_stalling = |version, meanwhile: &dyn Fn() -> String| {
            mirror.release(version);
            let mut stalled = host.cmd(SYNC).pausing_at(&[point]).spawn();
            stalled.reach(point);
            meanwhile();
            stalled.resume(point).ok();
            columns(&host.json("boot list"), &["version"])
        };
        assert_eq!(after_stalling(2, &|| sync_release(&mirror, 3)), ["3"]);
        assert_eq!(snapshots(&host).len(), 2);
        assert_eq!(after_stalling(4, &|| host.ok("boot publish z/z/z --item disk=boot.yaml")), ["4", "-"]);
        assert_eq!(after_stalling(5, &|| host.ok("boot rollback")), ["3", "-"]);
        host.ok("boot resume");
        host.ok(&format!("boot publish {LAB} --item disk=boot.yaml"));
        assert_eq!(after_stalling(6, &|| host.ok(&format!("boot unpublish {LAB}"))), ["6", "-"]);
    }
}

#[test]
fn a_rollback_never_lands_on_a_pruned_snapshot() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    let [_, last] = [1, 2].map(|version| sync_release(&mirror, version));
    let mut rollback = host.cmd("boot rollback").pausing_at(&["boot.rolling-back"]).spawn();
    rollback.reach("boot.rolling-back");
    host.ok("boot prune --keep 1");
    rollback.resume("boot.rolling-back").fails(4);
    assert_eq!(columns(&host.json("boot list --snapshots"), &["id", "state"]), [format!("{last} current")]);
}

#[test]
fn a_pinned_tree_switches_whole_and_is_served_without_the_store() {
    let host = Host::local();
    let publish = |version: u64| {
        host.write(format!("kernel{version}"), random_bytes(version, 2 << 20));
        host.ok(&format!("boot publish {LAB} --item boot-kernel=kernel{version}"));
    };
    let same = |version: u64| format!("cmp kernel{version} pxe/control/{LAB}/boot-kernel");
    let (server, options) = (host.another("server"), "--read-only --subdir boot --pin boot");
    publish(1);
    server.mount("pxe", options).unmount();
    publish(2);
    host.sh("mv store away");
    let mount = server.mount("pxe", options);
    host.sh(&format!("{}; mv away store", same(1)));
    let link = |version| format!("../../../../objects/{}", blake3::hash(&random_bytes(version, 2 << 20)));
    wait_until("it switches", || host.sh(&format!("readlink pxe/control/{LAB}/boot-kernel")) == link(2));
    host.sh("mv store away");
    let _mount = mount.crash_and(|| server.mount("pxe", options));
    host.sh(&format!("{}; grep -q kernel pxe/control/{LAB}/boot.ipxe", same(2)));
}

#[test]
fn publishing_names_the_items_that_it_takes_away() {
    let host = Host::local();
    Mirror::configured(&host).release(1);
    host.ok(SYNC);
    let outcome = host.cmd(&format!("boot publish {LAB} --item boot-kernel=boot.yaml")).run();
    assert_contains(&outcome.stderr, "will no longer have boot-initrd;");
}
