//! Mounts by, and for, users who are not root.

use super::{DIAMOND, SPLITS, host_with_repo, start_split};
use crate::support::{Backend, Host, assert_contains};

const ALICE: u32 = 1;
const BOB: u32 = 2;

#[test]
#[ignore = "needs root: make test-all"]
fn an_ordinary_user_mounts_writes_and_commits() {
    let host = host_with_repo(Backend::Local);
    host.sh("mkdir src; echo root > src/f; chmod 600 src/f; facetfs bundle upload --repo r --path src -m root --label root");
    host.write(
        "session",
        format!(
            "mkdir mnt; facetfs mount mnt; trap 'fusermount3 -uzq mnt || :' EXIT
            stat -c %u mnt/repos/r/labels/root/f; cat mnt/repos/r/labels/root/f
            mkdir -p {SPLITS}/s; head -c 3M /dev/urandom | tee big > {SPLITS}/s/big
            facetfs commit {SPLITS}/s -m mine > /dev/null; cmp big mnt/repos/r/latest/big
            facetfs status | grep -o 'off: .*'; facetfs unmount mnt
            facetfs bundle upload --repo r --path src -m unreadable 2>&1 | grep -o 'src/f: Permission denied' || :"
        ),
    );
    host.script_by(ALICE, "true").ok();
    // A mount namespace with a /dev/fuse that anyone may open, as udev makes it on a real host.
    let script = format!(
        "chown -R {ALICE} . ; chown 0 src/f; mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        PATH=$PWD/bin:/usr/bin setpriv --reuid {ALICE} --regid {ALICE} --clear-groups bash -euo pipefail session"
    );
    let output = host.contained_script(&script).ok();
    assert_eq!(output, format!("{ALICE}\nroot\noff: it needs CAP_SYS_ADMIN\nsrc/f: Permission denied"));
}

#[test]
#[ignore = "needs root: make test-all"]
fn other_users_get_only_what_the_modes_allow() {
    let host = Host::local();
    let _mount = host.mount("mnt", &format!("--allow-other --writers {ALICE}"));
    start_split(&host);
    host.sh("echo secret > s/secret; chmod 600 s/secret; cp s/secret s/granted; setfacl -m u:2:r s/granted");
    for (script, code) in [
        ("cat s/secret", 1),
        ("touch s/new", 1),
        ("mkdir mnt/repos/mine", 1),
        ("facetfs seal s", 1),
        (&format!("facetfs commit {DIAMOND} -m no"), 1),
    ] {
        assert_contains(&host.script_by(BOB, script).fails(code), "ermission denied");
    }
    assert_eq!(host.script_by(BOB, "cat s/granted").ok(), "secret");
    assert_contains(&host.script_by(ALICE, "facetfs commit s -m theirs").fails(1), "may not seal");
    host.script_by(ALICE, &format!("mkdir -m 700 {SPLITS}/alice; cd {SPLITS}/alice; mkdir -m 700 p; echo mine > p/f; chmod 755 .; facetfs seal .")).ok();
    host.sh("mkdir s/p; echo later > s/p/f; facetfs seal s");
    host.script_by(ALICE, &format!("facetfs commit {DIAMOND} -m ours")).ok();
    for private in ["secret", ".conflicts/alice/p/f"] {
        assert_contains(
            &host.script_by(BOB, &format!("cat mnt/repos/r/latest/{private}")).fails(1),
            "Permission denied",
        );
    }
    assert_eq!(host.sh("stat -c %u mnt/repos/r/latest/.conflicts/alice/p/f"), ALICE.to_string());
}

#[test]
#[ignore = "needs root: make test-all"]
fn set_id_bits_and_capabilities_go_as_on_the_hosts_file_system() {
    let host = Host::local();
    let _mount = host.mount("mnt", "--allow-other");
    start_split(&host);
    let outcome = |dir: &str| {
        host.sh(&format!("mkdir -p {dir}; cd {dir}; for f in write truncate allocate chown root cap; do echo x > $f; chmod 6777 $f; done; setcap cap_net_raw+p cap"));
        host.script_by(
            BOB,
            &format!("cd {dir}; echo y >> write; truncate -s 0 truncate; fallocate -l 9999 allocate"),
        )
        .ok();
        host.sh(&format!("cd {dir}; chown 5 chown; echo y >> root; echo y >> cap; stat -c '%n %a' write truncate allocate chown root; getcap cap"))
    };
    assert_eq!(outcome("s"), outcome("plain"));
}
