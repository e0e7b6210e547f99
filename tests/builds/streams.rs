use serde_json::json;

use super::*;
use crate::on_both_backends;
use crate::support::{assert_contains, random_bytes};

fn numbered(id: &str) -> Value {
    whole(json!({"buildid": id}))
}

fn records(host: &Host) -> usize {
    host.sh("find store/builds -type f ! -name stream.yaml").lines().count()
}

#[test]
fn the_mount_shows_a_builds_directory() {
    let host = Host::local();
    let _mount = host.mount("mnt", "");
    for (id, flags) in [("9", ""), ("10", ""), ("9", "--arch s390x")] {
        create(&host, &numbered(id), flags).ok();
    }
    assert_eq!(host.list("mnt/builds/s"), ["10", "9", "builds.json", "latest"]);
    assert_eq!(host.list("mnt/builds/s/9"), ["s390x", "x86_64"]);
    assert_eq!(host.sh("readlink mnt/builds/s/latest"), "10");
    assert_eq!(host.read("mnt/builds/s/latest/x86_64/meta.json"), numbered("10").to_string());
    let index: Value = serde_json::from_str(&host.read("mnt/builds/s/builds.json")).unwrap();
    assert_eq!(index["schema-version"], "1.0.0");
    let builds = json!([{"id": "10", "arches": ["x86_64"]}, {"id": "9", "arches": ["x86_64", "s390x"]}]);
    assert_eq!(index["builds"], builds);
    chrono::DateTime::parse_from_rfc3339(index["timestamp"].as_str().unwrap()).unwrap();
    assert_contains(&host.ok("build list --stream s"), "9   x86_64, s390x  2026-01-05T10:00:00Z");

    assert_eq!(host.ok("build prune --stream s --keep 1 --dry-run"), "9");
    assert_eq!(host.ok("build prune --stream s --keep 1"), "9");
    assert_eq!(host.list("mnt/builds/s"), ["10", "builds.json", "latest"]);
    assert_eq!(records(&host), 1);
    host.fails(3, "build prune --stream typo --keep 1");
}

#[test]
fn an_architecture_is_named_only_where_it_is_in_doubt() {
    let host = host_with_build(Backend::Local, DELAYED);
    let arm = |more| with(whole(json!({"coreos-assembler.basearch": "aarch64"})), more);
    create(&host, &arm(json!({"coreos-assembler.delayed-meta-merge": true})), "").ok();
    let short = fragment(json!({"s3": {"key": "x86_64"}}));
    assert_contains(&extend(&host, "s3", &short, "").fails(2), "x86_64, aarch64");
    extend(&host, "s3", &short, "--arch riscv").fails(3);
    extend(&host, "s3", &short, "--arch x86_64").ok();
    extend(&host, "s3", &arm(json!({"s3": {"key": "aarch64"}})), "").ok();
    assert_eq!(merge(&host, "").ok(), "s3\ns3");
    for arch in ["x86_64", "aarch64"] {
        assert_eq!(host.ok(&format!("build meta {BUILD} --arch {arch} --get s3.key")), arch);
    }
}

fn one_of_two_creates_wins(backend: Backend) {
    let host = Host::new(backend);
    let named = |name: &str| create(&host, &whole(json!({"name": name})), "");
    let mut slow = named("slow").pausing_at(&["build-create.stored"]).spawn();
    slow.reach("build-create.stored");
    named("quick").ok();
    assert_contains(&slow.resume("build-create.stored").fails(4), "already exists");
    assert_eq!(meta(&host)["name"], "quick");
}

fn a_prune_does_not_take_a_build_that_is_being_made(backend: Backend) {
    let host = host_with_build(backend, "");
    let mut creating = create(&host, &numbered("8"), "").pausing_at(&["build-create.stored"]).spawn();
    creating.reach("build-create.stored");
    assert_eq!(host.ok("build prune --stream s --keep 0"), "7.1");
    creating.resume("build-create.stored").ok();
    assert_eq!(meta(&host), numbered("8"));
}

fn a_pruned_build_s_fragment_does_not_join_its_successor(backend: Backend) {
    for step in ["build-extend.uploaded", "build-merge.combined"] {
        let host = host_with_build(backend, "");
        let mut extending =
            extend(&host, "qemu", &adding(&host, "qemu", "1"), "").pausing_at(&[step]).spawn();
        extending.reach(step);
        host.ok("build prune --stream s --keep 0");
        create(&host, &whole(json!({})), "").ok();
        assert_contains(&extending.resume(step).fails(3), "has been pruned");
        assert_eq!((meta(&host), waiting(&host)), (whole(json!({})), json!([])));
    }
}

on_both_backends!(
    one_of_two_creates_wins,
    a_prune_does_not_take_a_build_that_is_being_made,
    a_pruned_build_s_fragment_does_not_join_its_successor
);

#[test]
fn prune_clears_what_killed_commands_leave() {
    let host = host_with_build(Backend::Local, DELAYED);
    extend(&host, "qemu", &adding(&host, "qemu", "1"), "").ok();
    for step in ["build-create.uploaded", "build-create.stored"] {
        kill_at(create(&host, &numbered("8"), ""), step);
        assert_eq!(ids(&host), ["7.1"]);
    }
    create(&host, &numbered("8"), "").ok();
    kill_at(host.cmd("build prune --stream s --keep 1"), "build-prune.struck");
    assert_eq!((ids(&host), records(&host)), (vec!["8".into()], 4));
    host.ok("build prune --stream s --keep 1");
    assert_eq!((meta(&host), records(&host)), (numbered("8"), 1));
}

/// The share of an image's size that the next build adds, with 1% of it changed in `places` places.
fn growth(len: usize, places: usize) -> f64 {
    let (host, mut bytes) = (Host::local(), random_bytes(1, len));
    let store = |id: &str, bytes: &[u8]| {
        let images = json!({"images": {"metal": image(&host, "metal.raw", bytes)}});
        create(&host.another(id), &with(numbered(id), images), "").ok();
        host.store_bytes()
    };
    let first = store("1", &bytes);
    for place in 0..places {
        let patch = random_bytes(2 + place as u64, len / 100 / places);
        bytes[len / (places + 1) * (place + 1)..][..patch.len()].copy_from_slice(&patch);
    }
    let share = (store("2", &bytes) - first) as f64 / len as f64;
    let _mount = host.another("mount").mount("mnt", "");
    host.sh("cmp metal.raw mnt/builds/s/latest/x86_64/metal.raw");
    println!("the next build added {:.2}%", 100.0 * share);
    share
}

#[test]
fn the_next_build_stores_only_what_changed() {
    assert!(growth(96 << 20, 1) < 0.03);
}

#[test]
#[ignore = "needs 4 GiB of disk: make test-all"]
fn the_next_build_of_a_gibibyte_adds_under_three_percent() {
    assert!(growth(1 << 30, 5) < 0.03);
}
