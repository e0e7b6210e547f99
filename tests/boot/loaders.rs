//! The configs that a triplet gets, and the menus.

use super::{LAB, lab_item, object, publish_named};
use crate::support::{Host, assert_contains};

#[test]
fn each_loader_gets_every_image_by_digest() {
    let (host, names) = (Host::local(), ["vmlinuz", "initramfs.img", "rootfs.img", "board.dtb"]);
    let [kernel, initrd, rootfs, tree] = names.map(object);
    host.write("cmdline", b"# r\xe9seau\r\na=\"b c\"\r\nd=$e;f\r\n");
    publish_named(&host, LAB, &names.join(" ")).arg("cmdline=cmdline").ok();
    let (_mount, top) = (host.mount("mnt", ""), "../../../../");
    assert_eq!(
        lab_item(&host, "boot.ipxe"),
        format!(
            "#!ipxe\nkernel --name kernel {top}{kernel} initrd=initrd initrd=initrd2 a=\"b c\" d=$e;f\n\
             initrd --name initrd {top}{initrd}\ninitrd --name initrd2 {top}{rootfs}\nfdt {top}{tree}\nboot\n"
        )
    );
    assert_contains(
        &lab_item(&host, "grub.cfg"),
        &format!("  linux /{kernel} 'a=b c' 'd=$e;f'\n  devicetree /{tree}\n  initrd /{initrd} /{rootfs}\n"),
    );
    assert_contains(
        &lab_item(&host, "pxelinux.cfg"),
        &format!("  LINUX {kernel}\n  FDT {tree}\n  APPEND initrd={initrd},{rootfs} a=\"b c\" d=$e;f\n"),
    );
}

#[test]
fn what_no_config_can_say_is_refused() {
    let host = Host::local();
    assert_contains(&publish_named(&host, LAB, "vmlinuz-1 vmlinuz-2").fails(2), "vmlinuz-1, vmlinuz-2");
    for (cmdline, cause) in [("x".repeat(2000), "cut it off"), ("{item:absent}".into(), "absent")] {
        host.write("cmdline", cmdline);
        assert_contains(&publish_named(&host, LAB, "kernel").arg("cmdline=cmdline").fails(2), cause);
    }
    assert_eq!(host.ok("boot list --snapshots --json"), "[]");
    assert_contains(&publish_named(&host, LAB, "payload initrd").run().stderr, "gets no config");
}

#[test]
fn a_menu_lists_what_its_loader_can_boot_and_a_name_stays_text() {
    let host = Host::local();
    host.write("kernel", "odd");
    host.cmd("boot publish --item kernel=kernel --").arg("a/b/it's ${x} ;").ok();
    publish_named(&host, "a/b/own", "boot.ipxe").ok();
    publish_named(&host, "a/b/unbootable", "disk").ok();
    let _mount = host.mount("mnt", "--subdir boot");
    for path in ["ipxe/menu.ipxe", "grub/menu.cfg", "pxelinux.cfg/menu", "pxelinux.cfg/default"] {
        let menu = host.read(format!("mnt/{path}"));
        assert_contains(&menu, "a/b/it%27s%20%24%7Bx%7D%20%3B");
        assert_contains(&menu, &object("odd"));
        assert_eq!(menu.contains("chain ../control/a/b/own/boot.ipxe"), path.starts_with("ipxe"));
        assert!(!menu.contains("unbootable"));
    }
    assert_contains(&host.read("mnt/boot.ipxe"), "ipxe/menu.ipxe");
    assert_contains(&host.read("mnt/grub/grub.cfg"), "source /grub/menu.cfg");
}
