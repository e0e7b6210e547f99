//! Blobs over gRPC.

use prost::Message;

use super::client::writes_of;
use super::*;

const ZSTD: &str = "compressed-blobs/zstd";

on_both_backends!(any_server_has_what_another_acknowledged);

fn any_server_has_what_another_acknowledged(backend: Backend) {
    let host = Host::new(backend);
    let (mut first, beside) = (Server::start(&host, ""), Server::start(&host.another("beside"), ""));
    let small: Vec<_> = (0..50).map(|seed| random_bytes(seed, seed as usize * 100)).collect();
    let (medium, large, holes) = (random_bytes(60, 300 << 10), random_bytes(61, LARGE), vec![0; LARGE]);
    let digests: Vec<_> = small.iter().map(digest_of).collect();
    assert_eq!(first.grpc().missing(&digests).unwrap(), digests[1..], "the empty blob is always there");
    first.grpc().upload(&small).unwrap();
    first.grpc().upload(&[&medium]).unwrap();
    first.grpc().write(&large).unwrap();
    first.grpc().write(&holes).unwrap();
    first.process.kill();

    let has_all = |server: &Server| {
        let client = server.grpc();
        let expected: Vec<_> = small.iter().map(|blob| (Code::Ok, blob.clone())).collect();
        assert_eq!(client.download(&digests).unwrap(), expected);
        for blob in [&small[0], &small[7], &medium, &large, &holes] {
            assert!(client.read(&digest_of(blob)).unwrap() == *blob);
            assert!(server.get(&format!("/cas/{}", digest_of(blob).hash)).unwrap() == *blob);
        }
        assert_eq!(client.missing(&digests).unwrap(), []);
    };
    has_all(&beside);
    collect(&host);
    has_all(&Server::start(&host.another("before-fold"), ""));
    beside.stop();
    collect(&host);
    host.ok("verify --read-data");
    has_all(&Server::start(&host.another("after-fold"), ""));
}

#[test]
fn parts_of_a_blob_can_be_read() {
    let host = Host::local();
    let (server, blob) = (Server::start(&host, ""), random_bytes(1, LARGE));
    let (client, digest) = (server.grpc(), digest_of(&blob));
    assert_eq!(client.write_status(&digest).unwrap(), (0, false));
    client.write(&blob).unwrap();
    assert_eq!(client.write_status(&digest).unwrap(), (LARGE as i64, true));
    assert!(client.read_part("main/blobs", &digest, 5, 3 << 20).unwrap() == blob[5..][..3 << 20]);
    assert_eq!(client.read_part("blobs", &digest, LARGE as i64 - 2, 9).unwrap(), blob[LARGE - 2..]);
    assert_eq!(client.read_part("blobs", &digest, LARGE as i64, 0).unwrap(), b"");
    for (offset, limit, code) in
        [(LARGE as i64 + 1, 0, Code::OutOfRange), (-1, 0, Code::OutOfRange), (0, -1, Code::InvalidArgument)]
    {
        assert_eq!(code_of(client.read_part("blobs", &digest, offset, limit)), code);
    }
    let resized = api::Digest { size_bytes: 5, ..digest };
    assert_eq!(code_of(client.read(&resized)), Code::NotFound);
    assert_eq!(client.download(std::slice::from_ref(&resized)).unwrap(), [(Code::NotFound, Vec::new())]);
    assert_eq!(client.missing(std::slice::from_ref(&resized)).unwrap(), [resized]);
}

#[test]
fn zstd_goes_both_ways() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let client = server.grpc();
    for blob in
        [Vec::new(), b"small".into(), random_bytes(1, LARGE / 3).repeat(3), b"text ".repeat(LARGE / 5)]
    {
        let (digest, packed) = (digest_of(&blob), zstd::encode_all(&blob[..], 1).unwrap());
        assert_eq!(client.send(writes_of(ZSTD, &digest, &packed)).unwrap(), packed.len() as i64);
        assert!(client.read(&digest).unwrap() == blob);
        let offset = blob.len() / 3;
        let frame = client.read_part(ZSTD, &digest, offset as i64, 0).unwrap();
        assert_eq!(zstd::zstd_safe::find_frame_compressed_size(&frame), Ok(frame.len()));
        assert!(zstd::decode_all(&frame[..]).unwrap() == blob[offset..]);
    }
    let (digest, data) = (Some(digest_of("in a batch")), zstd::encode_all(&b"in a batch"[..], 1).unwrap());
    let request = api::batch_update_blobs_request::Request { digest, data, compressor: 1 };
    assert_eq!(client.update(vec![request]).unwrap(), [Code::Ok]);
    assert_eq!(client.read(&digest_of("in a batch")).unwrap(), b"in a batch");
}

#[test]
fn a_wrong_upload_is_refused_and_leaves_nothing() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let (client, before) = (server.grpc(), host.store_bytes());
    for len in [1000, 3 << 20] {
        let (blob, other) = (random_bytes(1, len), random_bytes(2, len));
        let (digest, packed) = (digest_of(&blob), zstd::encode_all(&blob[..], 1).unwrap());
        let altered = |change: fn(&mut bazel_remote_apis::google::bytestream::WriteRequest)| {
            let mut writes = writes_of("blobs", &digest, &blob);
            change(writes.last_mut().unwrap());
            writes
        };
        for (writes, cause) in [
            (writes_of("blobs", &digest, &other), "have the digest"),
            (writes_of("blobs", &digest, &blob[1..]), "have the digest"),
            (writes_of("blobs", &digest, &blob.repeat(2)), "more bytes"),
            (altered(|last| last.finish_write = false), "without finish_write"),
            (altered(|last| last.write_offset += 1), "at offset"),
            (altered(|last| last.resource_name = "other".into()), "name changed"),
            (writes_of(ZSTD, &digest, &blob), "not valid zstd"),
            (writes_of(ZSTD, &digest, &packed[..packed.len() - 9]), "not valid zstd"),
            (writes_of(ZSTD, &digest, &zstd::encode_all(&vec![0; LARGE][..], 1).unwrap()), "have the digest"),
            (writes_of("compressed-blobs/brotli", &digest, &blob), "only compressor"),
            (writes_of("blobs", &api::Digest { hash: "abc".into(), size_bytes: 1 }, &blob), "not a SHA-256"),
            (Vec::new(), "no message"),
        ] {
            let status = client.send(writes).unwrap_err();
            assert_eq!(status.code(), Code::InvalidArgument, "{status}");
            assert_contains(status.message(), cause);
        }
        assert_eq!(server.put(&format!("/cas/{}", digest.hash), &other), 400);
        assert_eq!(code_of(client.read(&digest)), Code::NotFound);
    }
    assert_eq!(host.store_bytes(), before);

    let request = |name, data: &str| api::batch_update_blobs_request::Request {
        digest: Some(digest_of(name)),
        data: data.into(),
        compressor: 0,
    };
    assert_eq!(
        client.update(vec![request("a", "x"), request("b", "b")]).unwrap(),
        [Code::InvalidArgument, Code::Ok]
    );
    assert_eq!(client.missing(&["a", "b", "x"].map(digest_of)).unwrap(), ["a", "x"].map(digest_of));
}

#[test]
fn one_blob_can_be_written_many_times_at_once_and_is_stored_once() {
    let host = Host::local();
    let servers = [Server::start(&host, ""), Server::start(&host.another("b"), "")];
    let mut blob = random_bytes(1, LARGE);
    std::thread::scope(|scope| {
        for client in servers.iter().chain(&servers).map(Server::grpc) {
            let blob = &blob;
            scope.spawn(move || client.write(blob).unwrap());
        }
    });
    let before = host.store_bytes();
    blob.splice(LARGE / 2..LARGE / 2, *b"an insertion");
    servers[0].grpc().write(&blob).unwrap();
    assert!(host.store_bytes() - before < LARGE as u64 / 8, "{}", host.store_bytes() - before);
    assert!(servers[1].grpc().read(&digest_of(&blob)).unwrap() == blob);
}

#[test]
fn a_search_costs_no_request_for_each_digest() {
    let host = Host::local();
    let (first, blobs) = (Server::start(&host, ""), Vec::from_iter((0..3000).map(|n| format!("blob {n}"))));
    first.grpc().upload(&blobs[..2000]).unwrap();
    first.stop();
    let server = Server::start(&host.another("new"), "");
    let digests: Vec<_> = blobs.iter().map(digest_of).collect();
    assert_eq!(server.grpc().missing(&digests).unwrap(), digests[2000..]);
    assert!(server.metric("store_requests_total") < 100, "{}", server.metric("store_requests_total"));
}

#[test]
fn a_tree_comes_in_pages_without_what_is_missing() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let (client, leaf, lost) = (server.grpc(), directory_of(b"leaf", &[]), directory_of(b"lost", &[]));
    let middle = directory_of(b"middle", &[&leaf, &lost]);
    let root = directory_of(b"root", &[&middle, &leaf]);
    let digest = digest_of(root.encode_to_vec());
    assert_eq!(code_of(client.tree(digest.clone(), 0, "")), Code::NotFound);
    client.upload(&[&root, &middle, &leaf].map(Message::encode_to_vec)).unwrap();
    let directories = |pages: &[api::GetTreeResponse]| {
        pages.iter().flat_map(|page| page.directories.clone()).collect::<Vec<_>>()
    };
    let pages = client.tree(digest.clone(), 2, "").unwrap();
    assert_eq!((pages.len(), directories(&pages)), (2, vec![root, middle, leaf.clone()]));
    assert_eq!(directories(&client.tree(digest, 2, &pages[0].next_page_token).unwrap()), [leaf]);
}

#[test]
fn damage_is_a_miss_and_the_next_upload_mends_it() {
    let host = Host::local();
    let (server, blob) = (Server::start(&host, ""), random_bytes(1, 1 << 20));
    let client = server.grpc();
    client.write(&blob).unwrap();
    client.put_result("a", &result_of(&[&blob])).unwrap();
    host.sh("pack=$(find store/packs -type f -size +500k); chmod u+w $pack; printf rot | dd of=$pack bs=1 seek=500000 conv=notrunc");
    assert_eq!(code_of(client.read(&digest_of(&blob))), Code::NotFound);
    assert_eq!(code_of(client.result("a")), Code::NotFound);
    client.write(&blob).unwrap();
    assert!(client.read(&digest_of(&blob)).unwrap() == blob);
    assert!(Server::start(&host.another("new"), "").grpc().read(&digest_of(&blob)).unwrap() == blob);
}
