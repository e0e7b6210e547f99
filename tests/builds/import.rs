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
fn a_second_import_takes_what_the_later_steps_of_a_build_made() {
    let host = Host::local();
    write_index(&host, &["8"]);
    let dir = write_build(&host, "8", json!({}));
    host.write("src/8/release.json", "first");
    host.ok("build import --stream s src");
    let before = meta(&host);

    host.sh(&format!(
        "gzip {dir}/os.tar; echo signed > {dir}/os.tar.gz.sig; echo second > src/8/release.json"
    ));
    let packed = entry("os.tar.gz", std::fs::read(host.path(format!("{dir}/os.tar.gz"))).unwrap());
    let packed =
        with(packed, json!({"uncompressed-sha256": entry("", "8")["sha256"], "uncompressed-size": 1}));
    let later = json!({"images": {"ostree": packed}, "base-oscontainer": {"image": "i"}, "build-url": "u"});
    let later = with(before.clone(), later);
    // Without the compressed file, the build keeps the one that it has.
    let without_file = with(identity_of(&before), json!({"images": later["images"]}));
    assert_contains(&warnings(extend(&host, "compress", &without_file, "")), "/images/ostree differs");
    assert_eq!(meta(&host), before);

    host.write(format!("{dir}/meta.json"), later.to_string());
    assert_eq!(host.ok("build import --stream s src"), "8");
    assert_eq!(meta(&host), later);
    assert_eq!(host.ok("build import --stream s src"), "");
    assert_eq!(warnings(extend(&host, "stale", &before, "")), "");
    host.ok("gc --grace 0s");
    host.ok("gc --grace 0s");
    let _mount = host.mount("mnt", "");
    host.sh("diff -r -x meta.json src/8 mnt/builds/s/8");
    assert_eq!(meta(&host), later);
}

#[test]
fn tags_are_imported_and_keep_their_builds_until_they_are_dropped() {
    let host = Host::local();
    let tag = json!({"name": "tested", "target": "1", "created": "2026-01-01T00:00:00Z"});
    let import_with = |tags: Value| {
        let builds = ["3", "2", "1"].map(|id| json!({"id": id, "arches": ["x86_64"]}));
        host.write(
            "src/builds.json",
            json!({"schema-version": "1.0.0", "builds": builds, "tags": tags}).to_string(),
        );
        host.ok("build import --stream s src");
    };
    ["1", "2", "3"].iter().for_each(|id| drop(write_build(&host, id, json!({}))));
    import_with(json!([tag]));
    assert_eq!(host.ok("build prune --stream s --keep 1 --dry-run"), "2");
    assert_eq!(host.ok("build prune --stream s --keep 1"), "2");
    let _mount = host.mount("mnt", "");
    let shown: Value = serde_json::from_str(&host.sh("cat mnt/builds/s/builds.json")).unwrap();
    assert_eq!((&shown["tags"], ids(&host)), (&json!([tag]), vec!["3".to_owned(), "1".to_owned()]));
    import_with(json!([]));
    assert_eq!(host.ok("build prune --stream s --keep 1"), "2\n1");
}

#[test]
fn an_odd_entry_is_named_and_holds_no_other_up() {
    let host = Host::local();
    write_index(&host, &["3", "2~rc1", "1"]);
    ["1", "3"].iter().for_each(|id| drop(write_build(&host, id, json!({}))));
    assert_contains(&host.fails(2, "build import --stream s src"), "leaving out the build \"2~rc1\"");
    assert_eq!(ids(&host), ["3", "1"]);
}

#[test]
fn a_compressed_image_must_unpack_to_what_is_listed() {
    let host = Host::local();
    host.sh("printf disk > disk; xz -k disk; gzip -k disk; python3 -c \"import zipfile as z; z.ZipFile('disk.zip', 'w', 8).write('disk')\"");
    host.sh("head -c 40 disk.xz > cut.xz");
    let create_with = |file: &str, plain: &str| {
        let listed = entry(file, std::fs::read(host.path(file)).unwrap());
        let listed = with(listed, json!({"uncompressed-sha256": entry("", plain)["sha256"]}));
        create(&host, &whole(json!({"buildid": file, "images": {"metal": listed}})), "")
    };
    for file in ["disk.xz", "disk.gz", "disk.zip"] {
        assert_contains(&create_with(file, "other").fails(2), "has uncompressed-sha256");
        create_with(file, "disk").ok();
    }
    assert_contains(&create_with("cut.xz", "disk").fails(2), "cannot unpack");
}
