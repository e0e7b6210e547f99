use serde_json::json;

use super::*;
use crate::on_both_backends;
use crate::support::{Backend, assert_contains, random_bytes};

fn every_part_reads_back_by_command_and_in_the_mount(backend: Backend) {
    let host = Host::new(backend);
    host.write("out/lib/big", random_bytes(1, 2 << 20));
    host.sh("ln -s lib/big out/link; ln out/lib/big out/hard; mkdir out/empty; chmod 4711 out/hard");
    host.write("public.yaml", "# kept\nsplit: [doc]\n");
    host.write("test.log", b"\x1b[1mpassed\n");
    put(&host, "7", "", "--workspaced");
    let parts = with_all_parts(&host);
    host.cmd(&format!(
        "artifact put --project p --element app --strong-key 0123 --weak-key true --files out {parts} \
         --log test.log --public public.yaml --dep e=7 --dep base/gcc.bst=1e3 --workspaced-dep make=null --details"
    ))
    .arg("host: a\n- b")
    .ok();

    let other = host.another("b");
    other.ok("artifact checkout p/app/true --directory copy");
    host.assert_same_tree("out", "copy");
    other.ok("artifact checkout p/app/0123 --buildtree --directory tree-copy");
    host.assert_same_tree("tree", "tree-copy");
    assert_eq!(other.ok("artifact log p/app/0123 --name test.log"), "\x1b[1mpassed");
    assert_contains(&other.ok("artifact log p/app/0123"), "==> build.log <==\ncompiled\n\n==> test.log <==");
    assert_contains(&other.fails(3, "artifact log p/app/0123 --name x"), "build.log, test.log");
    let contents = other.json("artifact list-contents p/app/0123");
    let paths: Vec<_> = contents.as_array().unwrap().iter().map(|row| &row["path"]).collect();
    assert_eq!(paths, ["hard", "lib/big", "link"]);
    assert_contains(&other.ok("artifact show p/app/true"), "make=null (workspaced)");
    assert_eq!(other.json("artifact list --element app").as_array().unwrap().len(), 1);
    assert_eq!(other.json("artifact list --project absent"), json!([]));

    let _mount = host.another("mount").mount("mnt", "--read-only");
    assert_eq!(host.list("mnt/artifacts/p"), ["app", "e"]);
    assert_eq!(host.list("mnt/artifacts/p/app"), ["0123", "true"]);
    assert_eq!(host.sh("readlink mnt/artifacts/p/app/true"), "0123");
    assert_eq!(host.list("mnt/artifacts/p/app/true"), ["buildtree", "files", "logs", "meta"]);
    host.assert_same_tree("out", "mnt/artifacts/p/app/0123/files");
    host.assert_same_tree("tree", "mnt/artifacts/p/app/0123/buildtree");
    assert_eq!(host.read("mnt/artifacts/p/app/0123/logs/build.log"), "compiled\n");
    assert_eq!(host.read("mnt/artifacts/p/app/0123/meta/public.yaml"), host.read("public.yaml"));
    let meta = [
        ("build-result.yaml", json!({"success": true, "description": "succeeded", "detail": "host: a\n- b"})),
        ("dependencies.yaml", json!({"e": "7", "base/gcc.bst": "1e3", "make": "null"})),
        ("keys.yaml", json!({"strong": "0123", "weak": "true"})),
        ("public.yaml", json!({"split": ["doc"]})),
        ("workspaced-dependencies.yaml", json!({"workspaced-dependencies": ["e", "make"]})),
        ("workspaced.yaml", json!({"workspaced": false})),
    ];
    assert_eq!(host.list("mnt/artifacts/p/app/0123/meta"), meta.clone().map(|(name, _)| name));
    for (name, expected) in meta {
        assert_eq!(yaml(&host, &format!("mnt/artifacts/p/app/0123/meta/{name}")), expected);
    }
    assert_eq!(host.list("mnt/artifacts/p/e/7"), ["files", "logs", "meta"]);
    assert_eq!(host.list("mnt/artifacts/p/e/7/logs"), [""; 0]);
    assert_eq!(yaml(&host, "mnt/artifacts/p/e/7/meta/public.yaml"), json!({}));
}

on_both_backends!(every_part_reads_back_by_command_and_in_the_mount);

#[test]
fn the_mount_shows_each_command_at_once() {
    let host = Host::local();
    let _mount = host.mount("mnt", "");
    let exists = |path: &str| host.path("mnt/artifacts").join(path).exists();
    assert!(!exists("p"));
    put(&host, "a", "broken", "--weak-key w --failed");
    assert_eq!(host.read("mnt/artifacts/p/e/w/files/f"), "broken");
    put(&host, "a", "mended", &format!("--weak-key w {}", with_all_parts(&host)));
    assert_eq!(host.read("mnt/artifacts/p/e/w/files/f"), "mended");
    assert!(exists("p/e/a/buildtree") && exists("p/e/a/logs/build.log"));
    host.ok("artifact trim --buildtree --logs");
    assert!(!exists("p/e/a/buildtree") && !exists("p/e/a/logs/build.log") && exists("p/e/a/files/f"));
    put(&host, "b", "next", "--weak-key w");
    assert_eq!(host.read("mnt/artifacts/p/e/w/files/f"), "next");
    host.ok("artifact delete p/e/a");
    assert_eq!(host.list("mnt/artifacts/p/e"), ["b", "w"]);
}

#[test]
fn public_data_reads_the_same_however_it_was_saved() {
    let host = Host::local();
    let windows = "\u{feff}name: é\r\nn: 1\r\n";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for form in ["name: é\nn: 1\n".into(), windows.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
    {
        host.write("public.yaml", form);
        put(&host, "k", "", "--public public.yaml");
    }
    assert_eq!(show(&host, "k")["public"], "name: é\nn: 1\n");
}
