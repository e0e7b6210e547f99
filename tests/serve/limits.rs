//! Requests that are too large, and clients that are slow or many.

use std::io::{Read, Write};

use super::client::writes_of;
use super::*;

fn peak_memory(server: &Server) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
}

#[test]
fn what_is_past_a_limit_gets_the_protocols_status() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let (client, large) = (server.grpc(), vec![1; LARGE]);
    assert_eq!(code_of(client.upload(&[&large])), Code::ResourceExhausted);
    let mut writes = writes_of("blobs", &digest_of(&large), b"x");
    writes[1].data = large.clone();
    assert_eq!(code_of(client.send(writes)), Code::ResourceExhausted);
    assert_eq!(code_of(client.download(&[digest_of(&large)])), Code::InvalidArgument);
    let huge = api::Digest { size_bytes: 33 << 30, ..digest_of("") };
    assert_eq!(code_of(client.send(writes_of("blobs", &huge, b"x"))), Code::ResourceExhausted);
    let negative = api::Digest { size_bytes: -1, ..digest_of("") };
    assert_eq!(code_of(client.missing(&[negative])), Code::InvalidArgument);

    let head = format!("PUT /kv/n/k HTTP/1.1\r\nHost: h\r\nContent-Length: {}\r\n\r\n", huge.size_bytes);
    assert_contains(&server.exchange(head.as_bytes()), " 413 ");
    assert_eq!(server.put(&format!("/kv/n/{}", "k".repeat(2048)), "x"), 414);
    client.upload(&[&large[..7 << 20]]).unwrap();
}

#[test]
fn stalled_clients_take_little_memory_and_hold_up_no_one() {
    let host = Host::local();
    let (server, value) = (Server::start(&host, ""), random_bytes(1, 24 << 20));
    server.put("/kv/n/large", &value);
    let before = peak_memory(&server);
    let stall = |n| {
        let (mut down, mut up) = (server.connect(), server.connect());
        down.write_all(b"GET /kv/n/large HTTP/1.1\r\nHost: h\r\n\r\n").unwrap();
        down.read_exact(&mut [0; 12]).unwrap();
        write!(up, "PUT /kv/n/{n} HTTP/1.1\r\nHost: h\r\nContent-Length: {}\r\n\r\n", value.len()).unwrap();
        up.write_all(&value[..4 << 20]).unwrap();
        [down, up]
    };
    let stalled: Vec<_> = (0..100).map(stall).collect();
    assert!(server.get("/kv/n/large").unwrap() == value);
    assert_eq!(server.put("/kv/n/small", "x"), 201);
    // Whole values would be 2,800 MiB.
    assert!(peak_memory(&server) - before < 350 << 20, "{} MiB", (peak_memory(&server) - before) >> 20);
    drop(stalled);
    wait_until("their requests have ended", || server.metric("serve_requests") == 1);
    assert_eq!(server.metric(r#"serve_entries{kind="kv"}"#), 2);
}

#[test]
fn a_client_past_the_limit_of_connections_waits_for_its_turn() {
    let host = Host::local();
    let server = Server::start(&host, "--max-connections 2");
    let [first, _second, mut third] = [(); 3].map(|()| server.connect());
    third.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
    third.set_read_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
    assert!(third.read(&mut [0]).is_err());
    drop(first);
    third.set_read_timeout(Some(crate::support::TIME_LIMIT)).unwrap();
    assert_contains(&std::io::read_to_string(third).unwrap(), " 200 ");
}

#[test]
#[ignore = "waits out the server's patience: make test-all"]
fn a_silent_client_is_let_go() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let (silent, mut stalled) = (server.connect(), server.connect());
    stalled.write_all(b"PUT /kv/n/k HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nnew").unwrap();
    assert_contains(&std::io::read_to_string(stalled).unwrap(), " 408 ");
    assert_eq!(std::io::read_to_string(silent).unwrap(), "");
}
