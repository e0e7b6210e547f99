//! The two promises: what a release stored still opens, and what it printed or accepted only grows.

use std::collections::{BTreeMap, HashSet};
use std::fs;

use serde_json::Value;

use super::in_checkout;
use crate::support::{Host, Mount};

/// Their values depend on the host or the time, so only their fields are compared.
const SHAPE_ONLY: [&str; 7] = ["status", "doctor", "du", "gc", "verify", "boot sync", "artifact"];

fn frozen(name: &str) -> String {
    String::from_utf8_lossy(&fs::read(in_checkout("fixtures/v1").join(name)).unwrap()).into_owned()
}

/// A copy of the frozen store and database, mounted with the frozen journal.
fn thaw() -> (Host, Mount) {
    let host = Host::local();
    let script = "rm -r store state; cp -r $FIXTURES/v1/* $FIXTURES/boot .; mkdir -p home/.config/facetfs
        echo \"database: $PWD/jobs.sqlite\" > home/.config/facetfs/config.yaml";
    host.script(script).env("FIXTURES", in_checkout("fixtures")).ok();
    host.mount("mnt", "").unmount();
    host.sh("point=$(echo state/*/mounts/*); rm -r $point/{journal,staging}; mv mount/* $point");
    let mount = host.mount("mnt", "");
    (host, mount)
}

fn assert_within(old: &Value, new: &Value, shape_only: bool, place: &str) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            // Counts of requests by name, which follow what was asked.
            for (key, old) in old.iter().filter(|_| !place.ends_with("fuse_requests")) {
                let place = format!("{place}.{key}");
                assert_within(
                    old,
                    new.get(key).unwrap_or_else(|| panic!("{place} is gone")),
                    shape_only,
                    &place,
                );
            }
        }
        (Value::Array(old), Value::Array(new)) => {
            assert!(old.len() == new.len() || (shape_only && !new.is_empty()), "{place}: {new:?}");
            old.iter().zip(new).for_each(|(old, new)| assert_within(old, new, shape_only, place));
        }
        (Value::Null, _) | (_, Value::Null) if shape_only => {}
        _ if shape_only => assert_eq!(std::mem::discriminant(old), std::mem::discriminant(new), "{place}"),
        _ => assert_eq!(old, new, "{place}"),
    }
}

fn assert_shows_frozen_tree(host: &Host, point: &str, expected: impl Fn(&&str) -> bool) {
    let tree = host.sh(&format!(
        "cd {point}; find . -type f -exec sha256sum {{}} +; find . -printf '%p %y %m %l\\n'; echo end"
    ));
    let (shown, lines): (HashSet<_>, _) = (tree.lines().collect(), frozen("tree.txt"));
    let (found, missing): (Vec<_>, Vec<_>) =
        lines.lines().filter(expected).partition(|line| shown.contains(line));
    assert!(missing.is_empty() && found.len() > 300, "{missing:#?}");
}

#[test]
fn collection_keeps_the_roots_of_every_feature() {
    let (host, _mount) = thaw();
    host.ok("gc --grace 0s");
    assert!(host.json("gc --grace 0s")["deleted_packs"].as_u64() > Some(0));
    let _cold = host.another("cold").mount("cold", "--read-only");
    assert_shows_frozen_tree(&host, "cold", |line| !line.contains("/diamonds/"));
    host.ok("verify --read-data");
}

#[test]
fn a_store_of_format_1_shows_every_path_and_byte() {
    let (host, _mount) = thaw();
    assert_shows_frozen_tree(&host, "mnt", |_| true);
    assert_eq!(host.list("mnt/repos/r/labels/rich/many").len(), 300);
    let extras = "cd mnt/repos/r/labels/rich; getfattr --only-values -n user.color chunked; stat -c ' %h %t:%T' link disk";
    assert_eq!(host.sh(extras), "blue 2 0:0\n 1 103:11170");
    host.ok("verify --read-data");
}

#[test]
fn every_json_field_of_the_first_release_is_still_printed() {
    let (host, _mount) = thaw();
    for (command, old) in serde_json::from_str::<BTreeMap<String, Value>>(&frozen("answers.json")).unwrap() {
        let shape_only = SHAPE_ONLY.iter().any(|volatile| command.starts_with(volatile));
        let mut new = host.json(&command);
        // Other tests have copies of the same store mounted.
        if let Some(Value::Array(mounts)) = new.get_mut("mounts") {
            mounts.retain(|mount| mount["path"].as_str() == host.path("mnt").to_str());
        }
        assert_within(&old, &new, shape_only, &command);
    }
}

#[test]
fn work_that_was_under_way_in_format_1_can_be_finished() {
    let (host, _mount) = thaw();
    let script = "exec 3>&1 >&2
        facetfs gc --grace 0s; facetfs gc --grace 0s
        facetfs commit mnt/repos/r/diamonds/edit/splits/running -m Edit --label edit
        facetfs diamond commit --repo r --diamond live -m Live --label live
        facetfs diamond commit --repo r --diamond decided -m Again --lock-timeout 0s
        facetfs build merge --stream delayed --build 7.1
        facetfs job worker --target waiting --until-idle; facetfs job status latest --wait
        facetfs artifact export --buildstream-cache bst; facetfs boot resume
        facetfs gc --grace 0s; facetfs gc --grace 0s; facetfs verify --read-data
        cd mnt; cat repos/r/labels/{edit/{staged,symlink},live/both,decided/first} builds/delayed/latest/*/metal.img >&3
        cat artifacts/jobs/b/newest-waiting/files/second boot/control/amd64/generic/local/boot-kernel >&3";
    assert_eq!(host.sh(script), "staged\nuploaded\ntwo\none\nmetal\ntwo\none");
}

#[test]
fn every_flag_of_the_first_release_is_still_accepted() {
    let host = Host::local();
    assert!(host.fails(2, "gc --unheard-of --help").contains("unexpected argument"));
    for line in frozen("flags.txt").lines() {
        let (command, flags) = line.strip_prefix("facetfs").and_then(|line| line.split_once(':')).unwrap();
        host.ok(&format!("{command} --help"));
        for flag in flags.split_whitespace() {
            let complaint = host.cmd(&format!("{command} {flag} --help")).run().stderr;
            assert!(!complaint.contains("unexpected argument"), "{command}: {complaint}");
        }
    }
}
