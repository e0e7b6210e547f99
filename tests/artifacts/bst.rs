//! The real BuildStream, on the project in `fixtures/artifacts`.

use super::*;
use crate::support::assert_contains;

const ELEMENTS: [(&str, &str); 3] =
    [("base.bst", "base"), ("tools/greeter.bst", "tools-greeter"), ("image.bst", "image")];

fn bst(host: &Host, cache: &str, arguments: &str) -> Cmd {
    let settings = format!("cachedir: {}\ncache:\n  reserved-disk-space: 1M\n", host.path(cache).display());
    let config = host.write(format!("{cache}.conf"), settings);
    host.program("bst")
        .arg("--config")
        .arg(config)
        .args(["--no-colors", "-C", "project"])
        .args(arguments.split_whitespace())
}

fn checkout(host: &Host, cache: &str, target: &str, directory: &str) {
    bst(host, cache, &format!("artifact checkout {target} --deps none --no-integrate --directory"))
        .arg(host.path(directory))
        .ok();
}

/// In names, types, modes, link targets and bytes. A checkout by `bst` has the times of the checkout.
fn assert_same_files(host: &Host, expected: &str, actual: &str) {
    assert_eq!(
        host.sh(&format!("rsync -rlpnci --delete {expected}/ {actual}/")),
        "",
        "{actual} differs from {expected}"
    );
}

#[test]
#[ignore = "needs BuildStream and bubblewrap: make test-all"]
fn buildstream_and_facetfs_read_each_others_artifacts() {
    let host = Host::local();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/artifacts/project");
    host.program("cp").args(["-r", fixture, "project"]).ok();
    host.sh("sh project/make-base.sh");
    bst(&host, "built", "--cache-buildtrees always build image.bst").ok();
    assert_contains(&bst(&host, "built", "build broken.bst").run().stderr, "fails on purpose");
    let show = |cache, what| bst(&host, cache, &format!("show --deps none --format {what}")).ok();

    assert_eq!(host.ok("artifact import --buildstream-cache built").lines().count(), 4);
    let _mount = host.another("mount").mount("mnt", "");
    let mounted = |element, name| {
        format!("mnt/artifacts/sample/{name}/{}", show("built", format!("%{{full-key}} {element}")))
    };
    for (element, name) in ELEMENTS {
        checkout(&host, "built", element, &format!("from-built/{name}"));
        assert_same_files(&host, &format!("from-built/{name}"), &format!("{}/files", mounted(element, name)));
    }
    let (greeter, broken) = (mounted("tools/greeter.bst", "tools-greeter"), mounted("broken.bst", "broken"));
    assert_eq!(host.read(format!("{greeter}/buildtree/greeting")), "hello from the sandbox\n");
    assert_eq!(yaml(&host, &format!("{greeter}/meta/public.yaml"))["greeter"]["language"], "en");
    assert_eq!(
        yaml(&host, &format!("{greeter}/meta/dependencies.yaml"))["base.bst"],
        show("built", "%{full-key} base.bst".into())
    );
    assert_eq!(yaml(&host, &format!("{broken}/meta/build-result.yaml"))["success"], false);
    assert_contains(&host.sh(&format!("cat {broken}/logs/*")), "this build fails on purpose");

    host.another("export").ok("artifact export --buildstream-cache whole");
    assert_eq!(host.sh("diff -r built/artifacts whole/artifacts"), "");
    host.ok("artifact trim --buildtree --logs");
    host.ok("artifact export --buildstream-cache trimmed");
    for cache in ["whole", "trimmed"] {
        let states = show(cache, "%{state} base.bst tools/greeter.bst image.bst broken.bst".into());
        assert_eq!(states.split_whitespace().collect::<Vec<_>>(), ["cached", "cached", "cached", "failed"]);
        for (element, name) in ELEMENTS {
            checkout(&host, cache, element, &format!("from-{cache}/{name}"));
        }
        assert_same_files(&host, "from-built", &format!("from-{cache}"));
    }
    let shell = bst(&host, "whole", "shell --build --use-buildtree tools/greeter.bst -- sh -c")
        .arg("read line < greeting; echo $line");
    assert_contains(&shell.ok(), "hello from the sandbox");

    let key = "5".repeat(64);
    host.ok(&format!(
        "artifact put --project sample --element ours --strong-key {key} --files from-built/image"
    ));
    host.ok("artifact export --buildstream-cache whole");
    checkout(&host, "whole", &format!("sample/ours/{key}"), "ours");
    assert_same_files(&host, "from-built/image", "ours");
}
