use serde_json::json;

use super::*;
use crate::support::assert_contains;

/// Lists `ids` in `src/builds.json`, newest first.
fn write_index(host: &Host, ids: &[&str]) {
    let builds: Vec<_> = ids.iter().map(|id| json!({"id": id, "arches": ["x86_64"]})).collect();
    host.write("src/builds.json", json!({"schema-version": "1.0.0", "builds": builds}).to_string());
}

fn write_build(host: &Host, id: &str, more: Value) -> String {
    let dir = format!("src/{id}/x86_64");
    let images = json!({"ostree": image(host, &format!("{dir}/os.tar"), id)});
    let document = with(whole(json!({"buildid": id, "images": images})), more);
    host.write(format!("{dir}/meta.json"), format!("{document:#}"));
    dir
}

#[test]
fn an_imported_directory_comes_back_on_the_mount() {
    let host = Host::local();
    write_index(&host, &["7.1", "not-fetched", "8"]);
    write_build(&host, "8", json!({}));
    let dir = write_build(&host, "7.1", json!({"coreos-assembler.delayed-meta-merge": true}));
    let qemu = fragment(json!({"images": {"qemu": image(&host, &format!("{dir}/qemu.img"), "disk")}}));
    host.write(format!("{dir}/meta.qemu.json"), qemu.to_string());
    host.write(format!("{dir}/commitmeta.json"), "{}");
    host.write(format!("{dir}/logs/compose"), "done");
    host.sh("ln -s 7.1 src/latest");

    let outcome = host.cmd("build import --stream s src").run();
    assert_eq!((outcome.code, &*outcome.stdout), (Some(0), "8\n7.1"));
    assert_contains(&outcome.stderr, "not-fetched is listed for x86_64 but not supplied");
    let _mount = host.mount("mnt", "");
    host.sh("diff -r --no-dereference -x builds.json src mnt/builds/s");
    assert_eq!(host.ok("build import --stream s src"), "");
    assert_eq!(merge(&host, "").ok(), "qemu");
    assert_eq!(host.ok("build import --stream s src"), "");

    let before = host.store_bytes();
    assert_eq!(host.ok("build import --stream copy mnt/builds/s"), "8\n7.1");
    host.sh("diff -r -x builds.json mnt/builds/{s,copy}");
    assert!(host.store_bytes() - before < 16 << 10);
    let clash = fragment(json!({"images": {"x": image(&host, "commitmeta.json", "other")}}));
    assert_contains(&extend(&host, "x", &clash, "").fails(4), "would replace the build's file");
}

#[test]
fn a_second_import_adds_what_is_new_in_its_place() {
    let host = Host::local();
    create(&host, &whole(json!({"buildid": "own", "ostree-timestamp": "2026-02-01T00:00:00Z"})), "").ok();
    write_index(&host, &["3", "2", "1"]);
    for id in ["1", "2", "3"] {
        write_build(&host, id, json!({}));
    }
    host.write("src/2/x86_64/os.tar", "X");
    assert_contains(&host.fails(2, "build import --stream s src"), "src/2/x86_64/os.tar has sha256");
    assert_eq!(ids(&host), ["own", "3", "1"]);

    write_build(&host, "2", json!({}));
    write_build(&host, "3", json!({"gcp": {"image": "i"}}));
    assert_eq!(host.ok("build import --stream s src"), "2\n3");
    assert_eq!(ids(&host), ["own", "3", "2", "1"]);
    assert_eq!(host.ok("build meta --stream s --build 3 --get gcp.image"), "i");
}

#[test]
fn a_bad_index_is_refused() {
    let host = Host::local();
    assert_contains(&host.fails(3, "build import --stream s src"), "src/builds.json");
    write_index(&host, &["../out"]);
    assert_contains(&host.fails(2, "build import --stream s src"), "\"../out\" is not a valid build id");
    host.write("src/builds.json", r#"{"builds": ["1"]}"#);
    assert_contains(&host.fails(2, "build import --stream s src"), "only 1.x is read");
    write_index(&host, &["1"]);
    write_build(&host, "1", json!({"buildid": "2"}));
    assert_contains(&host.fails(2, "build import --stream s src"), "its buildid is 2, not 1");
}

#[test]
fn a_file_that_an_existing_build_cannot_gain_is_named() {
    let host = Host::local();
    write_index(&host, &["8"]);
    let dir = write_build(&host, "8", json!({}));
    host.ok("build import --stream s src");
    host.write(format!("{dir}/commitmeta.json"), "{}");
    assert_contains(
        &warnings(host.cmd("build import --stream s src")),
        "leaving out src/8/x86_64/commitmeta.json",
    );
}
