use super::*;
use crate::support::assert_contains;

fn last_read(host: &Host, key: &str) -> Value {
    yaml(host, &record_path(key))["record"]["usage"]["read"].clone()
}

/// Moves the times of an artifact's use years back.
fn age(host: &Host, key: &str) {
    host.sh(&format!("sed -i -E 's/(stored|read): [0-9]{{4}}/\\1: 2020/' {}", record_path(key)));
}

#[test]
fn trim_drops_only_what_it_is_told_and_leaves_a_valid_artifact() {
    let host = Host::local();
    let parts = |key| ["has_buildtree", "has_logs"].map(|part| show(&host, key)[part].as_bool().unwrap());
    for key in ["a", "b", "c"] {
        put(&host, key, key, with_all_parts(&host));
    }
    age(&host, "c");
    host.fails(2, "artifact trim");
    host.fails(3, "artifact trim p/e/a p/e/absent");
    assert_eq!(host.ok("artifact trim --logs --dry-run"), "p/e/a\np/e/b\np/e/c");
    assert_eq!(host.ok("artifact trim --logs --buildtree --older-than 7d"), "p/e/c");
    assert_eq!(host.ok("artifact trim p/e/a"), "p/e/a");
    assert_eq!(host.ok("artifact trim p/e/a"), "");
    assert_eq!(host.ok("artifact trim p/e/b --logs"), "p/e/b");
    assert_eq!([parts("a"), parts("b"), parts("c")], [[false, true], [true, false], [false, false]]);
    assert_contains(&host.fails(3, "artifact checkout p/e/c --buildtree --directory x"), "has no buildtree");
    assert_eq!(text_of(&host, "c"), "c");
}

#[test]
fn expire_takes_the_least_recently_used_first() {
    let host = Host::local();
    for key in ["a", "b", "c", "d"] {
        put(&host, key, &key.repeat(100), "--weak-key w");
    }
    age(&host, "d");
    text_of(&host, "a");
    host.fails(2, "artifact expire");
    assert_eq!(host.ok("artifact expire --max-size 0 --dry-run"), "p/e/d\np/e/b\np/e/c\np/e/a");
    assert_eq!(host.ok("artifact expire --older-than 30d"), "p/e/d");
    assert_eq!(host.ok("artifact expire --max-size 300"), "");
    assert_eq!(host.ok("artifact expire --max-size 199"), "p/e/b\np/e/c");
    assert_eq!(show(&host, "w")["id"], "p/e/a");
}

#[test]
fn expire_spares_what_is_read_while_it_runs() {
    let host = Host::local();
    put(&host, "a", "a", "");
    put(&host, "b", "b", "");
    let mut expire = host.cmd("artifact expire --max-size 1").pausing_at(&["artifact-expire.listed"]).spawn();
    expire.reach("artifact-expire.listed");
    text_of(&host, "a");
    assert_eq!(expire.resume("artifact-expire.listed").ok(), "p/e/b");
    assert_eq!(ids(&host), ["p/e/a"]);
}

#[test]
fn a_read_anchors_once_and_a_listing_never() {
    let host = Host::local();
    for key in ["a", "b", "c"] {
        put(&host, key, key, "--weak-key w");
    }
    let _mount = host.mount("mnt", "--read-only");
    host.sh("facetfs artifact list; ls -lL mnt/artifacts/p/e");
    assert!(["a", "b", "c"].iter().all(|key| last_read(&host, key).is_null()));

    let read = || (host.read("mnt/artifacts/p/e/a/files/f"), text_of(&host, "b"));
    read();
    crate::support::wait_until("the mount has anchored it", || last_read(&host, "a").is_string());
    assert!(last_read(&host, "b").is_string() && last_read(&host, "c").is_null());
    let records = || ["a", "b"].map(|key| host.read(record_path(key)));
    let before = records();
    read();
    assert_eq!(records(), before);

    age(&host, "b");
    text_of(&host, "b");
    assert!(!last_read(&host, "b").as_str().unwrap().starts_with("2020"));
}

#[test]
fn a_reader_that_may_not_write_still_reads() {
    let host = Host::local();
    put(&host, "k", "text", &format!("--weak-key w {}", with_all_parts(&host)));
    // The binary is copied, because the directory that it was built in may be private.
    host.sh("mkdir -m 777 reader; cp $(command -v facetfs) reader/; chmod -R a+rX,a-w store");
    let mut reader = host
        .script("cd reader; ./facetfs artifact checkout p/e/w --directory out; ./facetfs artifact log p/e/k; cat out/f")
        .env("FACETFS_STATE_DIR", host.path("reader/state"));
    if rustix::process::geteuid().is_root() {
        reader = reader.run_by(4242);
    }
    let outcome = reader.run();
    host.sh("chmod -R u+w store");
    assert_eq!((outcome.code, &*outcome.stdout, &*outcome.stderr), (Some(0), "compiled\ntext", ""));
    assert!(last_read(&host, "k").is_null());
}
