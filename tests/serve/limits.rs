//! Requests that are too large, and clients that are slow or many.

use std::io::{Read, Write};

use prost::Message;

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

/// An HTTP/2 frame.
fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Makes 200 calls, and never lets their responses come: no library's client would be so slow.
fn call_and_stall(server: &Server, method: &str, message: &[u8]) -> std::net::TcpStream {
    let path = format!("/build.bazel.remote.execution.v2.{method}");
    let header = |(name, value): (&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    let headers =
        [(":method", "POST"), (":scheme", "http"), (":path", &path), ("content-type", "application/grpc")];
    let (headers, body) =
        (headers.map(header).concat(), [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat());
    let mut connection = server.connect();
    connection.write_all(&[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(4, 0, 0, &[])[..]].concat()).unwrap();
    for stream in (1..400).step_by(2) {
        connection.write_all(&[frame(1, 4, stream, &headers), frame(0, 1, stream, &body)].concat()).unwrap();
    }
    connection
}

#[test]
fn responses_that_nobody_reads_take_little_memory_and_hold_up_no_one() {
    let host = Host::local();
    let (server, blob) = (Server::start(&host, ""), random_bytes(1, 3 << 20));
    let (client, result) =
        (server.grpc(), api::ActionResult { stdout_raw: blob.clone(), ..Default::default() });
    client.upload(&[&blob]).unwrap();
    client.put_result("a", &result).unwrap();
    let before = peak_memory(&server);
    let get = api::GetActionResultRequest { action_digest: Some(digest_of("a")), ..Default::default() };
    let read = api::BatchReadBlobsRequest { digests: vec![digest_of(&blob)], ..Default::default() };
    let _stalled = [
        call_and_stall(&server, "ActionCache/GetActionResult", &get.encode_to_vec()),
        call_and_stall(&server, "ContentAddressableStorage/BatchReadBlobs", &read.encode_to_vec()),
    ];
    // The first response of a connection may be queued whole, and its request then counts as ended.
    wait_until("the calls are under way", || server.metric("serve_requests") > 380);
    assert!(client.result("a").unwrap() == result);
    assert!(client.download(&read.digests).unwrap() == [(Code::Ok, blob)]);
    // All of them would be 1,200 MiB.
    assert!(peak_memory(&server) - before < 200 << 20, "{} MiB", (peak_memory(&server) - before) >> 20);
}
