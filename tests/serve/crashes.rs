//! Servers that are stopped or killed, and stores that fail under them.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::*;
use crate::support::Disk;

on_both_backends!(no_hit_names_a_missing_blob_after_a_kill, hits_stay_whole_under_eviction_and_gc);

fn outputs_of(action: u64) -> [Vec<u8>; 3] {
    [random_bytes(action, 100), random_bytes(action + (1 << 32), 400 << 10), random_bytes(action / 4, 5000)]
}

fn push(client: &Client, action: u64) -> Result<(), tonic::Status> {
    let [small, large, shared] = outputs_of(action);
    client.write(&large)?;
    client.upload(&[&small, &shared])?;
    client.put_result(&action.to_string(), &result_of(&[&small, &large, &shared]))
}

fn assert_whole(client: &Client, action: u64) {
    for blob in outputs_of(action) {
        assert!(client.read(&digest_of(&blob)).unwrap() == blob, "action {action}");
    }
}

/// Whatever is a hit must be whole.
fn is_hit(client: &Client, action: u64) -> bool {
    let code = code_of(client.result(&action.to_string()));
    assert!(matches!(code, Code::Ok | Code::NotFound), "action {action}: {code}");
    (code == Code::Ok).then(|| assert_whole(client, action)).is_some()
}

fn no_hit_names_a_missing_blob_after_a_kill(backend: Backend) {
    let (host, mut random, begun) = (Host::new(backend), fastrand::Rng::with_seed(18), AtomicU64::new(0));
    let acknowledged = std::sync::Mutex::new(Vec::new());
    for round in 0..8 {
        let mut server = Server::start(&host.another(&round.to_string()), "");
        let before = acknowledged.lock().unwrap().len();
        std::thread::scope(|scope| {
            for client in [(); 3].map(|()| server.grpc()) {
                let (begun, acknowledged) = (&begun, &acknowledged);
                scope.spawn(move || {
                    let actions = std::iter::repeat_with(|| begun.fetch_add(1, SeqCst));
                    for action in actions.take_while(|action| push(&client, *action).is_ok()) {
                        acknowledged.lock().unwrap().push(action);
                    }
                });
            }
            wait_until("a push has ended", || acknowledged.lock().unwrap().len() > before);
            // A server that is stopping folds the log, and so the kill may find it at that.
            if round % 2 == 1 {
                server.process.signal(Signal::TERM);
            }
            std::thread::sleep(Duration::from_millis(random.u64(..150)));
            server.process.kill();
        });
    }
    collect(&host);
    host.ok("verify --read-data");
    let server = Server::start(&host.another("last"), "");
    let (client, acknowledged) = (server.grpc(), acknowledged.into_inner().unwrap());
    for action in 0..begun.into_inner() {
        assert!(is_hit(&client, action) || !acknowledged.contains(&action), "action {action} is lost");
    }
}

fn hits_stay_whole_under_eviction_and_gc(backend: Backend) {
    let host = Host::new(backend);
    let servers = ["a", "b"].map(|name| Server::start(&host.another(name), "--max-size 2M"));
    let (clients, is_done, mut hits) =
        (servers.each_ref().map(Server::grpc), AtomicBool::new(false), Vec::new());
    std::thread::scope(|scope| {
        let collector = scope.spawn(|| {
            for _ in (0..100).take_while(|_| !is_done.load(SeqCst)) {
                host.another("gc").ok("gc --grace 0s");
            }
        });
        let mut action = 0;
        wait_until("there have been enough hits and evictions", || {
            action += 1;
            let pushed = code_of(push(&clients[action as usize % 2], action));
            assert!(matches!(pushed, Code::Ok | Code::FailedPrecondition), "{pushed}");
            // One that is about to be evicted, if it has not been.
            if action % 3 == 0 && action > 4 && is_hit(&clients[0], action - 4) {
                hits.push(action - 4);
            }
            hits.len() >= 3
                && servers.iter().map(|server| server.metric("serve_evictions_total")).sum::<u64>() >= 24
        });
        is_done.store(true, SeqCst);
        collector.join().unwrap();
    });
    servers.into_iter().for_each(Server::stop);
    collect(&host);
    host.ok("verify --read-data");
    let server = Server::start(&host.another("last"), "");
    hits.into_iter().for_each(|action| assert_whole(&server.grpc(), action));
}

#[test]
fn a_stalled_commit_outlives_a_fold_and_a_trim() {
    let host = Host::local();
    let first = Server::start(&host, "");
    first.put("/kv/n/first", "1");
    let mut stalled =
        Server::run(Server::command(&host.another("b"), "").pausing_at(&["cache.before-append"]));
    let request = stalled.request("PUT", "/kv/n/late").body("late");
    let late = std::thread::spawn(|| super::server::answer(request).0);
    stalled.process.reach("cache.before-append");
    first.put("/kv/n/second", "2");
    first.stop();
    collect(&host);
    assert_eq!(
        host.sh("find store/cache -path '*/log/*' -type f"),
        "",
        "the place that it will take is free again"
    );
    stalled.process.resume("cache.before-append");
    assert_eq!(late.join().unwrap(), 201);
    stalled.process.kill();
    let server = Server::start(&host.another("c"), "");
    assert_eq!(
        ["first", "second", "late"].map(|key| server.get(&format!("/kv/n/{key}")).unwrap()),
        ["1", "2", "late"].map(Vec::from)
    );
}

#[test]
fn sigterm_lets_an_upload_finish() {
    let host = Host::local();
    let mut server = Server::start(&host, "");
    let (mut upload, _idle, client) = (server.connect(), server.connect(), server.grpc());
    client.may_update().unwrap();
    upload.write_all(b"PUT /kv/n/k HTTP/1.1\r\nHost: h\r\nContent-Length: 10\r\n\r\nfirst").unwrap();
    wait_until("the upload has begun", || server.metric("serve_received_bytes_total") == 5);
    server.process.signal(Signal::TERM);
    wait_until("the port is closed", || std::net::TcpStream::connect(server.address()).is_err());
    upload.write_all(b" last").unwrap();
    assert_contains(&std::io::read_to_string(upload).unwrap(), " 201 ");
    server.process.ok();
    assert!(!server.process.stderr().contains("cutting off"));
    assert_eq!(Server::start(&host.another("b"), "").get("/kv/n/k").unwrap(), b"first last");
}

#[test]
fn an_outage_is_no_miss_and_ends_by_itself() {
    let host = Host::local();
    let server = Server::run(Server::command(&host, "").env("FACETFS_RETRY_FOR", "1s"));
    push(&server.grpc(), 1).unwrap();
    host.sh("mv store away");
    assert_eq!(code_of(server.grpc().result("1")), Code::Unavailable);
    assert_eq!((server.put("/kv/n/k", "x"), server.status("GET", "/healthz")), (503, 503));
    host.sh("mv away store");
    wait_until("the server is healthy", || server.status("GET", "/healthz") == 200);
    assert!(is_hit(&server.grpc(), 1));
    assert_eq!(server.put("/kv/n/k", "x"), 201);
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_full_disk_refuses_uploads_and_goes_on_serving() {
    let host = Host::local();
    let disk = Disk::tmpfs(&host, 64);
    let host = host.with_new_store("state/store");
    let server = Server::start(&host, "");
    let client = server.grpc();
    push(&client, 1).unwrap();
    push(&client, 2).unwrap();
    assert!(is_hit(&client, 1));
    disk.fill();
    assert_eq!((server.put("/kv/n/k", "x"), code_of(push(&client, 3))), (507, Code::ResourceExhausted));
    assert!(is_hit(&client, 1));
    assert_whole(&client, 2);
    assert_eq!(code_of(client.result("2")), Code::ResourceExhausted, "a hit that cannot be promised");
    assert_eq!(std::fs::metadata(host.path("state/store/.reserve")).unwrap().blocks() * 512, 2 << 20);
    disk.free();
    push(&client, 3).unwrap();
    server.stop();
    host.ok("verify --read-data");
}

#[test]
#[ignore = "needs root: make test-all"]
fn a_cache_that_has_filled_its_disk_can_be_shrunk() {
    let host = Host::local();
    let _disk = Disk::tmpfs(&host, 48);
    let host = host.with_new_store("state/store");
    let server = Server::start(&host, "");
    let put = |server: &Server, n: u64| server.put(&format!("/kv/n/{n}"), random_bytes(n, 200 << 10));
    let stored = (0..1000).find(|n| put(&server, *n) == 507).unwrap();
    server.stop();
    let server = Server::start(&host, "--max-size 2M");
    wait_until("entries have gone", || server.metric("serve_evictions_total") > 0);
    wait_until("there is room again", || (collect(&host), host.store_bytes() < 8 << 20).1);
    assert!(server.get(&format!("/kv/n/{}", stored - 1)).unwrap() == random_bytes(stored - 1, 200 << 10));
    assert_eq!(put(&server, stored), 201);
}
