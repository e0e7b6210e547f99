//! Syncs that would take much away.

use serde_json::json;

use super::mirror::{Mirror, product};
use super::{SYNC, columns};
use crate::support::{Host, assert_contains};

/// These releases, and a bootloader.
fn offer(host: &Host, dir: &str, releases: &[&str]) {
    let mirror = Mirror { host, dir };
    let entry = |name: &str, fields| {
        (name.to_owned(), product(fields, "1", json!({"kernel": mirror.item(name, name)})))
    };
    let images = releases.iter().map(|name| entry(name, json!({"arch": "amd64", "release": name})));
    mirror.offer(images.chain([entry("loader", json!({"arch": "amd64", "bootloader-type": dir}))]).collect());
}

fn served(host: &Host) -> String {
    let triplets = columns(&host.json("boot list"), &["id"]);
    triplets.iter().filter_map(|id| id.strip_prefix("amd64/generic/")).collect::<Vec<_>>().join(" ")
}

#[test]
fn dropping_all_that_something_gave_takes_force() {
    let host = Host::local();
    offer(&host, "one", &["a", "b"]);
    offer(&host, "two", &["c"]);
    offer(&host, "emptied", &[]);
    let sound = "[{url: one, selections: [{release: a}, {release: b}, {release: future}]}, {url: two, mask: '*/*/c'}]";
    for (from, to, cause, left) in [
        ("release: b", "release: typo", "{release: typo} of source", "a c"),
        (" {release: b},", "", "{release: b} of source", "a c"),
        ("*/*/c", "*/*/typo", "the mask */*/typo", "a b"),
        (", {url: two, mask: '*/*/c'}", "", "two is no longer in the config", "a b"),
        ("{url: two, mask: '*/*/c'}", "{url: emptied}", "two is no longer in the config", "a b"),
    ] {
        host.write("boot.yaml", sound);
        host.ok(SYNC);
        host.write("boot.yaml", sound.replace(from, to));
        assert_contains(&host.fails(4, SYNC).replace("two/", "two"), cause);
        assert_contains(&host.cmd(&format!("{SYNC} --dry-run")).run().stderr, "it would take --force");
        assert_eq!(served(&host), "a b c");
        host.ok(&format!("{SYNC} --force"));
        host.ok(SYNC);
        assert_eq!(served(&host), left);
    }
}

#[test]
fn a_mirror_may_retire_a_release_but_not_all_nor_one_in_use() {
    let host = Host::local();
    host.write("boot.yaml", "[{url: m}]");
    offer(&host, "m", &["a", "b", "c"]);
    host.ok(SYNC);
    host.ok("boot assign default amd64/generic/b");
    offer(&host, "m", &["c"]);
    assert_contains(&host.cmd(SYNC).run().stderr, "keeping amd64/generic/b");
    assert_eq!(served(&host), "b c");
    offer(&host, "m", &[]);
    assert_contains(&host.fails(4, SYNC), "gives no triplet");
    assert_eq!(served(&host), "b c");
}
