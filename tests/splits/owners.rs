//! Who may change and seal what, in a mount that other users share.

use super::*;
use crate::core::{DIAMOND, SPLITS};
use crate::support::assert_contains;

const WRITER: u32 = 4001;
const STRANGER: u32 = 4002;

fn shared_mount(host: &Host) -> Mount {
    host.mount("mnt", &format!("--allow-other --writers {WRITER}"))
}

fn start_writers_split(host: &Host) {
    host.script_by(WRITER, &format!("mkdir -p {SPLITS}/s")).ok();
    host.sh(&format!("ln -s {SPLITS}/s s"));
}

/// The writer's split, in a diamond whose base belongs to root and to user 7.
fn writers_split_on_a_base() -> (Mount, Host) {
    let host = new_host();
    host.sh("mkdir -p src/{dir,private}; cd src; echo old | tee edited deleted kept dir/file private/file secret tool
        chown 7:8 kept edited; chmod 700 private; chmod 600 secret; chmod 4755 tool; mknod -m 644 device c 1 3");
    base_on_src(&host);
    let mount = shared_mount(&host);
    start_writers_split(&host);
    (mount, host)
}

#[test]
#[ignore = "needs root: make test-all"]
fn an_empty_chown_treats_set_id_bits_as_the_hosts_file_system_does() {
    let host = new_host();
    let _mount = mount_with_split(&host, "--allow-other");
    let modes_after = |uid: u32, dir: &str| {
        host.sh(&format!(
            "mkdir -p {dir}; cd {dir}; for mode in 4755 2755 6755 6711; do echo x > $mode; chown {WRITER}:{WRITER} $mode; chmod $mode $mode; done"
        ));
        host.script_by(uid, &format!("cd {dir}; chown : * || :")).ok();
        host.sh(&format!("cd {dir}; stat -c %a *"))
    };
    assert_eq!(modes_after(STRANGER, "s"), "2755\n4755\n6711\n6755");
    for uid in [WRITER, 0] {
        assert_eq!(modes_after(uid, "s"), modes_after(uid, "plain"), "by user {uid}");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_writer_changes_a_base_and_the_bundle_keeps_the_recorded_owners() {
    let (mount, host) = writers_split_on_a_base();
    host.script_by(WRITER, "cd s; echo new > new; echo more >> edited; rm deleted").ok();
    let _mount = mount.crash_and(|| shared_mount(&host));
    assert_eq!(host.sh("cd s; stat -c %u . dir dir/file kept edited | uniq"), WRITER.to_string());
    host.script_by(WRITER, "cd s; mv dir/file dir/moved; echo new > dir/new; facetfs commit . -m test").ok();
    let _reader = mount_new_reader(&host);
    assert_eq!(
        host.sh("cd reader/repos/r/latest; stat -c '%n %u:%g' . dir dir/* edited kept new; cat edited; test ! -e deleted"),
        format!(". 0:0\ndir 0:0\ndir/moved 0:0\ndir/new {WRITER}:{WRITER}\nedited 7:8\nkept 7:8\nnew {WRITER}:{WRITER}\nold\nmore")
    );
}

#[test]
#[ignore = "needs root: make test-all"]
fn what_a_base_protects_stays_protected_in_a_writers_split() {
    let (_mount, host) = writers_split_on_a_base();
    host.script_by(WRITER, "touch s/allowed").ok();
    assert_eq!(host.sh("cd s; stat -c %u secret private tool device | uniq"), "0");
    for script in [
        "cat s/secret",
        "cat s/private/file",
        "chmod 644 s/secret",
        "chmod 755 s/private",
        "echo >> s/tool",
        "chmod 666 s/device",
    ] {
        host.script_by(WRITER, script).fails(1);
    }
    for script in ["touch s/new", "echo >> s/edited", "rm -f s/deleted", "facetfs seal s"] {
        assert_contains(&host.script_by(STRANGER, script).fails(1), "ermission denied");
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_set_id_bit_that_a_writer_sets_makes_the_file_the_writers() {
    let (_mount, host) = writers_split_on_a_base();
    host.script_by(
        WRITER,
        "cd s; chmod 4755 dir/file; chmod 6755 edited; chmod 755 kept; facetfs commit . -m test",
    )
    .ok();
    let _reader = mount_new_reader(&host);
    assert_eq!(
        host.sh("cd reader/repos/r/latest; stat -c '%u %a' dir/file kept tool"),
        format!("{WRITER} 4755\n7 755\n0 4755")
    );
    let set_gid_to_another = format!("find reader/repos/r/latest/ -type f -perm -g+s ! -gid {WRITER}");
    assert_eq!(host.sh(&set_gid_to_another), "");
}

const NAMESPACES: [&str; 5] = ["-Ur", "-Urn", "-Urm", "-Urpf", "-Urnmpf"];

#[test]
#[ignore = "needs root: make test-all"]
fn a_writer_seals_and_commits_from_a_rootless_container() {
    let host = new_host();
    let _mount = shared_mount(&host);
    for (number, flags) in NAMESPACES.iter().enumerate() {
        let diamond = format!("{DIAMOND}{number}");
        let script = format!(
            "mkdir -p {diamond}/splits/{{a,b}}; echo {number} | tee {diamond}/splits/a/a > {diamond}/splits/b/b
            facetfs seal {diamond}/splits/a; facetfs commit {diamond}/splits/b -m test"
        );
        let id = host.script_by(WRITER, &format!("unshare {flags} bash -euc '{script}'")).ok();
        assert_eq!(
            host.sh(&format!("cd mnt/repos/r/bundles/{id}; cat a b; stat -c %u a")),
            format!("{number}\n{number}\n{WRITER}")
        );
    }
}

#[test]
#[ignore = "needs root: make test-all"]
fn being_root_in_a_container_gives_no_right_to_seal_or_commit() {
    let host = new_host();
    let _mount = shared_mount(&host);
    start_writers_split(&host);
    host.sh(&format!("mkdir {SPLITS}/roots"));
    for flags in NAMESPACES {
        for (uid, command) in [
            (STRANGER, "seal s".to_owned()),
            (STRANGER, format!("commit {DIAMOND} -m test")),
            (WRITER, format!("seal {SPLITS}/roots")),
        ] {
            let refusal = host.script_by(uid, &format!("unshare {flags} facetfs {command}")).fails(1);
            assert_contains(&refusal, "may not");
        }
    }
    host.sh(&format!("touch s/still-running {SPLITS}/roots/still-running"));
}
