use std::io::ErrorKind;
use std::net::TcpListener;

use serde_json::json;

use super::*;
use crate::support::assert_contains;

#[test]
fn order_unknown_keys_and_integers_survive_a_merge() {
    let host = Host::local();
    host.write("meta.json", META);
    assert_eq!(host.ok("build create --stream s --meta meta.json"), "7.1");
    assert_eq!(host.ok(&format!("build meta {BUILD}")), META.trim_end());
    let odd = "a\u{2028} b\u{85}\u{7f}\u{feff}\t: #\n";
    extend(&host, "s3", &fragment(json!({"s3": {"z": 9007199254740993_u64, "a": odd}})), "").ok();

    let text = host.ok(&format!("build meta {BUILD}"));
    assert!(text.starts_with(META.trim_end().strip_suffix("\n}").unwrap()), "{text}");
    assert_contains(&text, "\"z\": 9007199254740993,\n        \"a\"");
    assert_eq!(meta(&host)["s3"]["a"], odd);
    let get = |key: &str| host.ok(&format!("build meta {BUILD} --get {key}"));
    assert_eq!(get("coreos-assembler.meta-stamp"), "1767607200123456789");
    assert_eq!(get("coreos-assembler.container-config-git.commit"), "0a1b2c3d");
    assert_eq!(get("name --json"), "\"démo-os\"");
    assert_contains(&host.fails(3, &format!("build meta {BUILD} --get site.none")), "has no site.none");
}

#[test]
fn a_bom_crlf_or_utf16_reads_the_same() {
    let host = Host::local();
    let forms: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for (stream, form) in forms.into_iter().enumerate() {
        let save =
            |name, text: &str| host.write(name, form(&format!("\u{feff}{}", text.replace('\n', "\r\n"))));
        save("b/builds.json", r#"{"schema-version": "1.0.0", "builds": [{"id": "7.1", "arches": ["x"]}]}"#);
        save("b/7.1/x/meta.json", META);
        save("schema.json", "{\n\"required\": [\"site\"]\n}");
        save("s3.json", &format!("{:#}", fragment(json!({"s3": {"key": "é"}}))));
        let build = format!("--stream {stream} --build 7.1");
        host.ok(&format!("build import --stream {stream} b --schema schema.json"));
        assert_eq!(host.ok(&format!("build meta {build}")), META.trim_end());
        host.ok(&format!("build extend {build} --artifact s3 --meta s3.json"));
        assert_eq!(host.ok(&format!("build meta {build} --get s3.key")), "é");
    }
}

#[test]
fn a_bad_document_is_refused_with_its_path() {
    let host = Host::local();
    let listing = |path: &str| json!({"images": {"qemu": entry(path, "")}});
    for (change, complaint) in [
        (json!({"buildid": "../up"}), "at /buildid: \"../up\" is not a valid build id"),
        (json!({"buildid": "latest"}), "reserved"),
        (json!({"buildid": "builds.json"}), "reserved"),
        (json!({"coreos-assembler.basearch": "a/b"}), "\"a/b\" is not a valid architecture"),
        (json!({"ostree-version": 7}), "at /ostree-version: 7 is not of type \"string\""),
        (json!({"amis": [{"name": "east"}, {}]}), "at /amis/1: \"name\" is a required property"),
        (json!({"images": {"qemu": {"path": "q"}}}), "at /images/qemu/sha256"),
        (json!({"images": {"a": entry("f", "1"), "b": entry("f", "2")}}), "other bytes at f"),
        (listing("../q"), "at /images/qemu/path: \"../q\" is not safe"),
        (listing("/q"), "\"/q\" is not safe"),
        (listing("meta.json"), "reserved"),
        (listing("meta.qemu.json"), "reserved"),
    ] {
        assert_contains(&create(&host, &whole(change), "").fails(2), complaint);
    }
    assert_contains(&create(&host, &fragment(json!({})), "").fails(2), "\"ostree-version\" is a required");
    assert_contains(&create(&host, &json!([]), "").fails(2), "must be an object");
    assert_contains(&create(&host, &whole(json!({})), "--dir typo").fails(3), "typo");
    assert_contains(&extend(&host, "a/b", &whole(json!({})), "").fails(2), "\"a/b\" is not a valid artifact");
    host.fails(3, "build list --stream s");
}

#[test]
fn an_image_must_be_the_listed_bytes() {
    let host = host_with_build(Backend::Local, "");
    let addition = adding(&host, "qemu", "right");
    host.write("qemu.img", "wrong");
    assert_contains(&extend(&host, "qemu", &addition, "").fails(2), "qemu.img has sha256 ");
    host.write("qemu.img", "too long");
    assert_contains(&extend(&host, "qemu", &addition, "").fails(2), "has size 8, but image qemu lists 5");
    host.sh("rm qemu.img; mkfifo qemu.img");
    assert_contains(&extend(&host, "qemu", &addition, "").fails(2), "not a regular file");
    assert_eq!((meta(&host), waiting(&host)), (whole(json!({})), json!([])));
}

#[test]
fn a_schema_stays_with_the_build_and_adds_cloud_keys() {
    let host = Host::local();
    let schema = json!({"allOf": [{"$ref": "#/definitions/clouds"}], "definitions": {"clouds": {"properties": {
        "edge": {"type": "array", "maxItems": 1, "items": {"required": ["region"]}},
        "summary": {"type": "string"},
    }}}});
    host.write("schema.json", schema.to_string());
    create(&host, &whole(json!({})), "--schema schema.json").ok();
    host.sh("rm schema.json");

    let other = host.another("b");
    let add = |more| extend(&other, "edge", &fragment(more), "");
    assert_contains(&add(json!({"edge": [{}]})).fails(2), "at /edge/0: \"region\" is a required");
    let first = json!({"edge": [{"region": "a"}], "summary": "s", "elsewhere": {}});
    assert_contains(&warnings(add(first)), "left out: summary, elsewhere");
    assert_contains(&add(json!({"edge": [{"region": "b"}]})).fails(2), "invalid after the merge: at /edge");
    assert_eq!(meta(&host), whole(json!({"edge": [{"region": "a"}]})));
}

#[test]
fn a_schema_reaches_no_url_and_no_file() {
    let host = Host::local();
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    server.set_nonblocking(true).unwrap();
    let url = format!("http://{}/other.json", server.local_addr().unwrap());
    let file = format!("file://{}", host.write("other.json", "{}").display());
    for schema in [
        json!({"$ref": url}),
        json!({"$ref": file}),
        json!({"$ref": "other.json"}),
        json!({"$id": url, "properties": {"name": {"$ref": "beside.json"}}}),
        json!({"$schema": url}),
    ] {
        let flag = format!("--schema {}", saved(&host, &schema));
        assert_contains(&create(&host, &whole(json!({})), &flag).fails(2), "are not followed");
    }
    assert_eq!(server.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_schema_that_refers_to_itself_ends() {
    let host = Host::local();
    let schema = json!({"allOf": [{"$ref": "#"}], "required": ["absent"]});
    let flag = format!("--schema {}", saved(&host, &schema));
    assert_contains(&create(&host, &whole(json!({})), &flag).fails(2), "\"absent\" is a required");
}

#[test]
fn a_chain_of_references_is_followed_up_to_the_limit() {
    let host = Host::local();
    for (references, uses, complaint) in [
        (2000, 1, "\"absent\" is a required"),
        (2001, 1, "limit of 2000 references"),
        (18, 2, "limit of 100000 values"),
    ] {
        let link = |to: usize| json!({"allOf": vec![json!({"$ref": format!("#/$defs/{to}")}); uses]});
        let mut links: Value = (1..references).map(|at| (at.to_string(), link(at + 1))).collect();
        links[references.to_string()] = json!({"required": ["absent"]});
        let flag = format!("--schema {}", saved(&host, &with(link(1), json!({"$defs": links}))));
        assert_contains(&create(&host, &whole(json!({})), &flag).fails(2), complaint);
    }
}

#[test]
fn a_fragment_from_another_configuration_is_refused() {
    let host = Host::local();
    let origin = |mark: &str| {
        [
            json!({"ostree-content-checksum": mark}),
            json!({"coreos-assembler.image-config-checksum": mark}),
            json!({"coreos-assembler.container-config-git": {"commit": mark}}),
        ]
    };
    create(&host, &origin("ours").into_iter().fold(whole(json!({})), with), "").ok();
    for (same, other) in origin("ours").into_iter().zip(origin("theirs")) {
        assert_contains(
            &extend(&host, "a", &fragment(other), "").fails(4),
            "is \"theirs\", but the build's is \"ours\"",
        );
        extend(&host, "a", &fragment(same), "").ok();
    }
}

#[test]
fn a_schema_that_applies_itself_twice_at_each_level_is_bounded() {
    let host = Host::local();
    let nested = |id: &str, depth, leaf: Value| {
        whole(json!({"buildid": id, "deep": (0..depth).fold(leaf, |inner, _| json!({"deep": inner}))}))
    };
    for (id, reference) in [("pointer", "#"), ("anchor", "#top"), ("id", "top.json")] {
        let twice = json!({"allOf": [{"$ref": reference}, {"$ref": reference}]});
        let schema = json!({"$id": "https://schemas.example/top.json", "$anchor": "top", "type": "object", "properties": {"deep": twice}});
        let flags = format!("--schema {}", saved(&host, &schema));
        assert_contains(&create(&host, &nested(id, 40, json!(1)), &flags).fails(2), "limit of 500000 steps");
        assert_contains(&create(&host, &nested(id, 2, json!(1)), &flags).fails(2), "at /deep/deep/deep:");
        create(&host, &nested(id, 40, json!({})), &flags).ok();
    }
}
