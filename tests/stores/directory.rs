//! A store in a directory that several users, or several hosts, share.

use super::{UPLOAD, host_with_file};
use crate::support::{Backend, Host};

const GROUP: u32 = 61_000;

/// With a group of the user's own, and the strictest umask.
fn run_as(host: &Host, uid: u32, script: &str) {
    host.script_by(uid, "true").ok();
    let user = format!("--reuid {uid} --regid {uid} --groups {GROUP} bash -euc");
    host.sh(&format!("install -d -o {uid} state-{uid}"));
    let command = host
        .program("setpriv")
        .args(user.split_whitespace())
        .arg(format!("umask 077; PATH=$PWD/bin:$PATH; {script}"));
    command
        .env("FACETFS_STORE", host.path("shared"))
        .env("FACETFS_STATE_DIR", host.path(format!("state-{uid}")))
        .ok();
}

#[test]
#[ignore = "needs root: make test-all"]
fn whoever_may_write_the_directory_may_write_the_store_also_after_root() {
    let owners = [
        (format!("-g {GROUP} -m 770"), 61_002),
        (format!("-g {GROUP} -m 2775"), 61_002),
        ("-o 61001 -m 700".into(), 61_001),
    ];
    for (rights, second) in owners {
        let host = host_with_file(Backend::Local, 1000);
        host.sh(&format!("install -d {rights} shared; chmod -R a+rX in"));
        let upload = format!("facetfs {UPLOAD} --label stable");
        run_as(&host, 61_001, &format!("facetfs init; facetfs repo create --repo r; {upload}"));
        host.sh(&format!(
            "umask 077; export FACETFS_STORE=$PWD/shared; echo more >> in/file; {upload}
            facetfs bundle prune --repo r --keep 1; facetfs gc --grace 0s; facetfs diamond initialize --repo r --diamond d"
        ));
        let collect = "facetfs gc --grace 0s; facetfs gc --grace 0s; facetfs verify --read-data";
        run_as(
            &host,
            second,
            &format!("{upload}; facetfs diamond add --repo r --diamond d --path in; {collect}"),
        );
        run_as(&host, 61_001, &format!("facetfs diamond commit --repo r --diamond d -m test; {collect}"));
        assert_eq!(host.sh("find shared -perm /o+w"), "");
    }
}

#[test]
#[ignore = "needs strace: make test-all"]
fn a_stale_handle_is_opened_again() {
    let host = host_with_file(Backend::Local, 1000);
    let first = host.ok(&format!("{UPLOAD} --label stable"));
    let stale_once = |calls: &str, path: &str, command: &str| {
        host.sh(&format!(
            "strace -fo trace -P {}/{path} -e trace={calls} -e inject={calls}:error=ESTALE:when=1 facetfs {command}
            grep -q INJECTED trace",
            host.store
        ))
    };
    assert!(stale_once("read", "labels/r/stable.yaml", "label get --repo r --label stable").contains(&first));
    assert!(stale_once("getdents64", "labels/r", "label list --repo r").contains("stable"));
    let second = stale_once("flock", "labels/r/stable.yaml", &format!("{UPLOAD} --label stable"));
    assert!(host.ok("label get --repo r --label stable").contains(&second));
}
