//! Import and export, on caches with what a short run of BuildStream does not produce.

use std::fs;

use serde_json::json;

use super::cache::*;
use super::*;
use crate::on_both_backends;
use crate::support::{Backend, assert_contains, random_bytes};

const IMPORT: &str = "artifact import --buildstream-cache cache";
const EXPORT: &str = "artifact export --buildstream-cache exported";

/// An artifact with every field, and one that no release knows. Gives its message without the log, and whole.
fn add_rich_artifact(cache: &Cache<'_>) -> (Message, Message) {
    let properties = message()
        .with(1, message().with(1, "SubtreeReadOnly").with(2, "true"))
        .with(2, message().int(1, 1_700_000_000).int(2, 5))
        .with(3, message().int(1, 0o640));
    let files = message()
        .with(1, named("big", &cache.blob(random_bytes(1, 3 << 20))).int(4, 1))
        .with(1, named("private", &cache.blob("secret")).with(6, &properties))
        .file("zero", &digest_of(""))
        .dir("a", &cache.tree("shared"))
        .dir("b", &cache.tree("shared"))
        .dir("empty", &cache.blob(""))
        .with(3, message().with(1, "link").with(2, "/absolute"))
        .with(99, "unknown");
    let head = cache
        .artifact("k", &cache.blob(files))
        .with(9, message().with(1, "other").with(2, "base/gcc.bst").with(3, "abc").int(4, 1));
    let tail = message()
        .with(12, cache.tree("buildtree"))
        .with(13, cache.tree("sources"))
        .with(14, cache.blob("low"))
        .with(15, cache.blob("high"))
        .with(16, "strict")
        .with(17, cache.tree("buildroot"))
        .with(18, message().with(2, "/build").with(3, cache.tree("subsandbox")))
        .with(500, "from a later release");
    let logged = head.clone().with(11, named("build.log", &cache.blob("log text")));
    let [bare, whole] = [head, logged].map(|head| Message([head.0, tail.0.clone()].concat()));
    ["k", "w", "strict"].iter().for_each(|key| cache.add_ref(key, &whole));
    (bare, whole)
}

fn a_round_trip_through_two_stores_loses_nothing(backend: Backend) {
    let host = Host::new(backend);
    add_rich_artifact(&Cache(&host));
    assert_eq!(host.ok(IMPORT), "p/e/k");
    let stored = host.store_bytes();
    assert_eq!((host.ok(IMPORT), host.store_bytes()), ("p/e/k".into(), stored));

    host.ok("artifact checkout p/e/w --directory out");
    assert_eq!(
        host.sh("cd out; stat -c '%n %a %s %Y' big private zero; readlink link; cat b/f"),
        "big 755 3145728 1321009871\nprivate 640 6 1700000000\nzero 644 0 1321009871\n/absolute\nshared"
    );
    let dependency = json!({"project": "other", "element": "base/gcc.bst", "key": "abc", "workspaced": true});
    assert_eq!(show(&host, "k")["dependencies"], json!([dependency]));

    let remote = host.with_new_store("remote");
    for more in ["", "--with-buildtree"] {
        host.ok(&format!("artifact push p/e/k --remote {} {more}", remote.store));
    }
    assert_eq!(remote.another("b").ok(EXPORT), "p/e/k");
    assert_eq!(host.sh("diff -r -x tmp cache exported"), "");
}

on_both_backends!(a_round_trip_through_two_stores_loses_nothing);

#[test]
fn a_trimmed_artifact_exports_without_its_logs_and_is_filled_again_by_import() {
    let host = Host::local();
    let (bare, whole) = add_rich_artifact(&Cache(&host));
    host.ok(IMPORT);
    host.ok("artifact trim --logs --buildtree");
    host.ok("artifact export --buildstream-cache cache");
    assert_eq!(fs::read(host.path("cache/artifacts/refs/p/e/w")).unwrap(), whole.0);
    host.ok(EXPORT);
    assert_eq!(fs::read(host.path("exported/artifacts/refs/p/e/k")).unwrap(), bare.0);
    let exported = |text| host.path(blob_path(text).replacen("cache", "exported", 1)).exists();
    assert_eq!(
        ["shared", "low", "buildtree", "sources", "log text"].map(exported),
        [true, true, false, false, false]
    );
    host.ok(IMPORT);
    host.ok(EXPORT);
    assert_eq!(fs::read(host.path("exported/artifacts/refs/p/e/k")).unwrap(), whole.0);
    assert_eq!(host.sh("diff -r -x tmp cache exported"), "");
}

#[test]
fn optional_trees_may_dangle() {
    let host = Host::local();
    let cache = Cache(&host);
    let half_there = cache.blob(message().file("lost", &digest_of("lost")));
    let artifact = cache.artifact("k", &cache.tree("text")).with(12, half_there).with(13, digest_of("gone"));
    cache.add_ref("k", &artifact);
    host.ok(IMPORT);
    assert_eq!((text_of(&host, "k"), &show(&host, "k")["has_buildtree"]), ("text".into(), &false.into()));
    host.ok(EXPORT);
    assert_eq!(fs::read(host.path("exported/artifacts/refs/p/e/k")).unwrap(), artifact.0);
}

#[test]
fn the_weak_key_leads_where_its_ref_does() {
    let host = Host::local();
    let cache = Cache(&host);
    for key in ["a", "b", "c"] {
        cache.add_ref(key, cache.artifact(key, &cache.tree(key)));
    }
    host.sh("cd cache/artifacts/refs/p/e; cp b w; touch -d 2020-01-01 b w");
    host.ok(IMPORT);
    assert_eq!(text_of(&host, "w"), "b");
    host.ok(EXPORT);
    host.ok(&format!("{EXPORT} p/e/c"));
    assert_eq!(host.sh("diff -r cache/artifacts exported/artifacts"), "");
}

#[test]
fn the_older_layout_is_converted_and_the_new_ref_wins() {
    let host = Host::local();
    let cache = Cache(&host);
    let old = |key: &str| {
        let meta = message()
            .file(
                "build-result.yaml",
                &cache.blob("success: 'False'\r\ndescription: it broke\r\ndetail: line 3\r\n"),
            )
            .file("dependencies.yaml", &cache.blob("gcc.bst: 123\nmake.bst: abc\n"))
            .file("keys.yaml", &cache.blob(format!("\u{feff}strong: {key}\nweak: w{key}\n")))
            .file("public.yaml", &cache.blob("a: 1\n"))
            .file("workspaced-dependencies.yaml", &cache.blob("workspaced-dependencies:\n- make.bst\n"))
            .file("workspaced.yaml", &cache.blob("workspaced: true\n"));
        message()
            .dir("buildtree", &cache.tree("object"))
            .dir("files", &cache.tree("old"))
            .dir("logs", &cache.blob(message().file("build.log", &cache.blob("old log"))))
            .dir("meta", &cache.blob(meta))
    };
    for (name, key) in [("007", "007"), ("w007", "007"), ("both", "both"), ("wboth", "both")] {
        cache.add_old_ref(name, &old(key));
    }
    cache.add_ref("both", cache.artifact("both", &cache.tree("new")));
    host.write("cache/cas/refs/heads/@sources/local/key", cache.tree("source"));
    for _ in 0..2 {
        host.ok(IMPORT);
        assert_eq!(ids(&host).len(), 2);
    }
    assert_eq!([text_of(&host, "w007"), text_of(&host, "both")], ["old", "new"]);
    assert_eq!(host.ok("artifact log p/e/007"), "old log");
    let shown = show(&host, "007");
    let fields =
        ["state", "description", "details", "workspaced", "has_buildtree", "public"].map(|name| &shown[name]);
    assert_eq!(json!(fields), json!(["failed", "it broke", "line 3", true, true, "a: 1\n"]));
    assert_eq!(
        shown["dependencies"],
        json!([
            {"project": "p", "element": "gcc.bst", "key": "123", "workspaced": false},
            {"project": "p", "element": "make.bst", "key": "abc", "workspaced": true},
        ])
    );
}

#[test]
fn a_bad_artifact_is_named_and_does_not_stop_the_good_ones() {
    type Make = fn(&Cache<'_>) -> Message;
    let cases: [(i32, &str, Make); 8] = [
        (5, "No such file", |cache| cache.blob(message().file("f", &digest_of("lost")))),
        (5, "does not match its digest", |cache| {
            let tree = cache.tree("right");
            cache.0.write(blob_path("right"), "wrong");
            tree
        }),
        (5, "\"../../x\" is not a SHA-256 digest", |_| message().with(1, "../../x").int(2, 1)),
        (5, "failed to decode", |cache| cache.blob([0xff; 20])),
        (2, "\"..\" is not safe as a file name", |cache| cache.blob(message().dir("..", &cache.tree("")))),
        (2, "its name is repeated", |cache| {
            cache.blob(message().file("a", &cache.blob("1")).dir("a", &cache.tree("")))
        }),
        (2, "limit of 1024", |cache| {
            (0..1100).fold(cache.tree(""), |below, _| cache.blob(message().dir("d", &below)))
        }),
        (2, "limit of 100000000 entries", |cache| {
            (0..60).fold(cache.tree(""), |below, _| cache.blob(message().dir("a", &below).dir("b", &below)))
        }),
    ];
    for (code, complaint, make) in cases {
        let host = Host::local();
        let cache = Cache(&host);
        cache.add_ref("bad", cache.artifact("bad", &make(&cache)));
        cache.add_ref("good", cache.artifact("good", &cache.tree("good")));
        let errors = host.fails(code, IMPORT);
        assert_contains(&errors, "cannot import p/e/bad");
        assert_contains(&errors, complaint);
        assert_eq!(ids(&host), ["p/e/good"]);
    }
}

#[test]
fn bad_refs_and_wrong_directories_are_refused() {
    let host = Host::local();
    host.fails(3, IMPORT);
    host.write("cache/README", "");
    assert_contains(&host.fails(2, IMPORT), "is not a BuildStream cache");
    let cache = Cache(&host);
    cache.add_ref("empty", "");
    cache.add_ref("k", cache.artifact("../k", &cache.tree("")));
    let errors = host.fails(5, IMPORT);
    assert_contains(&errors, "p/e/empty: it has no strong key");
    assert_contains(&errors, "\"../k\" is not a valid artifact key");
}

#[test]
fn an_artifact_of_our_own_exports_and_comes_back_the_same() {
    let host = Host::local();
    host.sh("mkdir -p out/d/empty; echo a > out/d/a; echo b > out/b; ln -s b out/l; chmod 4750 out/b; chmod 700 out/d");
    let parts = with_all_parts(&host);
    host.ok(&format!(
        "artifact put --project p --element e --strong-key k --weak-key w --files out {parts} --dep gcc=1"
    ));
    let export = || host.cmd("artifact export --buildstream-cache cache");
    assert_eq!(export().failing_at("artifact-export.blobs", "kill").run().code, None);
    assert_eq!(host.list("cache/artifacts/refs"), [""; 0]);
    export().ok();
    let other = host.with_new_store("other");
    other.ok(IMPORT);
    host.ok(IMPORT);
    let timeless = |host| {
        Value::from_iter(
            show(host, "w").as_object().unwrap().clone().into_iter().filter(|(name, _)| name != "last_used"),
        )
    };
    assert_eq!(timeless(&other), timeless(&host));
}

#[test]
fn export_refuses_what_a_cache_cannot_hold_or_holds_otherwise() {
    let host = Host::local();
    host.sh("mkdir -p out/dev; mkfifo out/dev/pipe");
    host.ok("artifact put --project p --element e --strong-key odd --files out");
    assert_contains(&host.fails(2, EXPORT), "cannot hold dev/pipe: it is a fifo");
    put(&host, "k", "ours", "");
    let cache = Cache(&host);
    let theirs = cache.artifact("k", &cache.tree("theirs"));
    cache.add_ref("k", &theirs);
    host.fails(4, "artifact export p/e/k --buildstream-cache cache");
    assert_eq!(fs::read(host.path("cache/artifacts/refs/p/e/k")).unwrap(), theirs.0);
}
