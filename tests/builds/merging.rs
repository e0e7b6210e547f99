use serde_json::json;

use super::*;
use crate::on_both_backends;
use crate::support::assert_contains;

fn mounted(host: &Host, name: &str) -> String {
    host.read(format!("{MOUNTED}/{name}"))
}

#[test]
fn a_delayed_fragment_shows_until_it_is_merged() {
    let host = host_with_build(Backend::Local, DELAYED);
    let _mount = host.mount("mnt", "");
    let addition = adding(&host, "qemu", "disk");
    assert_eq!(warnings(extend(&host, "qemu", &addition, "")), "");
    assert_eq!(host.list(MOUNTED), ["meta.json", "meta.qemu.json", "qemu.img"]);
    assert_eq!(mounted(&host, "meta.qemu.json"), addition.to_string());
    assert_eq!(meta(&host), whole(json!({"coreos-assembler.delayed-meta-merge": true})));
    assert_eq!(waiting(&host), json!(["qemu"]));

    assert_eq!(merge(&host, "").ok(), "qemu");
    assert_eq!(host.list(MOUNTED), ["meta.json", "qemu.img"]);
    assert_eq!(mounted(&host, "qemu.img"), "disk");
    assert_eq!(serde_json::from_str::<Value>(&mounted(&host, "meta.json")).unwrap(), meta(&host));
    assert_eq!(meta(&host)["images"], addition["images"]);
    assert_eq!(merge(&host, "").ok(), "");
}

#[test]
fn another_build_s_fragment_is_a_conflict() {
    let host = host_with_build(Backend::Local, DELAYED);
    for key in ["buildid", "name", "ostree-commit"] {
        let file = saved(&host, &fragment(json!({key: "other"})));
        let refusal = host.fails(4, &format!("build extend {BUILD} --artifact a --meta {file} --force"));
        assert_contains(&refusal, &format!("its {key} is \"other\""));
    }
    assert_eq!(waiting(&host), json!([]));
}

#[test]
fn what_is_stored_wins_unless_forced_and_the_file_follows() {
    let host = host_with_build(Backend::Local, "");
    let _mount = host.mount("mnt", "");
    let first = adding(&host, "qemu", "first");
    extend(&host, "qemu", &first, "").ok();
    let second = adding(&host, "qemu", "second");
    assert_contains(&warnings(extend(&host, "qemu", &second, "")), "/images/qemu differs");
    assert_eq!((&meta(&host)["images"], &*mounted(&host, "qemu.img")), (&first["images"], "first"));
    extend(&host, "qemu", &second, "--force").ok();
    assert_eq!((&meta(&host)["images"], &*mounted(&host, "qemu.img")), (&second["images"], "second"));

    let third = adding(&host, "qemu", "third");
    host.sh("mkdir later; mv qemu.img later");
    assert_contains(&warnings(extend(&host, "qemu", &third, "--force")), "qemu is listed but not supplied");
    assert_eq!(host.list(MOUNTED), ["meta.json"]);
    extend(&host, "qemu", &third, "--dir later").ok();
    assert_eq!(mounted(&host, "qemu.img"), "third");
}

#[test]
fn a_whole_document_uploads_only_what_it_adds() {
    let host = Host::local();
    let (ostree, absent) = (image(&host, "os.tar", "tree"), entry("absent.img", "x"));
    let base = whole(json!({"images": {"ostree": ostree, "absent": absent}}));
    assert_contains(&warnings(create(&host, &base, "")), "absent is listed but not supplied");
    host.write("os.tar", "never read again");
    let mut extended = base.clone();
    extended["images"]["qemu"] = image(&host, "qemu.img", "disk");
    assert_eq!(warnings(extend(&host, "qemu", &extended, "")), "");
    assert_eq!(meta(&host), extended);
    let _mount = host.mount("mnt", "");
    assert_eq!(host.sh(&format!("cat {MOUNTED}/{{os.tar,qemu.img}}")), "treedisk");
}

#[test]
fn forced_rebuilds_from_two_copies_do_not_undo_each_other() {
    let host = Host::local();
    let images = |qemu: &str, metal: &str| {
        let (qemu, metal) = (image(&host, "qemu.img", qemu), image(&host, "metal.img", metal));
        whole(json!({"images": {"qemu": qemu, "metal": metal}}))
    };
    create(&host, &images("old", "old"), "").ok();
    extend(&host, "qemu", &images("new", "old"), "--force").ok();
    assert_contains(&warnings(extend(&host, "metal", &images("old", "new"), "--force")), "replaced earlier");
    assert_eq!(meta(&host), images("new", "new"));
    extend(&host, "qemu", &images("old", "new"), "--force").ok();
    assert_eq!(meta(&host), images("old", "new"));
}

#[test]
fn the_newest_waiting_rebuild_wins_with_its_file() {
    let host = host_with_build(Backend::Local, DELAYED);
    let _mount = host.mount("mnt", "");
    for (rebuilds, flags, merge_flags, result) in
        [(["a", "b"], "", "", "b"), (["b", "a"], "", "--force", "a"), (["b", "c"], "--force", "", "c")]
    {
        for bytes in rebuilds {
            extend(&host, "qemu", &adding(&host, "qemu", bytes), flags).ok();
        }
        merge(&host, merge_flags).ok();
        assert_eq!(meta(&host)["images"]["qemu"], entry("qemu.img", result));
        assert_eq!(mounted(&host, "qemu.img"), result);
    }
}

#[test]
fn a_bad_fragment_blocks_no_good_one() {
    let host = host_with_build(Backend::Local, DELAYED);
    let first = adding(&host, "first", "1");
    extend(&host, "first", &first, "").ok();
    let clash = json!({"images": {"clash": image(&host, "first.img", "2")}, "s3": {"key": "k"}});
    extend(&host, "clash", &fragment(clash), "").ok();
    extend(&host, "torn", &adding(&host, "torn", "3"), "").ok();
    host.sh("truncate -s 40 store/builds/s/*/fragments/torn.*");
    extend(&host, "last", &adding(&host, "last", "4"), "").ok();

    let outcome = merge(&host, "").run();
    assert_eq!((outcome.code, &*outcome.stdout), (Some(2), "first\nlast"));
    assert_contains(&outcome.stderr, "meta.clash.json is not merged");
    assert_contains(&outcome.stderr, "meta.torn.json is not merged");
    assert_eq!(
        meta(&host)["images"],
        json!({"first": entry("first.img", "1"), "last": entry("last.img", "4")})
    );
    assert_eq!((meta(&host).get("s3"), waiting(&host)), (None, json!(["clash", "torn"])));
    for artifact in ["clash", "torn"] {
        host.ok(&format!("build discard {BUILD} --artifact {artifact}"));
    }
    assert_eq!(merge(&host, "").ok(), "");
}

fn a_fragment_stored_during_a_merge_is_kept(backend: Backend) {
    let host = host_with_build(backend, DELAYED);
    let ami = |region: &str| fragment(json!({"amis": [{"name": region}]}));
    extend(&host, "aws", &ami("east"), "").ok();
    let mut merging = merge(&host, "").pausing_at(&["build-merge.swapped"]).spawn();
    merging.reach("build-merge.swapped");
    extend(&host, "aws", &ami("west"), "").ok();
    merging.resume("build-merge.swapped").ok();
    assert_eq!(waiting(&host), json!(["aws"]));
    merge(&host, "").ok();
    assert_eq!(meta(&host)["amis"], json!([{"name": "east"}, {"name": "west"}]));
}

fn a_stalled_merge_does_not_bring_back_an_older_value(backend: Backend) {
    let host = host_with_build(backend, DELAYED);
    extend(&host, "qemu", &adding(&host, "qemu", "older"), "--force").ok();
    let mut stalled = merge(&host, "").pausing_at(&["build-merge.combined"]).spawn();
    stalled.reach("build-merge.combined");
    extend(&host, "qemu", &adding(&host, "qemu", "newer"), "--force").ok();
    merge(&host, "").ok();
    stalled.resume("build-merge.combined").ok();
    assert_eq!(meta(&host)["images"]["qemu"], entry("qemu.img", "newer"));
}

on_both_backends!(
    a_fragment_stored_during_a_merge_is_kept,
    a_stalled_merge_does_not_bring_back_an_older_value
);

#[test]
fn the_loser_of_a_race_is_told_whoever_merges() {
    let host = host_with_build(Backend::Local, "");
    let upload = |key: &str| extend(&host, key, &fragment(json!({"s3": {"key": key}})), "");
    let mut loser = upload("late").pausing_at(&["build-extend.stored"]).spawn();
    loser.reach("build-extend.stored");
    upload("early").ok();
    merge(&host, "").ok();
    loser.resume("build-extend.stored").ok();
    assert_contains(&loser.stderr(), "/s3 differs");
    assert_eq!(meta(&host)["s3"]["key"], "early");
}

#[test]
fn the_fragment_that_the_mount_shows_wins_and_force_can_go_back() {
    let host = host_with_build(Backend::Local, DELAYED);
    let ami = |id| whole(json!({"amis": [{"name": "east", "hvm": id}]}));
    for (flags, ids) in [("", &["1", "2"][..]), ("--force", &["3", "4"]), ("--force", &["2"])] {
        ids.iter().for_each(|id| drop(extend(&host, "aws", &ami(*id), flags).ok()));
        assert_eq!(merge(&host, "").ok(), "aws");
        assert_eq!(meta(&host)["amis"][0]["hvm"], *ids.last().unwrap());
    }
}

#[test]
fn a_fragment_is_placed_last_without_reading_those_of_other_artifacts() {
    let host = host_with_build(Backend::Local, DELAYED);
    let regions: Vec<_> = (0..12).rev().map(|number| format!("r{number}")).collect();
    for region in &regions {
        extend(&host, region, &fragment(json!({"amis": [{"name": region}]})), "")
            .env("FACETFS_STORE_TRACE", host.path("trace"))
            .ok();
    }
    // Each writer reads its own key once, before it writes it.
    assert_eq!(host.sh("grep -c '^get builds/.*/fragments/' trace"), "12");
    assert_eq!(merge(&host, "").ok(), regions.join("\n"));
}
