//! `facetfs attach`, as an image and through FUSE.

use super::{new_host, upload, upload_members};
use crate::core::make_rich_tree;
use crate::support::{Host, assert_contains, random_bytes};

const PRELUDE: &str = r#"
    set -o pipefail; mkdir -p mnt dir
    same() { rsync -aHAXnci --delete --modify-window=-1 "$1/" "$2/"; }
    kind() { findmnt -rno FSTYPE "$1" || echo none; }
    of_dir() { facetfs status --json | python3 -c "
import json, sys
print(*[$1 for mount in json.load(sys.stdin)['mounts'] if mount['attached']])"; }
    has_ended() { [ ! -e /proc/$1 ] || grep -qs '^State:.Z' /proc/$1/status; }
    await_end() { until has_ended $1; do sleep 0.02; done; }
    code() { "$@" 2> error && echo 0 || echo $?; }"#;

/// Runs a script whose mounts and daemons end with it.
fn run(host: &Host, script: &str) -> String {
    host.contained_script(&format!("{PRELUDE}\n{script}")).ok()
}

/// A host whose label `stable` has what is in `src`: a file of several chunks, and a small one.
fn host_with_bundle() -> Host {
    let host = new_host();
    host.write("src/big", random_bytes(1, 4 << 20));
    host.write("src/sub/small", "small\n");
    upload(&host, "--path src --label stable");
    host
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_bundle_is_attached_from_a_writable_mount_and_outlasts_it() {
    let host = new_host();
    make_rich_tree(&host, "src");
    upload(&host, "--path src --label stable");
    let script = r#"facetfs mount mnt --cache-size 3GiB; echo hidden > dir/covered
        env -u FACETFS_STORE -u FACETFS_STATE_DIR facetfs attach mnt/repos/r/labels/stable dir 2> warning
        facetfs unmount mnt; same src dir; test ! -e home
        setpriv --reuid 1 --regid 1 --clear-groups bash -c 'cat dir/link; cat dir/locked/file 2> /dev/null || :'
        findmnt -rno VFS-OPTIONS dir; of_dir 'mount["cache_limit_bytes"] >> 30'; kind dir > kind
        daemon=$(of_dir 'mount["pid"]'); facetfs unmount dir; has_ended $daemon
        kind dir; cat dir/covered; ! grep "$PWD" /proc/mounts"#;
    assert_eq!(run(&host, script), "text\nro,nosuid,nodev,noatime\n3\nnone\nhidden");
    let major: u32 = host.sh("uname -r | cut -d. -f1").parse().unwrap();
    let has_erofs = std::fs::read_to_string("/proc/filesystems").unwrap().contains("erofs");
    if host.read("kind") == "erofs\n" || (major >= 7 && has_erofs) {
        assert_eq!((&*host.read("kind"), &*host.read("warning")), ("erofs\n", ""));
    } else {
        assert_contains(&host.read("warning"), "through FUSE, and not as an image");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn artifacts_images_and_inner_directories_are_attached_with_or_without_a_mount() {
    let host = host_with_bundle();
    host.ok("artifact put --project p --element e --strong-key strong --weak-key weak --files src");
    let script = "facetfs mount mnt --read-only --subdir repos/r
        for pair in artifacts/p/e/weak/files:src /repos/r/latest:src mnt/images/stable.erofs:src mnt/latest/sub:src/sub; do
            facetfs attach ${pair%:*} dir; diff -r ${pair#*:} dir; facetfs unmount dir
        done
        facetfs attach mnt/latest dir; mkdir inner; facetfs attach dir/sub inner; facetfs unmount dir; ls inner";
    assert_eq!(run(&host, script), "small");
}

#[test]
#[ignore = "needs root: make test-all"]
fn without_the_rights_it_says_so_and_gives_the_same_tree() {
    let host = host_with_bundle();
    host.script_by(1, "true").ok();
    let script = r#"mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        unshare --map-root-user --mount bash -euc 'facetfs attach repos/r/latest dir 2> in-namespace; diff -r src dir; facetfs unmount dir'
        chown -R 1 .
        PATH=$PWD/bin:/usr/bin setpriv --reuid 1 --regid 1 --clear-groups bash -euc '
            facetfs attach repos/r/latest dir 2> as-user; diff -r src dir; findmnt -rno FSTYPE dir
            facetfs status | grep -o "through FUSE.*"; facetfs unmount dir'
        kind dir"#;
    assert_eq!(run(&host, script), "fuse.facetfs\nthrough FUSE: only root may mount an image\nnone");
    assert_contains(&host.read("as-user"), "not as an image: only root may mount an image");
    assert_contains(&host.read("in-namespace"), "through FUSE, and not as an image");
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_tree_that_no_image_can_hold_is_served_through_fuse() {
    let host = new_host();
    upload_members(&host, r#"add("file", data=b"kept", xattrs={"user.long": "v" * 65536})"#);
    let script =
        "facetfs attach repos/r/latest dir 2> warning; kind dir; code facetfs reload --all; cat dir/file";
    assert_eq!(run(&host, script), "fuse.facetfs\n0\nkept");
    assert_contains(&host.read("warning"), "an EROFS image cannot hold file");
}

#[test]
#[ignore = "needs root: make test-all"]
fn damage_is_an_error_in_its_file_alone_and_never_zeros() {
    let host = host_with_bundle();
    let script = "pack=$(find store/packs -type f -size +1M); chmod u+w $pack
        printf XXXX | dd of=$pack bs=1 seek=2000000 conv=notrunc status=none
        facetfs attach repos/r/latest dir
        dd if=dir/big of=salvaged bs=4k conv=noerror,sync 2> errors || :
        cat dir/sub/small; code cp dir/big copy";
    assert_eq!(run(&host, script), "small\n1");
    let [wanted, got] = ["src/big", "salvaged"].map(|path| std::fs::read(host.path(path)).unwrap());
    let lost = wanted.chunks(4096).zip(got.chunks(4096)).filter(|(wanted, got)| wanted != got).count();
    assert!((1..1024).contains(&lost), "{lost} blocks");
    assert_eq!(host.read("errors").matches("Input/output error").count(), lost);
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_deleted_bundle_keeps_what_was_fetched_and_fails_the_rest() {
    let host = host_with_bundle();
    let script = r#"head -c 40M /dev/urandom > src/unread
        FACETFS_STATE_DIR=$PWD/elsewhere facetfs bundle upload --repo r --path src -m next --label stable > id
        facetfs attach repos/r/labels/stable dir; facetfs prefetch dir/big
        facetfs bundle prune --repo r --keep 1 > /dev/null; facetfs bundle delete --repo r --bundle $(< id) --force
        for run in 1 2; do facetfs gc --grace 0s > /dev/null; done
        cmp src/big dir/big; code cmp src/unread dir/unread; facetfs unmount dir"#;
    assert_eq!(run(&host, script), "2");
    assert_contains(&host.read("error"), "Input/output error");
}

#[test]
#[ignore = "needs root: make test-all"]
fn the_daemon_and_the_mount_end_together() {
    let host = host_with_bundle();
    let script = r#"attach() { facetfs attach repos/r/latest dir; daemon=$(of_dir 'mount["pid"]'); }
        attach; umount dir; await_end $daemon
        attach; kill $daemon; await_end $daemon; kind dir
        attach; kill -9 $daemon; await_end $daemon; code cmp src/big dir/big; facetfs status | grep -c 'stopped mount'
        attach; cmp src/big dir/big; kill -9 $daemon; await_end $daemon; facetfs unmount dir; kind dir
        attach; exec 3< dir/big; code facetfs unmount dir; code facetfs reload dir; cmp src/big - <&3"#;
    assert_eq!(run(&host, script), "none\n2\n1\nnone\n4\n4");
}

#[test]
#[ignore = "needs root: make test-all"]
fn of_several_on_one_directory_one_wins_and_other_directories_are_independent() {
    let host = host_with_bundle();
    let script = "mkdir other; facetfs attach repos/r/latest other &
        for try in 1 2 3 4; do code facetfs attach repos/r/latest dir & done | sort | xargs
        wait; diff -r src dir; facetfs unmount dir; kind dir; diff -r src other";
    assert_eq!(run(&host, script), "0 4 4 4\nnone");
}

#[test]
fn what_cannot_be_attached_is_named() {
    let host = host_with_bundle();
    let _mount = host.mount("mnt", "");
    host.sh("mkdir -p dir mnt/repos/r/diamonds/d/splits/s; facetfs init --store other");
    for (arguments, code, message) in [
        ("mnt/repos/r dir", 2, "not a directory that the store holds"),
        ("mnt/repos/r/latest/big dir", 2, "not a directory that the store holds"),
        ("mnt/repos/r/diamonds/d/splits/s dir", 2, "not a directory that the store holds"),
        ("src dir", 2, "not in a facetfs mount"),
        ("mnt/repos/r/labels/none dir", 3, "No such file"),
        ("repos/r/labels/none dir", 3, "has no repos/r/labels/none"),
        ("repos/r/latest none", 3, "name a directory that exists"),
        ("repos/r/latest src/big", 2, "not a directory"),
        ("repos/r/latest store", 2, "overlaps the store"),
        ("repos/r/latest mnt", 4, "already mounted"),
        ("mnt/repos/r/latest dir --store other", 2, "another store"),
    ] {
        assert_contains(&host.fails(code, &format!("attach {arguments}")), message);
    }
}
