//! Machines that get the menu, and go on to their own disk.

use super::NETBOOT;
use super::network::{Dhcp, Firmware, Network};
use crate::support::{Host, assert_contains};

/// A boot sector that writes this to the first serial port, and halts.
const FROM_BIOS_DISK: &str = "[disk]";

fn boot_sector() -> Vec<u8> {
    // mov dx, 0x3f8; then for each byte mov al, BYTE; out dx, al; then hlt.
    let writes = FROM_BIOS_DISK.bytes().flat_map(|byte| [0xb0, byte, 0xee]);
    let mut sector: Vec<u8> = [0xba, 0xf8, 0x03].into_iter().chain(writes).chain([0xf4]).collect();
    sector.resize(510, 0);
    sector.extend([0x55, 0xaa]);
    sector
}

#[test]
#[ignore = "needs root and QEMU: make test-pxe"]
fn each_loader_shows_the_menu_and_then_boots_the_local_disk() {
    let host = Host::local();
    host.sh(&format!("facetfs boot put . {NETBOOT}; facetfs boot assign default menu"));
    host.ok(&format!(
        "boot publish amd64/generic/listed --item kernel={NETBOOT}/debian-installer/amd64/linux"
    ));
    host.write("disk.img", boot_sector());
    // The disk's shim must find what lies beside it, which here is a program that names itself.
    host.sh(&format!(
        "truncate -s 1M disk.img
        install -D {NETBOOT}/debian-installer/amd64/bootnetx64.efi esp/EFI/debian/shimx64.efi
        cp /usr/lib/ipxe/ipxe.efi esp/EFI/debian/grubx64.efi"
    ));
    let network = Network::start(&host, Dhcp::Full);
    for (firmware, disk, marker, config) in [
        (Firmware::Bios, "disk.img", FROM_BIOS_DISK, "pxelinux.cfg/default to"),
        (Firmware::Ipxe, "disk.img", FROM_BIOS_DISK, "ipxe/default.ipxe to"),
        (Firmware::Uefi, "fat:esp", "iPXE initialising", "grub/grub.cfg-default to"),
    ] {
        let disk = format!(
            "-drive if=none,id=disk,format=raw,readonly=on,file={disk} -device virtio-blk-pci,drive=disk,bootindex=2"
        );
        assert_contains(
            &network.boot_with(firmware, "52:54:00:aa:00:03", &disk, marker),
            "amd64/generic/listed",
        );
        assert_contains(&network.log(), config);
    }
}
