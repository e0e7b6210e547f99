//! Which machine boots what.

use std::fmt::Write;

use super::{LAB, columns, object, publish_named, snapshots};
use crate::support::{Host, assert_contains};

const MAC: &str = "52-54-00-ab-cd-01";

/// What each loader reads for a machine, through a mount of `boot` on `mnt`.
fn configs(host: &Host, mac: &str) -> [String; 3] {
    [format!("ipxe/{mac}.ipxe"), format!("grub/grub.cfg-01-{mac}"), format!("pxelinux.cfg/01-{mac}")]
        .map(|path| host.read(format!("mnt/{path}")))
}

fn host_with_lab() -> Host {
    let host = Host::local();
    host.write("cmdline", "quiet");
    publish_named(&host, LAB, "kernel initrd").arg("cmdline=cmdline").ok();
    host
}

#[test]
fn a_machine_follows_its_triplet_and_rolls_back_with_it() {
    let host = host_with_lab();
    let _mount = host.mount("mnt", "--subdir boot");
    let assign = |preseed: &str| {
        host.write("preseed", preseed);
        let command =
            host.cmd(&format!("boot assign 5254.00AB.CD01 {LAB} --item preseed.cfg=preseed --cmdline"));
        command.arg("url=/{item:preseed.cfg} dir=/{machine}/").ok()
    };
    assert_eq!(assign("first"), assign("first"));
    let first = configs(&host, MAC);
    for config in &first {
        assert_contains(config, &object("kernel"));
        assert_contains(
            &config.replace('\'', ""),
            &format!("quiet url=/{} dir=/machines/{MAC}/", object("first")),
        );
    }
    assign("second");
    assert_eq!(host.read(format!("mnt/machines/{MAC}/preseed.cfg")), "second");
    assert_eq!(host.read(format!("mnt/{}", object("first"))), "first", "for a machine that is booting");
    host.ok("boot rollback");
    assert_eq!(configs(&host, MAC), first);

    host.ok(&format!("boot assign {MAC} {LAB} --item overlay.cpio=preseed linux.ks=cmdline"));
    assert_contains(
        &configs(&host, MAC)[2],
        &format!("initrd={},{} quiet", object("initrd"), object("second")),
    );

    publish_named(&host, LAB, "vmlinuz").ok();
    configs(&host, MAC).iter().for_each(|config| assert_contains(config, &object("vmlinuz")));
    assert_contains(&host.fails(4, &format!("boot unpublish {LAB}")), "52:54:00:ab:cd:01");
    publish_named(&host, LAB, "disk").fails(4);

    host.ok(&format!("boot assign {MAC} local"));
    for (config, command) in configs(&host, MAC).iter().zip(["exit 1", "exit 1", "LOCALBOOT 0"]) {
        assert_contains(config, command);
    }
    assert!(!host.path("mnt/machines").exists());
    host.ok(&format!("boot unassign {MAC}"));
    assert_eq!(host.list("mnt/ipxe"), ["menu.ipxe"]);
    host.fails(3, &format!("boot unassign {MAC}"));
}

#[test]
fn a_file_replaces_all_assignments_or_none() {
    let host = host_with_lab();
    host.ok("boot assign 525400000009 menu");
    host.write("etc/user-data", "data");
    let sound = format!(
        "default: local\nmachines:\n  52:54:00:11:22:33: &lab\n    boot: {LAB}\n    items: {{user-data: user-data}}\n  \
         001122334455: {{<<: *lab, cmdline: two}}\n"
    );
    let listed = || columns(&host.json("boot list --machines"), &["id", "boot", "cmdline"]);
    for (from, to, code, cause) in [
        ("001122334455", "52-54-00-11-22-33", 2, "given twice"),
        ("001122334455", "00112233445", 2, "not a MAC address"),
        ("cmdline: two", "cmdlin: two", 2, "cmdlin"),
        ("cmdline: two", "cmdline: a && b", 2, "\"&&\""),
        ("cmdline: two", "cmdline: two, boot: local", 2, "takes no command line"),
        ("generic", "typo", 3, "no triplet amd64/typo/lab"),
        (": user-data", ": absent", 3, "absent"),
        (&sound[24..], "", 2, "no `machines`"),
    ] {
        host.write("etc/machines.yaml", sound.replace(from, to));
        assert_contains(&host.fails(code, "boot apply etc/machines.yaml"), cause);
    }
    assert_eq!(listed(), ["52:54:00:00:00:09 menu "]);
    host.write("etc/machines.yaml", format!("\u{feff}{}", sound.replace('\n', "\r\n")));
    assert_contains(&host.cmd("boot apply etc/machines.yaml").run().stderr, "52:54:00:00:00:09");
    assert_eq!(
        listed(),
        [
            "default local ".into(),
            format!("00:11:22:33:44:55 {LAB} two"),
            format!("52:54:00:11:22:33 {LAB} ")
        ]
    );
    host.ok("boot apply etc/machines.yaml");
    assert_eq!(snapshots(&host).len(), 3);
    let _mount = host.mount("mnt", "--subdir boot");
    assert_eq!(host.read("mnt/machines/00-11-22-33-44-55/user-data"), "data");
}

#[test]
fn assignments_made_at_once_are_all_kept() {
    let host = host_with_lab();
    let assign = |number| host.cmd(&format!("boot assign 52540000000{number} {LAB}")).spawn();
    for mut running in (0..6).map(assign).collect::<Vec<_>>() {
        running.ok();
    }
    assert_eq!(columns(&host.json("boot list --machines"), &["id"]).len(), 6);
}

#[test]
fn a_pin_serves_machines_and_put_files_without_the_store() {
    let host = host_with_lab();
    host.ok(&format!("boot assign {MAC} {LAB} --item config.ign=items/kernel"));
    host.write("own", "own");
    host.ok(&format!("boot assign default {LAB} --item config.ign=own"));
    host.ok("boot put deep/down/file cmdline");
    let (server, options) = (host.another("server"), "--read-only --subdir boot --pin boot");
    server.mount("mnt", options).unmount();
    host.sh("mv store away; rm -rf state-server/*/index state-server/*/cache/frames");
    let _mount = server.mount("mnt", options);
    configs(&host, MAC).iter().for_each(|config| assert_contains(config, "quiet"));
    assert_eq!(
        [host.read("mnt/deep/down/file"), host.read(format!("mnt/{}", object("own")))],
        ["quiet", "own"]
    );
    assert!(!host.path("mnt/pxelinux.cfg/01-00-00-00-00-00-00").try_exists().unwrap());
}

#[test]
#[ignore = "long: make test-all"]
fn one_more_among_ten_thousand_machines_adds_little() {
    let (host, mut file) = (host_with_lab(), "machines:\n".to_owned());
    for number in 0..10_000 {
        writeln!(file, "  5254{number:08x}: {{boot: {LAB}, cmdline: n={number}, items: {{data: cmdline}}}}")
            .unwrap();
    }
    host.write("machines.yaml", file);
    host.ok("boot apply machines.yaml");
    let before = host.store_bytes();
    host.ok(&format!("boot assign {MAC} {LAB} --cmdline last"));
    let (added, record) = (host.store_bytes() - before, host.read("store/boot/head.yaml").len());
    assert!(added < 256 << 10 && record < 16 << 10, "{added} bytes were added, and the record has {record}");
    let _mount = host.another("pxe").mount("mnt", "--subdir boot --read-only");
    configs(&host, "52-54-00-00-27-0f").iter().for_each(|config| assert_contains(config, "n=9999"));
}
