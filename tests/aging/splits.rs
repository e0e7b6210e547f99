//! What splits hold, for how long, and what a seal makes of them.

use std::fs::File;

use super::{assert_whole, collect, delete, ids, upload, upload_random};
use crate::core::{D, DIAMOND, SPLITS, host_with_diamond, host_with_repo, start_split};
use crate::support::{Backend, Host, assert_contains, random_bytes, wait_until};

const HELD_BYTES: u64 = 3 << 20;

/// Leaves the split `s` unsealed, with its file in the store and its mount gone.
fn host_with_lost_split() -> Host {
    let host = host_with_diamond(Backend::Local);
    let mount = host.another("lost").mount("mnt", "");
    start_split(&host);
    host.write("s/image", random_bytes(1, HELD_BYTES as usize));
    wait_until("it is uploaded", || mount.stats()["waiting_files"] == 0);
    mount.unmount();
    host
}

#[test]
fn du_and_diamond_list_show_what_an_unsealed_split_holds() {
    let started = chrono::Utc::now();
    let host = host_with_lost_split();
    host.write("sealed/file", "sealed");
    host.ok(&format!("diamond add {D} --path sealed"));
    let (usage, diamonds) = (host.json("du"), host.json("diamond list --repo r"));
    let in_du = usage.as_array().unwrap().iter().find(|row| row["id"] == "repos/r/diamonds/d/splits/s");
    let unsealed = diamonds[0]["unsealed_splits"].as_array().unwrap();
    assert!(unsealed.len() == 1 && unsealed[0]["id"] == "s", "{diamonds}");
    for row in [in_du.unwrap_or_else(|| panic!("{usage}")), &unsealed[0]] {
        assert_eq!(row["stored_bytes"].as_u64().unwrap() >> 20, HELD_BYTES >> 20, "{row}");
        assert_eq!(row["host"], host.sh("uname -n"));
        let since: chrono::DateTime<chrono::Utc> = row["held_since"].as_str().unwrap().parse().unwrap();
        assert!((started..chrono::Utc::now()).contains(&since), "{row}");
    }
}

#[test]
fn clean_lets_go_of_an_unsealed_split_only_once_it_is_abandoned() {
    let host = host_with_lost_split();
    host.write("sealed/file", "sealed");
    let sealed = host.ok(&format!("diamond add {D} --path sealed"));
    host.ok("diamond clean --repo r");
    host.ok("diamond clean --repo r --abandoned 1h");
    collect(&host, 3);
    let held = host.store_bytes();
    assert_eq!(ids(&host, &format!("diamond split list {D}")).len(), 2);

    host.ok("diamond clean --repo r --abandoned 0s");
    collect(&host, 3);
    assert!(host.store_bytes() < held - HELD_BYTES / 2);
    assert_eq!(ids(&host, &format!("diamond split list {D}")), [sealed]);
    assert_eq!(ids(&host, "du"), ["repos/r"]);
    assert_whole(&host, &host.ok(&format!("diamond commit {D} -m rest")), "sealed");
}

#[test]
fn an_add_that_was_taken_for_abandoned_is_told_so() {
    let host = host_with_diamond(Backend::Local);
    host.write("slow/data", random_bytes(1, 9000));
    let mut adding =
        host.cmd(&format!("diamond add {D} --path slow")).pausing_at(&["writer.confirmed"]).spawn();
    adding.reach("writer.confirmed");
    host.ok("diamond clean --abandoned 0s");
    collect(&host, 3);
    assert_contains(&adding.resume("writer.confirmed").fails(4), "discarded");
    host.ok("verify --read-data");
}

#[test]
fn an_fsynced_copy_by_reference_outlives_its_source_and_a_crash() {
    let host = host_with_diamond(Backend::Local);
    let source = upload_random(&host, "source", 1, 2 << 20);
    let writer = host.another("writer");
    let mount = writer.mount("mnt", "");
    start_split(&host);
    let mut copy = File::create(host.path("s/data")).unwrap();
    let mut original = File::open(host.path(format!("mnt/repos/r/bundles/{source}/data"))).unwrap();
    // Between files, this is `copy_file_range`.
    std::io::copy(&mut original, &mut copy).unwrap();
    copy.sync_all().unwrap();
    mount.daemon().kill();
    drop((original, copy));

    delete(&host, &source);
    collect(&host, 3);
    let _mount = mount.crash_and(|| writer.mount("mnt", ""));
    assert_whole(&host, &host.ok("commit s -m copy"), "source");
}

#[test]
fn looking_into_a_moved_directory_does_not_change_who_wins() {
    let host = host_with_repo(Backend::Local);
    host.write("base/staging/etc/deep/motd", "mover");
    let base = upload(&host, "base");
    let _mount = host.mount("mnt", "");
    let (moves, writes) =
        ("mv a/staging a/live", "mkdir -p b/live/etc/deep; printf writer > b/live/etc/deep/motd");
    let orders = [(moves, writes, "writer"), (writes, moves, "mover")];
    for (order, (first, second, winner)) in orders.into_iter().enumerate() {
        for (number, look) in
            ["true", "ls a/live", "stat a/live/etc/deep/motd", "ls -lR a"].iter().enumerate()
        {
            let name = format!("d{order}{number}");
            let diamond = format!("mnt/repos/r/diamonds/{name}");
            host.ok(&format!("diamond initialize --repo r --diamond {name} --base {base}"));
            host.sh(&format!(
                "cd {diamond}/splits; mkdir a b; {first}; sleep 0.05; {second}; sleep 0.05; {look}"
            ));
            host.sh(&format!("facetfs seal {diamond}/splits/b; facetfs seal {diamond}/splits/a"));
            let bundle = host.ok(&format!("commit {diamond} -m merge"));
            let motd = host.read(format!("mnt/repos/r/bundles/{bundle}/live/etc/deep/motd"));
            assert_eq!(motd, winner, "{first}; {second}; {look}");
        }
    }
}

#[test]
fn seal_and_commit_name_the_reserved_names_that_they_drop() {
    let host = host_with_diamond(Backend::Local);
    let _mount = host.mount("mnt", "");
    host.sh(&format!(
        "cd {SPLITS}; mkdir -p a/.conflicts b/.checkpoints c/deep/.conflicts
        touch a/.conflicts/x b/.checkpoints/y c/deep/.conflicts/z"
    ));
    let said = |arguments: String| {
        let outcome = host.cmd(&arguments).run();
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
        outcome.stderr
    };
    assert_contains(&said(format!("seal {SPLITS}/a")), ".conflicts");
    assert!(!said(format!("seal {SPLITS}/c")).contains(".conflicts"));
    assert_contains(&said(format!("commit {SPLITS}/b -m all")), ".checkpoints");
    assert_contains(&host.read(format!("{DIAMOND}/diamond.yaml")), "done");
    assert_eq!(host.sh("cd mnt/repos/r/latest; find . -type f"), "./deep/.conflicts/z");
}
