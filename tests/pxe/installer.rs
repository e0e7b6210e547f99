//! Debian's installer, by each loader.

use super::NETBOOT;
use super::network::{Dhcp, Firmware, Network};
use crate::support::{Host, assert_contains};

const MACS: [&str; 2] = ["52:54:00:aa:00:01", "52:54:00:aa:00:02"];
/// Each of these is syntax to some loader.
const AWKWARD: &str = "ds=nocloud;s=$x{y}|&<>#*";
const FIRST_QUESTION: &str = "Select a language";

/// As the manual's first screen sets it up, with a command line for each machine.
fn pxe_host() -> Host {
    let host = Host::local();
    host.write("cmdline", "console=ttyS0 mitigations=off\n");
    host.sh(&format!(
        "tar -C {NETBOOT} -cf netboot.tar .
        facetfs boot put . netboot.tar --unpack
        facetfs boot put . /usr/lib/ipxe/snponly.efi
        files={NETBOOT}/debian-installer/amd64
        facetfs boot publish amd64/generic/installer --item linux=$files/linux initrd.gz=$files/initrd.gz cmdline=cmdline"
    ));
    for (number, mac) in MACS.iter().enumerate() {
        let assign = host.cmd(&format!("boot assign {mac} amd64/generic/installer --cmdline"));
        assign.arg(format!("machine={number} {AWKWARD}")).ok();
    }
    host
}

/// Machine `number` gets its own command line, from the file that begins with `machine_file`.
fn reaches_the_installer(dhcp: Dhcp, firmware: Firmware, number: usize, machine_file: &str) {
    let network = Network::start(&pxe_host(), dhcp);
    let console = network.boot(firmware, MACS[number], FIRST_QUESTION);
    assert_contains(&console, &format!("console=ttyS0 mitigations=off machine={number} {AWKWARD}"));
    assert_contains(&network.log(), &format!("{machine_file}{}", MACS[number].replace(':', "-")));
}

#[test]
#[ignore = "needs root and QEMU: make test-pxe"]
fn bios_reaches_the_installer_by_pxelinux() {
    reaches_the_installer(Dhcp::Full, Firmware::Bios, 0, "pxelinux.cfg/01-");
    reaches_the_installer(Dhcp::Proxy, Firmware::Bios, 1, "pxelinux.cfg/01-");
}

#[test]
#[ignore = "needs root and QEMU: make test-pxe"]
fn uefi_reaches_the_installer_by_grub() {
    reaches_the_installer(Dhcp::Full, Firmware::Uefi, 0, "grub/grub.cfg-01-");
    reaches_the_installer(Dhcp::Full, Firmware::Uefi, 1, "grub/grub.cfg-01-");
}

#[test]
#[ignore = "needs root and QEMU: make test-pxe"]
fn ipxe_reaches_the_installer() {
    reaches_the_installer(Dhcp::Full, Firmware::Ipxe, 0, "ipxe/");
    reaches_the_installer(Dhcp::Proxy, Firmware::Ipxe, 1, "ipxe/");
}

#[test]
#[ignore = "needs root and QEMU: make test-pxe"]
fn beside_another_server_uefi_reaches_the_installer_by_ipxe() {
    reaches_the_installer(Dhcp::Proxy, Firmware::Uefi, 0, "ipxe/");
}
