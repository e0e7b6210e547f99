//! Plain values over HTTP.

use super::server::answer;
use super::*;

on_both_backends!(every_server_sees_a_value_change_at_once);

fn every_server_sees_a_value_change_at_once(backend: Backend) {
    let host = Host::new(backend);
    let servers = [Server::start(&host, ""), Server::start(&host.another("b"), "")];
    let path = "/kv/gradle/ab/key";
    for (turn, len) in [10, LARGE, 0, 300 << 10, 10].into_iter().enumerate() {
        let (writer, reader, value) =
            (&servers[turn % 2], &servers[1 - turn % 2], random_bytes(turn as u64, len));
        assert_eq!(writer.put(path, &value), 201);
        assert!(reader.get(path).unwrap() == value);
        assert_eq!(reader.request("HEAD", path).send().unwrap().headers()["content-length"], len.to_string());
    }
    assert_eq!(servers[0].status("DELETE", path), 204);
    assert_eq!(
        (servers[1].get(path), servers[1].status("HEAD", path), servers[1].status("DELETE", path)),
        (None, 404, 404)
    );
    servers.into_iter().for_each(Server::stop);
    assert_eq!(Server::start(&host.another("c"), "").get(path), None);
}

#[test]
fn a_key_is_its_parts_however_they_are_spelled() {
    let host = Host::local();
    let server = Server::start(&host, "");
    server.put("/kv/n/a/b%20c", "one");
    server.put("/kv/n/a", "two");
    assert_eq!(server.get("//kv/n//%61/b%20c").unwrap(), b"one");
    assert_eq!(server.get("/kv/n/a").unwrap(), b"two");
    for other in ["/kv/m/a", "/kv/n/a%2Fb%20c", "/kv/n/ab%20c", "/kv/n/%ff%00", "/nothing"] {
        assert_eq!(server.get(other), None);
    }
    assert_contains(&server.exchange(b"GET /kv/m/%2e%2e/n/a HTTP/1.0\r\n\r\n"), " 400 ");
    let blob = format!("/cas/{}", digest_of("").hash);
    for (method, path, status) in
        [("PUT", "/kv/n", 405), ("POST", "/kv/n/a", 405), ("DELETE", &blob, 405), ("GET", "/cas/abc", 400)]
    {
        assert_eq!(server.status(method, path), status, "{method} {path}");
    }
}

#[test]
fn webdav_has_every_directory_and_lists_none() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let describe = |path, depth| {
        let (status, document) = answer(server.request("PROPFIND", path).header("depth", depth));
        (status, String::from_utf8(document).unwrap())
    };
    let (status, document) = describe("/kv/n/a&b/", "0");
    assert_eq!(status, 207);
    for part in ["<D:collection/>", "<D:getlastmodified>", "/kv/n/a%26b/"] {
        assert_contains(&document, part);
    }
    assert_eq!(
        (describe("/kv/n/", "1").0, describe("/kv/n/f", "0").0, server.status("MKCOL", "/kv/n/d/")),
        (501, 404, 201)
    );
    server.put("/kv/n/f", "four");
    assert_contains(&describe("/kv/n/f", "0").1, "<D:getcontentlength>4<");
}

#[test]
fn part_of_a_value_is_never_stored() {
    let host = Host::local();
    let server = Server::start(&host, "");
    server.put("/kv/n/k", "old");
    for rest in ["Content-Length: 9\r\n\r\nnew", "Transfer-Encoding: chunked\r\n\r\n3\r\nnew\r\n"] {
        let reply = server.exchange(format!("PUT /kv/n/k HTTP/1.1\r\nHost: h\r\n{rest}").as_bytes());
        assert_contains(&reply, " 400 ");
    }
    for (name, value) in
        [("content-range", "bytes 0-2/9"), ("content-encoding", "gzip"), ("if-none-match", "*")]
    {
        assert_eq!(answer(server.request("PUT", "/kv/n/k").header(name, value).body("new")).0, 501);
    }
    assert_eq!(server.get("/kv/n/k").unwrap(), b"old");
}
