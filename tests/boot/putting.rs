//! Any file at any path.

use std::os::unix::fs::MetadataExt;

use super::{LAB, columns, lab_item, object, publish_named, snapshots};
use crate::support::{Host, assert_contains};

/// Linked as Debian's netboot tree is.
fn netboot(host: &Host) {
    host.sh("mkdir -p net/debian-installer/amd64/{screens,pxelinux.cfg,grub}; cd net
        ln -s debian-installer/amd64/pxelinux.{0,cfg} .; ln -s pxelinux.cfg/../pxelinux.0 through
        cd debian-installer/amd64; echo loader > pxelinux.0; ln pxelinux.0 hard; echo theirs > screens/menu
        echo their grub > grub/grub.cfg; ln -s ../screens/menu pxelinux.cfg/default
        cd ../../..; tar -C net -czf net.tar.gz . ./debian-installer/amd64/screens/menu");
}

#[test]
fn an_archive_or_a_directory_is_served_as_shipped_until_it_is_removed() {
    let host = Host::local();
    netboot(&host);
    let _mount = host.mount("mnt", "--subdir boot");
    let id = host.ok("boot put . net.tar.gz --unpack");
    assert_eq!(host.ok("boot put / net"), id);
    host.sh("diff -r -x control -x objects -x snapshots -x bootloaders net mnt");
    host.sh("facetfs boot put a/b - --unpack < net.tar.gz; diff -r net mnt/a/b");
    host.ok("boot put a/ net.tar.gz");
    host.ok("boot remove a/b");
    assert_eq!(host.list("mnt/a"), ["net.tar.gz"]);
    host.ok("boot remove .");
    assert_eq!(host.list("mnt"), ["bootloaders", "control", "objects", "snapshots"]);
    host.ok("boot rollback");
    host.sh("facetfs boot prune --keep 0; facetfs gc --grace 0s; facetfs gc --grace 0s; facetfs verify --read-data");
    let _cold = host.another("cold").mount("cold", "--subdir boot");
    assert_eq!(host.read("cold/pxelinux.cfg/default"), "theirs\n");
    assert_eq!(columns(&host.json("boot list --files"), &["id"])[0], "a/net.tar.gz");
}

#[test]
fn assignments_win_over_put_files_and_those_over_the_rest() {
    let host = Host::local();
    netboot(&host);
    publish_named(&host, LAB, "kernel").ok();
    host.ok("boot put . net");
    let (_mount, grub) = (host.mount("mnt", ""), "debian-installer/amd64/grub/grub.cfg");
    let read = |path: &str| host.read(format!("mnt/boot/{path}"));
    assert_eq!([read("pxelinux.cfg/default"), read(grub)], ["theirs\n", "their grub\n"]);

    assert_contains(&host.cmd("boot assign 525400000001 local").run().stderr, &format!("is now {grub}.put"));
    assert_eq!(host.list("mnt/boot/pxelinux.cfg"), ["01-52-54-00-00-00-01", "default", "menu"]);
    assert_contains(&read(grub), &format!("source /{grub}.put"));
    assert_eq!([read("pxelinux.cfg/default"), read(&format!("{grub}.put"))], ["theirs\n", "their grub\n"]);

    host.ok(&format!("boot assign default {LAB}"));
    assert_contains(&read("pxelinux.cfg/default"), &object("kernel"));
    assert_contains(&read(grub), "source /grub/grub.cfg-default");
    host.sh("facetfs boot unassign default; facetfs boot unassign 525400000001");
    assert_eq!([read("pxelinux.cfg/default"), read(grub)], ["theirs\n", "their grub\n"]);

    host.ok(&format!("boot put control/{LAB}/initrd net/pxelinux.0"));
    assert_contains(&lab_item(&host, "grub.cfg"), &object("loader\n"));
    host.ok("boot put control/note net/pxelinux.0");
    assert_eq!(read("control/note"), "loader\n");
}

#[test]
fn a_wrong_put_changes_nothing() {
    let host = Host::local();
    netboot(&host);
    host.sh("facetfs boot put top net; mkdir empty out; ln -s ../net out/link
        head -c -6 net.tar.gz > short.tar.gz");
    for (arguments, code, cause) in [
        ("put ../x net", 2, "outside"),
        ("put objects/x net", 2, "the boot tree's own"),
        ("put control net.tar.gz", 2, "the boot tree's own"),
        ("put top net.tar.gz", 4, "both a file and a directory"),
        ("put top/through/x net.tar.gz", 4, "both a file and a directory"),
        ("put x missing", 3, "missing"),
        ("put x empty", 2, "holds no file"),
        ("put x out", 2, "the link link leads outside"),
        ("put x net --unpack", 2, "takes a tar archive"),
        ("put x short.tar.gz --unpack", 2, "not a whole tar archive"),
        ("remove to", 3, "nothing was put"),
    ] {
        assert_contains(&host.fails(code, &format!("boot {arguments}")), cause);
    }
    assert_eq!(snapshots(&host).len(), 1);
}

#[test]
fn a_changed_file_gets_a_later_mtime_and_another_keeps_its_own() {
    let host = Host::local();
    let _mount = host.mount("mnt", "--subdir boot");
    let put =
        |path: &str, text: &str| host.cmd(&format!("boot put {path}")).arg(host.write("new", text)).ok();
    let mtime = || host.path("mnt/file").metadata().unwrap().mtime();
    put("file", "1");
    let first = mtime();
    put("other", "1");
    assert_eq!(mtime(), first);
    put("file", "2");
    let second = mtime();
    host.ok("boot rollback");
    assert!(first < second && second < mtime() && host.read("mnt/file") == "1");
}
