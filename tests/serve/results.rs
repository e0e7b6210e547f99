//! Action results, over both protocols and in the mount.

use prost::Message;

use super::*;

fn path_of(action: &str) -> String {
    format!("/ac/{}", digest_of(action).hash)
}

/// A result that names a blob in every way, and those blobs.
fn rich_result() -> (api::ActionResult, Vec<Vec<u8>>) {
    let (in_tree, below) = (directory_of(b"deep in a tree", &[]), directory_of(b"deep in a directory", &[]));
    let tree =
        api::Tree { root: Some(directory_of(b"", &[&in_tree])), children: vec![in_tree] }.encode_to_vec();
    let root = directory_of(b"", &[&below]).encode_to_vec();
    let mut result = result_of(&[b"file", b""]);
    result.output_files[0].is_executable = true;
    result.stdout_digest = Some(digest_of("said"));
    result.stderr_digest = Some(digest_of("warned"));
    result.output_directories = vec![
        api::OutputDirectory {
            path: "out/tree".into(),
            tree_digest: Some(digest_of(&tree)),
            ..Default::default()
        },
        api::OutputDirectory {
            path: "dir".into(),
            root_directory_digest: Some(digest_of(&root)),
            ..Default::default()
        },
    ];
    result.output_symlinks =
        vec![api::OutputSymlink { path: "link".into(), target: "out/0".into(), ..Default::default() }];
    let files = ["file", "said", "warned", "deep in a tree", "deep in a directory"].map(Vec::from);
    (result, [files.to_vec(), vec![tree, root, below.encode_to_vec()]].concat())
}

#[test]
fn a_result_is_refused_while_any_blob_that_it_names_is_missing() {
    let (result, blobs) = rich_result();
    for left_out in 0..blobs.len() {
        let host = Host::local();
        let server = Server::start(&host, "");
        let (client, mut others) = (server.grpc(), blobs.clone());
        let last = others.remove(left_out);
        client.upload(&others).unwrap();
        let status = client.put_result("a", &result).unwrap_err();
        assert_eq!(status.code(), Code::FailedPrecondition);
        assert_contains(status.message(), &digest_of(&last).hash);
        assert_eq!(server.put(&path_of("a"), result.encode_to_vec()), 412);
        assert_eq!(code_of(client.result("a")), Code::NotFound);
        client.upload(&[last]).unwrap();
        client.put_result("a", &result).unwrap();
        assert_eq!(client.result("a").unwrap(), result);
    }
}

#[test]
fn both_protocols_share_results_and_instances_do_not() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let (client, mut named) = (server.grpc(), server.grpc());
    named.instance = "team/x".into();
    client.upload(&["one", "two"]).unwrap();
    let (one, two) = (result_of(&[b"one"]), result_of(&[b"two"]));
    client.put_result("a", &one).unwrap();
    assert_eq!(code_of(named.result("a")), Code::NotFound);
    assert_eq!(server.put(&format!("/team/x{}", path_of("a")), two.encode_to_vec()), 200);
    assert_eq!(named.result("a").unwrap(), two);
    assert_eq!(server.get(&path_of("a")).unwrap(), one.encode_to_vec());
    assert_eq!(server.metric(r#"serve_hits_total{kind="actions"}"#), 2);
    assert_eq!(server.metric(r#"serve_misses_total{kind="actions"}"#), 1);
}

#[test]
fn a_value_that_is_no_result_comes_back_unchanged() {
    let host = Host::local();
    let server = Server::start(&host, "");
    // The last decodes as a result with an unknown field, which encoding it again would drop.
    for value in [b"\xcc\xac\x01 ccache".to_vec(), random_bytes(1, LARGE), Vec::new(), b"\xf8\x07\x01".into()]
    {
        assert_eq!(server.put(&path_of("a"), &value), 200);
        assert!(server.get(&path_of("a")).unwrap() == value);
    }
    server.put(&path_of("a"), "\u{ff} no result");
    assert_eq!(code_of(server.grpc().result("a")), Code::NotFound);
}

#[test]
fn results_show_in_the_mount_with_their_outputs() {
    let host = Host::local();
    let (server, (result, blobs)) = (Server::start(&host, ""), rich_result());
    let (client, large) = (server.grpc(), random_bytes(1, LARGE));
    client.upload(&blobs).unwrap();
    client.write(&large).unwrap();
    client.put_result("rich", &result).unwrap();
    client.put_result("large", &result_of(&[&large])).unwrap();
    server.put(&path_of("opaque"), "\u{ff} no result");

    let shows_all = |name: &str| {
        let _mount = host.another(name).mount(name, "");
        let at = |action: &str, path: &str| format!("{name}/actions/{}/{path}", digest_of(action).hash);
        assert_eq!(host.list(format!("{name}/actions")).len(), 3);
        assert_eq!(host.list(at("rich", "")), ["outputs", "result.yaml", "stderr", "stdout"]);
        for (path, text) in [
            ("stdout", "said"),
            ("outputs/out/0", "file"),
            ("outputs/link", "file"),
            ("outputs/out/1", ""),
            ("outputs/out/tree/0/f", "deep in a tree"),
            ("outputs/dir/0/f", "deep in a directory"),
        ] {
            assert_eq!(host.read(at("rich", path)), text);
        }
        assert_contains(&host.read(at("rich", "result.yaml")), "exit_code: 0");
        host.sh(&format!(
            "test -x {}; cp -r {} copy-{name}",
            at("rich", "outputs/out/0"),
            at("large", "outputs")
        ));
        assert!(std::fs::read(host.path(format!("copy-{name}/out/0"))).unwrap() == large);
        assert_eq!(host.read(at("opaque", "value")), "\u{ff} no result");
        assert!(!host.path(at("unknown", "")).exists());
    };
    shows_all("from-log");
    server.stop();
    shows_all("from-run");
}

#[test]
fn a_result_that_is_too_large_or_deep_is_refused_and_harms_nothing() {
    let host = Host::local();
    let server = Server::start(&host, "");
    let outsized = result_of(&[b"never uploaded"]).encode_to_vec().repeat(220_000);
    assert!(outsized.len() > 16 << 20);
    assert_eq!((server.put(&path_of("large"), outsized), server.get(&path_of("large"))), (400, None));
    assert_eq!(server.put(&path_of("many"), b"\x12\0".repeat(1_000_001)), 400);
    assert_eq!(
        server.put(&path_of("opaque"), [b"\xcc\xac\x01", &random_bytes(1, 17 << 20)[..]].concat()),
        200
    );

    // No walk from the root goes deeper than 600 before it meets a directory that it has seen.
    let mut chain = vec![directory_of(b"", &[])];
    while chain.len() < 1200 {
        chain.push(directory_of(b"", &[&chain[chain.len() - 1]]));
    }
    let tree = api::Tree { root: Some(directory_of(b"", &[&chain[599], &chain[1199]])), children: chain }
        .encode_to_vec();
    let dir =
        api::OutputDirectory { path: "d".into(), tree_digest: Some(digest_of(&tree)), ..Default::default() };
    server.grpc().upload(&[tree]).unwrap();
    server
        .grpc()
        .put_result("deep", &api::ActionResult { output_directories: vec![dir; 5000], ..Default::default() })
        .unwrap();
    let _mount = host.mount("mnt", "");
    assert!(std::fs::metadata(host.path(format!("mnt/actions/{}/outputs", digest_of("deep").hash))).is_err());
    assert_eq!(host.list("mnt/actions").len(), 2);
}
