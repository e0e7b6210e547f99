//! Mirrors whose answers have a `Content-Encoding`.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};
use serde_json::{Value, json};

use super::fetching::over_http;
use super::mirror::PRODUCTS;
use super::web::Fault;
use super::{LAB, SYNC, snapshots};
use crate::support::{Host, assert_contains, random_bytes};

fn encode(encoding: &str, bytes: &[u8]) -> Vec<u8> {
    match encoding {
        "zstd" => zstd::encode_all(bytes, 0).unwrap(),
        "deflate" => {
            let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
            encoder.write_all(bytes).unwrap();
            encoder.finish().unwrap()
        }
        _ => {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
            encoder.write_all(bytes).unwrap();
            encoder.finish().unwrap()
        }
    }
}

fn encode_file(host: &Host, encoding: &str, path: &str) {
    let path = host.path("m").join(path);
    host.write(&path, encode(encoding, &std::fs::read(&path).unwrap()));
}

fn encode_streams(host: &Host, encoding: &str) {
    encode_file(host, encoding, "streams/v1/index.json");
    encode_file(host, encoding, PRODUCTS);
}

fn served(host: &Host, item: &str) -> Vec<u8> {
    std::fs::read(host.path(format!("mnt/boot/control/{LAB}/{item}"))).unwrap()
}

#[test]
fn an_item_keeps_its_own_bytes_whatever_its_stream_says_of_them() {
    let as_long_as_its_encoding =
        (1..99).map(|len| vec![0; len]).find(|it| encode("gzip", it).len() == it.len());
    let items = [
        ("kernel", b"kernel".to_vec(), true),
        ("same-size", as_long_as_its_encoding.unwrap(), true),
        ("labelled.gz", encode("gzip", b"labelled"), false),
        ("twice.gz", encode("gzip", b"twice"), true),
        ("initrd", encode("gzip", b"initrd"), false),
    ];
    for unsaid in [&[][..], &["size"], &["sha256"], &["sha256", "size"]] {
        // With neither, nothing tells a compressed file with a plain name from an encoded one.
        let items = &items[..if unsaid.len() == 2 { 4 } else { 5 }];
        let host = Host::local();
        let (mirror, web) = over_http(&host);
        let mut entries = json!({});
        for (name, bytes, is_encoded) in items {
            entries[name] = mirror.item(name, bytes);
            entries[name].as_object_mut().unwrap().retain(|field, _| !unsaid.contains(&field.as_str()));
            if *is_encoded {
                encode_file(&host, "gzip", name);
            }
        }
        mirror.offer_lab("1", entries);
        encode_streams(&host, "gzip");
        web.claim_encoding("gzip");
        host.ok(SYNC);
        let _mount = host.mount("mnt", "");
        for (name, bytes, _) in items {
            assert_eq!(&served(&host, name), bytes, "{name} without {unsaid:?}");
        }
    }
}

#[test]
fn an_encoded_download_is_resumed() {
    for encoding in ["X-GZIP, aws-chunked", "deflate", "zstd"] {
        let host = Host::local();
        let ((mirror, web), disk) = (over_http(&host), random_bytes(1, 2 << 20));
        mirror.offer_lab("1", json!({"disk": mirror.item("disk", &disk)}));
        encode_file(&host, encoding, "disk");
        encode_streams(&host, encoding);
        web.claim_encoding(encoding);
        web.set(Fault::CutAfter(1_500_000));
        host.ok(SYNC);
        assert_eq!(web.take_requests(), ["/disk@0", "/disk@1500000"]);
        let _mount = host.mount("mnt", "");
        assert!(served(&host, "disk") == disk);
    }
}

#[test]
fn what_does_not_decode_to_the_item_is_refused() {
    let host = Host::local();
    let (mirror, web) = over_http(&host);
    let sync_of = |entry: Value, sent: &[u8]| {
        mirror.offer_lab("1", json!({"disk": entry}));
        encode_streams(&host, "gzip");
        host.write("m/disk", sent);
        host.fails(5, SYNC)
    };
    web.claim_encoding("gzip");
    assert_contains(&sync_of(mirror.item("disk", "right"), &encode("gzip", b"wrong")), "checksum is");
    assert_contains(
        &sync_of(mirror.item("disk", "right"), &encode("gzip", &[0; 1 << 20])),
        "more than the 5",
    );
    assert_contains(
        &sync_of(json!({"path": "disk"}), &encode("gzip", b"cut short")[..15]),
        "Content-Encoding",
    );
    web.claim_encoding("br");
    assert_contains(&host.fails(1, SYNC), "Content-Encoding is not one of");
    assert!(snapshots(&host).is_empty());

    mirror.release(1);
    web.claim_encoding("utf-8");
    assert_eq!([host.ok(SYNC)], *snapshots(&host));
}
