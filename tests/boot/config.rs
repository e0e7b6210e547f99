use super::mirror::{Mirror, PRODUCTS};
use super::{SYNC, snapshots};
use crate::support::{Host, assert_contains};

#[test]
fn every_way_of_saving_reads_the_same() {
    let host = Host::local();
    Mirror::configured(&host).release(1);
    let files = ["boot.yaml".into(), "m/streams/v1/index.json".into(), format!("m/{PRODUCTS}")];
    let (texts, plan) = (files.each_ref().map(|file| host.read(file)), host.ok(&format!("{SYNC} --dry-run")));
    assert_contains(&plan, "amd64/generic/lab");
    let forms: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for form in forms {
        for (file, text) in files.iter().zip(&texts) {
            host.write(file, form(text));
        }
        assert_eq!(host.ok(&format!("{SYNC} --dry-run")), plan);
    }
}

#[test]
fn only_a_comment_may_be_in_a_code_page() {
    let host = Host::local();
    Mirror::configured(&host).release(1);
    host.write("boot.yaml", b"# \x93r\xe9seau\x94\r\nsources:\r\n  - url: m # \xe9\r\n");
    host.ok(SYNC);
    host.write("boot.yaml", b"sources:\n  - url: 'm #\xe9'\n");
    assert_contains(&host.fails(2, SYNC), "line 2 is not UTF-8");
}

#[test]
fn a_wrong_config_is_refused_with_its_cause() {
    let host = Host::local();
    for (config, causes) in [
        ("sources:\n  - url: m\nkeep_itmes: true", &["keep_itmes", "line 3"][..]),
        ("sources:\n  - url: m\n    keyring: k\n    masks: []", &["masks", "line 4"]),
        ("boot:\n  sources:\n  - url: m\n    selections:\n    - arch: [a]", &["`arch`", "line 5"]),
        ("sources: [{url: m}]\nsorting: [oldest]", &["oldest", "newest", "line 2"]),
        ("sources:\n  - url: m\n    mask: [amd64/*]", &["three globs", "line 3"]),
        ("sources: [{url: 'http://me:hunter2@127.0.0.1:9/'}]", &["allow_unsigned"]),
        ("sources: [{url: 'ftp://127.0.0.1/'}]", &["unknown scheme"]),
        ("sources:\n  - url: m\n\tmask: '*'", &["line 3 is indented with a tab"]),
        ("sources:\n  - url: m\n\u{a0}   mask: '*'", &["line 3 has a no-break space"]),
        ("sources:\n  - url:\u{202f}m", &["line 2 has a no-break space"]),
        ("- url: m\n  masks: []", &["masks", "line 2"]),
        ("", &["no source"]),
    ] {
        host.write("boot.yaml", config);
        let error = host.fails(2, SYNC);
        causes.iter().chain(&["boot.yaml"]).for_each(|cause| assert_contains(&error, cause));
        assert!(!error.contains("hunter2"), "{error}");
    }
    host.write("boot.yaml", "sources: [{url: nowhere}]");
    assert_contains(&host.fails(3, SYNC), "nowhere: it has no streams/v1/index.sjson");
    host.fails(3, "boot sync --config missing.yaml");
}

#[test]
fn storage_outranks_the_environment_and_not_the_flag() {
    let host = Host::local();
    let other = host.with_new_store("other");
    Mirror::configured(&host).release(1);
    host.write("etc/boot.yaml", "sources: [{url: ../m}]\nstorage: ../other");
    let id = host.ok("boot sync --config etc/boot.yaml");
    assert_eq!((snapshots(&host), snapshots(&other)), (vec![], vec![id]));
    let id = host.ok("boot sync --config etc/boot.yaml --store store");
    assert_eq!(snapshots(&host), [id]);

    host.write("boot.yaml", "sources: [{url: m}]\nstorage: unmade");
    assert_contains(&host.ok(&format!("{SYNC} --dry-run")), "add");
    assert_contains(&host.fails(3, SYNC), "facetfs init");
}
