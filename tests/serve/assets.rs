//! The Remote Asset API, and the artifacts that it stands for.

use bazel_remote_apis::build::bazel::remote::asset::v1::{FetchBlobRequest, PushBlobRequest, Qualifier};
use bazel_remote_apis::google::protobuf::Timestamp;
use prost::Message;

use super::*;

const URN: &str = "urn:fdc:buildstream.build:2020:artifact:";

/// The fields of BuildStream's `Artifact` that these tests need.
#[derive(Clone, PartialEq, Message)]
struct Artifact {
    #[prost(bool, tag = "2")]
    build_success: bool,
    #[prost(string, tag = "5")]
    strong_key: String,
    #[prost(string, tag = "6")]
    weak_key: String,
    #[prost(message, optional, tag = "8")]
    files: Option<api::Digest>,
    #[prost(bytes = "vec", repeated, tag = "11")]
    logs: Vec<Vec<u8>>,
    #[prost(message, optional, tag = "12")]
    buildtree: Option<api::Digest>,
}

fn fetch(uris: &[&str]) -> FetchBlobRequest {
    FetchBlobRequest { uris: uris.iter().map(ToString::to_string).collect(), ..Default::default() }
}

fn push(uris: &[&str], blob: &[u8]) -> PushBlobRequest {
    PushBlobRequest { uris: fetch(uris).uris, blob_digest: Some(digest_of(blob)), ..Default::default() }
}

fn push_artifact(client: &Client, strong_key: &str, text: &str) {
    let files = directory_of(text.as_bytes(), &[]).encode_to_vec();
    let (strong_key, weak_key) = (strong_key.to_owned(), "cc".repeat(32));
    let uris = [&strong_key, &weak_key].map(|key| format!("{URN}p/e/{key}"));
    let artifact = Artifact {
        build_success: true,
        strong_key,
        weak_key,
        files: Some(digest_of(&files)),
        ..Default::default()
    };
    client.upload(&[text.as_bytes(), &files, &artifact.encode_to_vec()]).unwrap();
    let request = push(&[&uris[0], &uris[1]], &artifact.encode_to_vec());
    client.push_blob(PushBlobRequest { references_directories: vec![digest_of(&files)], ..request }).unwrap();
}

fn pull_artifact(client: &Client, key: &str) -> Option<Artifact> {
    let digest = client.fetch_blob(fetch(&[&format!("{URN}p/e/{key}")])).unwrap()?;
    Some(Artifact::decode(&client.read(&digest).unwrap()[..]).unwrap())
}

fn only_file(client: &Client, root: &Option<api::Digest>) -> Vec<u8> {
    let directory = api::Directory::decode(&client.read(root.as_ref().unwrap()).unwrap()[..]).unwrap();
    client.read(directory.files[0].digest.as_ref().unwrap()).unwrap()
}

#[test]
fn an_asset_is_found_by_any_uri_with_the_same_qualifiers() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let client = server.grpc();
    assert_eq!(code_of(client.fetch_blob(fetch(&[]))), Code::InvalidArgument);
    assert_eq!(code_of(client.push_blob(PushBlobRequest::default())), Code::InvalidArgument);
    assert_eq!(code_of(client.push_blob(push(&["a"], b"x"))), Code::FailedPrecondition);

    client.upload(&["x"]).unwrap();
    let qualifiers = vec![Qualifier { name: "arch".into(), value: "arm".into() }];
    client.push_blob(PushBlobRequest { qualifiers: qualifiers.clone(), ..push(&["a", "b"], b"x") }).unwrap();
    let wanted = FetchBlobRequest { qualifiers, ..fetch(&["other", "b"]) };
    assert_eq!(client.fetch_blob(wanted.clone()).unwrap(), Some(digest_of("x")));
    assert_eq!(client.fetch_blob(fetch(&["b"])).unwrap(), None);
    let oldest_content_accepted = Some(Timestamp { seconds: 1 << 40, nanos: 0 });
    assert_eq!(client.fetch_blob(FetchBlobRequest { oldest_content_accepted, ..wanted }).unwrap(), None);
    client
        .push_blob(PushBlobRequest {
            expire_at: Some(Timestamp { seconds: 1, nanos: 0 }),
            ..push(&["old"], b"x")
        })
        .unwrap();
    assert_eq!(client.fetch_blob(fetch(&["old"])).unwrap(), None);

    let root = directory_of(b"y", &[]).encode_to_vec();
    client.upload(&[&root]).unwrap();
    assert_eq!(code_of(client.push_directory("d", digest_of(&root))), Code::FailedPrecondition);
    client.upload(&["y"]).unwrap();
    client.push_directory("d", digest_of(&root)).unwrap();
    assert_eq!(client.fetch_directory("d").unwrap(), Some(digest_of(&root)));
    assert_eq!(client.fetch_blob(fetch(&["d"])).unwrap(), None);
}

#[test]
fn a_pushed_artifact_is_the_stores_own_and_the_first_one_stays() {
    let host = Host::local();
    let (server, key) = (Server::start(&host, ""), "aa".repeat(32));
    push_artifact(&server.grpc(), &key, "first");
    push_artifact(&server.grpc(), &key, "second");
    host.ok(&format!("artifact checkout p/e/{key} --directory out"));
    assert_eq!(host.read("out/f"), "first");
    let other = Server::start(&host.another("other"), "");
    for key in [key, "cc".repeat(32)] {
        assert_eq!(only_file(&other.grpc(), &pull_artifact(&other.grpc(), &key).unwrap().files), b"first");
    }
    assert_eq!(pull_artifact(&other.grpc(), &"bb".repeat(32)), None);
}

#[test]
fn a_trimmed_artifact_is_served_without_its_parts_and_an_earlier_hit_keeps_them() {
    let (host, key) = (Host::local(), "aa".repeat(32));
    for (path, text) in [("out/f", "file"), ("tree/f", "object"), ("build.log", "compiled")] {
        host.write(path, text);
    }
    host.ok(&format!(
        "artifact put --project p --element e --strong-key {key} --files out --log build.log --buildtree tree"
    ));
    let server = Server::start(&host, "--max-size 1 --max-age 1s");
    let whole = pull_artifact(&server.grpc(), &key).unwrap();
    assert_eq!(whole.logs.len(), 1);

    host.ok("artifact trim --buildtree --logs");
    let trimmed = pull_artifact(&server.grpc(), &key).unwrap();
    assert_eq!((&trimmed.files, &trimmed.buildtree, trimmed.logs.len()), (&whole.files, &None, 0));
    host.ok(&format!("artifact delete p/e/{key}"));
    assert_eq!(pull_artifact(&server.grpc(), &key), None);
    server.stop();
    collect(&host);
    let server = Server::start(&host.another("new"), "");
    assert_eq!(only_file(&server.grpc(), &whole.buildtree), b"object");
    assert_eq!(only_file(&server.grpc(), &whole.files), b"file");
}
