use serde_json::json;

use super::mirror::{Mirror, product};
use super::{LAB, SYNC, columns, in_checkout, lab_item, snapshots};
use crate::support::{Host, assert_contains};

/// Each rule prefers another of these for `amd64/generic/lab`. A kernel holds its product's name.
fn overlapping_mirrors(host: &Host) {
    let first = [("a-wide", "generic,x,y", "2"), ("b-narrow", "generic,x", "1")];
    let second =
        [("c-only", "generic", "3"), ("d-widest", "generic,x,y,z", "10"), ("e-newest", "generic, z", "9")];
    for (dir, products) in [("one", &first[..]), ("two", &second)] {
        let mirror = Mirror { host, dir };
        let entry = |&(name, subarches, version): &(&str, &str, &str)| {
            let fields = json!({"arch": "amd64", "release": "lab", "subarches": subarches});
            (name.to_owned(), product(fields, version, json!({"boot-kernel": mirror.item(name, name)})))
        };
        mirror.offer(products.iter().map(entry).collect());
    }
}

#[test]
fn each_rule_gives_its_winner() {
    let host = Host::local();
    overlapping_mirrors(&host);
    let _mount = host.mount("mnt", "");
    for (sorting, winner, rule) in [
        ("", "b-narrow", "num_subarches(less)"),
        ("sorting: [sources_order]", "a-wide", "product_name"),
        ("sorting: ['num_subarches(less)']", "c-only", "num_subarches(less)"),
        ("sorting: ['num_subarches(more)']", "d-widest", "num_subarches(more)"),
        ("sorting: [newest]", "e-newest", "newest"),
        ("sorting: [sources_order, newest]", "a-wide", "newest"),
    ] {
        host.write("boot.yaml", format!("sources: [{{url: one}}, {{url: two}}]\n{sorting}"));
        let foreseen = host.json(&format!("boot explain {LAB} --config boot.yaml"));
        host.ok(SYNC);
        assert_eq!(lab_item(&host, "boot-kernel"), winner, "{sorting}");
        assert_eq!(host.json(&format!("boot explain {LAB}")), foreseen);
        assert_eq!(
            columns(&foreseen, &["state", "product", "decided_by"])[0],
            format!("won {winner} {rule}")
        );
    }
    assert_eq!(
        columns(&host.json(&format!("boot explain {LAB}")), &["product", "decided_by"])[1..],
        ["b-narrow newest", "e-newest sources_order", "c-only sources_order", "d-widest sources_order"]
    );
    assert_contains(&host.fails(3, "boot explain amd64/generic/other"), "boot list");
    assert_contains(&host.fails(2, "boot explain amd64"), "amd64/generic/noble");
}

#[test]
fn a_subarch_goes_to_the_kernel_that_maas_would_give_it() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    let entry = |(name, subarch, kflavor, subarches): (&str, &str, &str, &str)| {
        let fields = json!({"arch": "amd64", "release": "lab", "version": "9.04", "subarch": subarch,
            "kflavor": kflavor, "subarches": subarches, "variant": name});
        (name.to_owned(), product(fields, "1", json!({"boot-kernel": mirror.item(name, name)})))
    };
    let winners = |selection: &str| {
        host.write("boot.yaml", format!("- {{url: m, selections: [{{{selection}}}]}}"));
        columns(&host.json(&format!("{SYNC} --dry-run")), &["id", "product"]).join(" ").replace("amd64/", "")
    };
    for shipped in ["ga-9.04", "hwe-l"] {
        let products = [
            ("shipped", shipped, "generic", "generic,x,y,z"),
            ("plain", "generic", "generic", "generic"),
            ("later", "hwe-9", "generic", "generic,x,y"),
            ("edge", "edge", "", "generic,hwe-9"),
            ("fast", shipped, "lowlatency", "generic"),
        ];
        mirror.offer(products.map(entry).into_iter().collect());
        assert_eq!(winners("subarches: [generic, hwe-9]"), "generic/lab shipped hwe-9/lab later");
        assert_eq!(winners("subarches: generic, kflavor: lowlatency"), "generic/lab fast");
        assert_eq!(winners("subarches: generic, variants: [edge, plain, fast]"), "generic/lab plain");
    }
}

#[test]
fn only_winners_are_fetched_and_a_new_loser_makes_no_snapshot() {
    let host = Host::local();
    overlapping_mirrors(&host);
    host.sh("rm one/a-wide two/?-*");
    host.write("boot.yaml", "sources:\n- {url: one, mask: '*/generic/*'}");
    let id = host.ok(SYNC);
    host.write(
        "boot.yaml",
        "sources:\n- {url: one, mask: '*/generic/*'}\n- {url: two, mask: ['amd64/{generic,x}/l?b']}\n",
    );
    let plan = host.json(&format!("{SYNC} --dry-run"));
    assert_eq!(
        columns(&plan, &["id", "state", "product"]),
        [format!("{LAB} keep b-narrow"), "amd64/x/lab add d-widest".into()]
    );
    host.write("boot.yaml", "sources:\n- {url: one, mask: '*/generic/*'}\n- {url: two, mask: '*/generic/*'}");
    assert_eq!(host.ok(SYNC), id);
    assert_eq!(snapshots(&host), [id]);
    assert_eq!(
        columns(&host.json(&format!("boot explain {LAB}")), &["state"]),
        ["won", "lost", "lost", "lost", "lost"]
    );
}

#[test]
fn the_fixture_becomes_links_objects_and_a_script() {
    let host = Host::local();
    let id = host.cmd("boot sync --config").arg(in_checkout("fixtures/boot/boot.yaml")).ok();
    assert_eq!(
        columns(&host.json("boot list"), &["id", "version"]),
        [
            "amd64/generic/alder 9",
            "amd64/hwe/alder 9",
            "amd64/lowlatency/alder 9",
            "arm64/generic/birch9 1",
            "armhf/midway/birch-8 1"
        ]
    );
    let _mount = host.mount("mnt", "--subdir boot");
    assert_eq!(
        host.list("mnt"),
        ["boot.ipxe", "bootloaders", "control", "grub", "ipxe", "objects", "pxelinux.cfg", "snapshots"]
    );
    assert_eq!(
        host.list("mnt/control/amd64/hwe/alder"),
        ["boot-kernel", "boot.ipxe", "cmdline", "di-kernel", "grub.cfg", "pxelinux.cfg"]
    );
    assert_eq!(host.list("mnt/control/arm64/generic/birch9"), ["disk"]);
    let kernel = format!("../../../../objects/{}", blake3::hash(b"alder kernel 9\n"));
    assert_eq!(host.sh("readlink mnt/control/amd64/hwe/alder/di-kernel"), kernel);
    assert_eq!(
        host.read("mnt/control/amd64/hwe/alder/boot.ipxe"),
        format!("#!ipxe\nkernel --name kernel {kernel} quiet\nboot\n")
    );
    assert_eq!(host.list("mnt/objects").len(), 10);
    host.sh(&format!("for dir in control objects; do diff -r mnt/$dir mnt/snapshots/{id}/$dir; done"));
}

#[test]
fn fields_may_be_spelt_as_other_tools_write_them() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    let mut disk = mirror.item("disk", "1234");
    disk["size"] = json!(4.0);
    disk["sha256"] = disk["sha256"].as_str().unwrap().to_uppercase().into();
    let fields = json!({"arch": "amd64", "os": "Ubuntu", "release": "lab", "subarches": ["generic"]});
    mirror.offer(json!({"lab": product(fields, "1", json!({"disk": disk}))}));
    host.ok(SYNC);
    assert_eq!(columns(&host.json("boot list"), &["id"]), [LAB]);
}

#[test]
fn selections_choose_among_versions_by_label() {
    let host = Host::local();
    let mirror = in_checkout("fixtures/boot/mirror/streams/v1/index.json");
    let selection = "{release: alder, arches: [i386, amd64], subarches: ['h*'], labels: [daily]}";
    host.write(
        "boot.yaml",
        format!("boot:\n  sources:\n  - path: {}\n    selections: [{selection}]", mirror.display()),
    );
    assert_eq!(columns(&host.json(&format!("{SYNC} --dry-run")), &["id", "version"]), ["amd64/hwe/alder 10"]);
}

#[test]
fn a_triplet_that_is_no_longer_offered_goes_unless_items_are_kept() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    mirror.release(1);
    host.ok(SYNC);
    let next =
        product(json!({"arch": "amd64", "release": "next"}), "1", json!({"disk": mirror.item("disk", "d")}));
    mirror.offer(json!({"next": next}));
    host.write("keep.yaml", "sources: [{url: m}]\nkeep_items: true");
    host.ok("boot sync --config keep.yaml");
    let _mount = host.mount("mnt", "");
    assert_eq!(lab_item(&host, "boot-kernel"), "kernel 1");
    assert_eq!(columns(&host.json(&format!("{SYNC} --dry-run")), &["state"]), ["remove", "keep"]);
    host.ok(SYNC);
    assert_eq!(host.list("mnt/boot/control/amd64/generic"), ["next"]);
}

#[test]
fn the_maas_streams_and_config_are_planned() {
    let Some(data) = std::env::var_os("FACETFS_PUBLIC_DATA") else {
        return eprintln!("skipped: FACETFS_PUBLIC_DATA is not set");
    };
    let (host, maas) = (Host::local(), std::fs::canonicalize(data).unwrap().join("maas"));
    host.write("boot.yaml", format!("sources:\n  - url: file://{}/", maas.display()));
    let plan = columns(&host.json(&format!("{SYNC} --dry-run")), &["id", "version"]);
    for row in [
        "amd64/generic/noble 20250709",
        "amd64/generic/centos70 20240622_01",
        "amd64/generic/centos-8 20211104_01",
        "bootloaders/open-firmware/ppc64 20210509.0",
        "bootloaders/pxe/i386 20230615.0",
    ] {
        assert!(plan.iter().any(|planned| planned == row), "{row} is not in {plan:?}");
    }
    assert!(snapshots(&host).is_empty());

    // The config names a live host, so it is pointed at the local streams, which are not signed.
    let original = std::fs::read_to_string(maas.join("bootresources.yaml")).unwrap();
    let localize = |line: &str| match line.split_once("url:") {
        Some((indent, _)) => format!("{indent}url: {}\n", maas.display()),
        None if line.contains("keyring:") => String::new(),
        None => format!("{}\n", line.replace("trusty", "noble").replace("[\"release\"]", "[stable]")),
    };
    let config: String = original.lines().map(localize).collect();
    assert!(!config.contains("://"));
    host.write("boot.yaml", config);
    assert_eq!(
        columns(&host.json(&format!("{SYNC} --dry-run --store {}", host.store)), &["id"]),
        ["amd64/generic/noble", "bootloaders/pxe/amd64", "bootloaders/pxe/i386", "bootloaders/uefi/amd64"]
    );
}
