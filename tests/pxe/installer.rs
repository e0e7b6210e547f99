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
        files={NETBOOT}/debian-installer/amd64
        facetfs boot publish amd64/generic/installer --item linux=$files/linux initrd.gz=$files/initrd.gz cmdline=cmdline"
    ));
    for (number, mac) in MACS.iter().enumerate() {
        let assign = host.cmd(&format!("boot assign {mac} amd64/generic/installer --cmdline"));
        assign.arg(format!("machine={number} {AWKWARD}")).ok();
    }
    host
}

/// One machine boots under each kind of DHCP.
fn reaches_the_installer(firmware: Firmware, machine_file: &str) {
    let host = pxe_host();
    for (number, dhcp) in [Dhcp::Full, Dhcp::Proxy].into_iter().enumerate() {
        let network = Network::start(&host, dhcp);
        let console = network.boot(firmware, MACS[number], FIRST_QUESTION);
        assert_contains(&console, &format!("console=ttyS0 mitigations=off machine={number} {AWKWARD}"));
        assert_contains(&network.log(), &format!("{machine_file}{}", MACS[number].replace(':', "-")));
    }
}

#[test]
#[ignore = "needs root and QEMU: make test-pxe"]
fn bios_reaches_the_installer_by_pxelinux() {
    reaches_the_installer(Firmware::Bios, "pxelinux.cfg/01-");
}

#[test]
#[ignore = "needs root and QEMU: make test-pxe"]
fn uefi_reaches_the_installer_by_grub() {
    reaches_the_installer(Firmware::Uefi, "grub/grub.cfg-01-");
}

#[test]
#[ignore = "needs root and QEMU: make test-pxe"]
fn ipxe_reaches_the_installer() {
    reaches_the_installer(Firmware::Ipxe, "ipxe/");
}
