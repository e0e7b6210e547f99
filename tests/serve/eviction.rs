//! `--max-size`, `--max-age`, and what a hit promises.

use super::*;

#[test]
fn the_least_recently_used_go_and_gc_frees_their_space() {
    let host = Host::local();
    let (first, value) = (Server::start(&host, ""), |n| random_bytes(n, 4 << 20));
    for n in 0..6 {
        first.put(&format!("/kv/n/{n}"), value(n));
    }
    first.get("/kv/n/0").unwrap();
    first.stop();
    assert_contains(&host.ok("du"), "cache/kv  24.00 MiB");
    let before = host.store_bytes();

    let server = Server::start(&host, "--max-size 14M");
    wait_until("three have gone", || server.metric("serve_evictions_total") == 3);
    server.stop();
    collect(&host);
    assert!(before - host.store_bytes() > 11 << 20, "{before} to {}", host.store_bytes());
    let server = Server::start(&host.another("new"), "");
    for n in 0..6 {
        assert!(server.get(&format!("/kv/n/{n}")) == [0, 4, 5].contains(&n).then(|| value(n)), "{n}");
    }
}

/// Leaves the blobs `hit`, `found` and `plain`, of which the last has no promise.
fn promise_two(host: &Host) {
    let server = Server::start(host, "");
    let client = server.grpc();
    client.upload(&["hit", "found", "plain"]).unwrap();
    client.put_result("hit", &result_of(&[b"hit"])).unwrap();
    client.put_result("plain", &result_of(&[b"plain"])).unwrap();
    client.result("hit").unwrap();
    assert_eq!(client.missing(&[digest_of("found")]).unwrap(), []);
}

fn blobs_left(server: &Server) -> [Code; 3] {
    ["hit", "found", "plain"].map(|blob| code_of(server.grpc().read(&digest_of(blob))))
}

#[test]
fn a_promise_outlasts_its_server_and_every_limit() {
    for limit in ["--max-size 1", "--max-age 1s"] {
        let host = Host::local();
        promise_two(&host);
        let server = Server::start(&host.another("strict"), limit);
        wait_until("the others have gone", || server.metric("serve_evictions_total") == 2);
        server.stop();
        collect(&host);
        let server = Server::start(&host.another("new"), "");
        assert_eq!(blobs_left(&server), [Code::Ok, Code::Ok, Code::NotFound]);
        assert_eq!(code_of(server.grpc().result("plain")), Code::NotFound);
    }
}

#[test]
#[ignore = "needs faketime: make test-all"]
fn a_promise_ends_after_a_day() {
    let host = Host::local();
    promise_two(&host);
    for (offset, code) in [("+24h", Code::Ok), ("+26h", Code::NotFound)] {
        let script = format!(
            "NO_FAKE_STAT=1 DONT_FAKE_MONOTONIC=1 faketime -f {offset} facetfs serve --listen 0 --max-size 1"
        );
        let server = Server::run(host.script(&script));
        wait_until("some have gone", || server.metric("serve_evictions_total") >= 2);
        assert_eq!(blobs_left(&server), [code, code, Code::NotFound]);
    }
}
