use serde_json::json;

use super::mirror::{Mirror, product};
use super::web::{Fault, Web};
use super::{SYNC, lab_item, snapshots};
use crate::support::{Host, assert_contains, free_port, random_bytes};

pub fn over_http(host: &Host) -> (Mirror<'_>, Web) {
    let (mirror, web) = (Mirror::configured(host), Web::serve(host.path("m")));
    host.write("boot.yaml", format!("sources: [{{url: '{}', allow_unsigned: true}}]", web.url));
    (mirror, web)
}

#[test]
fn each_object_is_fetched_once_and_an_unchanged_sync_fetches_none() {
    let host = Host::local();
    let (mirror, web) = over_http(&host);
    let offer = |version: &str| {
        let (kernel, disk) = (mirror.item("kernel", "k"), mirror.item("disk", version));
        let items = json!({"boot-kernel": kernel, "di-kernel": kernel, "disk": disk});
        let of = |arch| {
            product(json!({"arch": arch, "release": "lab", "subarches": "a,b,c"}), version, items.clone())
        };
        mirror.offer(json!({"x": of("amd64"), "y": of("i386")}));
    };
    offer("1");
    host.ok(&format!("{SYNC} --dry-run"));
    assert!(web.take_requests().is_empty());
    let id = host.ok(SYNC);
    assert_eq!(web.take_requests(), ["/disk@0", "/kernel@0"]);
    let bytes = host.store_bytes();
    assert_eq!(host.another("b").ok(SYNC), id);
    assert_eq!((web.take_requests(), snapshots(&host), host.store_bytes()), (vec![], vec![id], bytes));
    offer("2");
    host.ok(SYNC);
    assert_eq!(web.take_requests(), ["/disk@0"]);
    offer("1");
    host.ok(SYNC);
    assert!(web.take_requests().is_empty(), "an older snapshot has these");
}

#[test]
fn a_bad_item_leaves_the_tree_as_it_was() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    mirror.release(1);
    let (id, _mount) = (host.ok(SYNC), host.mount("mnt", ""));
    host.write("secret", "kernel 2");
    host.sh("ln -s ../secret m/link; mkfifo m/fifo");
    for (field, value, code, cause) in [
        ("sha256", json!("0".repeat(64)), 5, "sha256 checksum is"),
        ("sha512", json!("0".repeat(128)), 5, "sha512 checksum is"),
        ("sha256", json!("abc"), 5, "64 hex digits"),
        ("size", json!(9), 5, "truncated"),
        ("size", json!(7), 5, "more than the 7 bytes"),
        ("size", json!(-1), 2, "byte count"),
        ("path", json!("gone"), 3, "No such file"),
        ("path", json!("../secret"), 2, "outside"),
        ("path", json!(host.path("secret")), 2, "outside"),
        ("path", json!("link"), 2, "outside the mirror"),
        ("path", json!("fifo"), 2, "not a regular file"),
    ] {
        let mut kernel = mirror.item("kernel", "kernel 2");
        kernel[field] = value;
        mirror
            .offer_lab("2", json!({"boot-kernel": kernel, "boot-initrd": mirror.item("initrd", "initrd 2")}));
        let error = host.fails(code, SYNC);
        assert_contains(&error, &format!("source {}: item boot-kernel", host.path("m").display()));
        assert_contains(&error, cause);
    }
    let mut stored = mirror.item("kernel", "kernel 1");
    stored["size"] = json!(9);
    mirror.offer_lab("2", json!({"boot-kernel": stored}));
    assert_contains(&host.fails(5, SYNC), "truncated");
    let item = mirror.item("kernel", "kernel 2");
    mirror.offer_lab("2", json!({"../../escape": item}));
    assert_contains(&host.fails(2, SYNC), "not a valid item name");
    for arch in ["..", "a/b", "bootloaders"] {
        mirror.offer(
            json!({"bad": product(json!({"arch": arch, "release": "lab"}), "2", json!({"disk": item}))}),
        );
        assert_contains(&host.fails(2, SYNC), "product bad");
    }
    assert_eq!((snapshots(&host), lab_item(&host, "boot-initrd")), (vec![id], "initrd 1".into()));
}

#[test]
fn a_truncated_download_leaves_the_tree_and_the_next_sync_resumes_it() {
    let host = Host::local();
    let (mirror, web) = over_http(&host);
    mirror.release(1);
    let (id, _mount, disk) = (host.ok(SYNC), host.mount("mnt", ""), random_bytes(1, 3 << 20));
    mirror.offer_lab(
        "2",
        json!({"disk": mirror.item("disk", &disk), "boot-kernel": mirror.item("k", "kernel 2")}),
    );
    web.set(Fault::StopAt(1_500_000));
    let error = host.fails(1, SYNC);
    assert_contains(&error, &format!("source {}/: item disk", web.url));
    assert_contains(&error, "cut short");
    assert_eq!((snapshots(&host), lab_item(&host, "boot-kernel")), (vec![id], "kernel 1".into()));

    web.take_requests();
    web.set(Fault::None);
    host.ok(SYNC);
    assert_eq!(web.take_requests(), ["/disk@1500000"]);
    assert!(std::fs::read(host.path("mnt/boot/control/amd64/generic/lab/disk")).unwrap() == disk);
    assert_eq!(host.sh("find state -path '*/boot-downloads/*'"), "");
}

#[test]
fn downloads_outlast_a_poor_server() {
    let host = Host::local();
    let (mirror, web) = over_http(&host);
    let offer = |seed| mirror.offer_lab("1", json!({"disk": mirror.item("d", random_bytes(seed, 700))}));
    offer(1);
    web.set(Fault::CutAfter(100));
    host.ok(SYNC);
    assert_eq!(web.take_requests(), [0, 100, 200, 300, 400, 500, 600].map(|at| format!("/d@{at}")));
    offer(2);
    web.set(Fault::Busy(2));
    host.ok(SYNC);
    assert_eq!(web.take_requests().len(), 3);

    for (seed, fault, left, requests) in [
        (3, Fault::IgnoreRanges, "truncate -s 300", &["/d@300"][..]),
        (4, Fault::None, "echo wrong | tee", &["/d@0", "/d@6"]),
    ] {
        offer(seed);
        host.cmd(SYNC).failing_at("boot.downloaded", "kill").run();
        host.sh(&format!("{left} state/*/boot-downloads/*.part"));
        web.take_requests();
        web.set(fault);
        host.ok(SYNC);
        assert_eq!(web.take_requests(), requests);
    }
    assert_eq!(snapshots(&host).len(), 4);
}

#[test]
fn proxy_variables_are_honoured_and_paths_stay_under_the_root() {
    let host = Host::local();
    let (mirror, proxy) = (Mirror { host: &host, dir: "m/sub" }, Web::serve(host.path("m")));
    let origin = format!("http://127.0.0.1:{}/sub", free_port());
    host.write(
        "boot.yaml",
        format!("sources: [{{url: '{origin}/streams/v1/index.json', allow_unsigned: true}}]"),
    );
    mirror.release(1);
    host.cmd(SYNC).env("http_proxy", &proxy.url).ok();
    assert_eq!(proxy.take_requests(), [format!("{origin}/1/initrd@0"), format!("{origin}/1/kernel@0")]);
    mirror.offer_lab("2", json!({"disk": {"path": "%2e%2e/..\\a?b"}}));
    host.cmd(SYNC).env("http_proxy", &proxy.url).fails(3);
    assert_eq!(proxy.take_requests(), [format!("{origin}/%252e%252e/..%5Ca%3Fb@0")]);
}

#[test]
fn bootloaders_are_unpacked_for_each_arch() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    host.sh(
        "mkdir -p a/bios b; echo one > a/bios/loader; ln a/bios/loader a/hard; ln -s bios/loader a/pxelinux.0
        ln -s bios a/modules; ln -s . a/self; ln -s nothing a/dangling; echo shim > b/shim.efi
        tar -C a -cf a.tar .; tar -C b -cjf b.tar.bz2 shim.efi",
    );
    let tar = std::fs::read(host.path("a.tar")).unwrap();
    host.write("a.tar.xz", liblzma::encode_all(&tar[..], 1).unwrap());
    mirror.offer_bootloader("1", &["a.tar.xz", "b.tar.bz2"]);
    let (id, _mount) = (host.ok(SYNC), host.mount("mnt", ""));
    let contents = "bios/loader:one\nhard:one\nmodules/loader:one\npxelinux.0:one\nshim.efi:shim";
    let read = |arch: &str| host.sh(&format!("cd mnt/boot/bootloaders/pxe/{arch}; grep -r . | sort"));
    assert_eq!([read("amd64"), read("i386")], [contents; 2]);

    for (make, code, cause) in [
        ("tar -C b -Pcf bad.tar ../b/shim.efi", 2, "outside"),
        ("tar -Pcf bad.tar $PWD/b/shim.efi", 2, "outside"),
        ("ln -s ../../boot.yaml b/up; tar -C b -cf bad.tar up", 2, "outside the archive"),
        ("ln -s $PWD b/absolute; tar -C b -cf bad.tar absolute", 2, "outside the archive"),
        ("truncate -s 1G b/huge; tar -C b -Scf bad.tar huge", 2, "limit"),
        ("seq 9999 > b/long; tar -C b -cf bad.tar long; truncate -s 2000 bad.tar", 5, "middle of long"),
        ("seq 9999 > bad.tar", 5, "not a whole tar archive"),
    ] {
        host.sh(make);
        mirror.offer_bootloader("2", &["bad.tar"]);
        assert_contains(&host.fails(code, SYNC), cause);
    }
    assert_eq!(snapshots(&host), [id]);
    mirror.offer_bootloader("2", &["b.tar.bz2"]);
    host.ok(SYNC);
    assert_eq!(read("i386"), "shim.efi:shim");
    host.ok("boot rollback");
    assert_eq!(read("i386"), contents);
}

#[test]
fn a_wrong_size_is_found_in_an_item_that_shares_its_download() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    let (sound, mut wrong) = (mirror.item("kernel", "text"), mirror.item("kernel", "text"));
    wrong["size"] = 999.into();
    mirror.offer_lab("1", json!({"boot-kernel": sound, "di-kernel": wrong}));
    assert_contains(&host.fails(5, SYNC), "item di-kernel");
}
