//! From a commit to a running machine.

use super::NETBOOT;
use super::network::{Dhcp, Firmware, Network};
use crate::core::host_with_repo;
use crate::support::{Backend, Host, assert_contains};

const MAC: &str = "52:54:00:aa:00:03";
const PUBLISH: &str = "boot publish amd64/generic/os --from-bundle r/latest";
/// Under emulation TFTP is slow, so the root goes without what no boot reads.
const LEFT_OUT: &str = "--dpkgopt=path-exclude=/usr/share/{doc,info,locale,man,zoneinfo}/* \
    --dpkgopt=path-exclude=/usr/lib/*/gconv/* \
    --dpkgopt=path-exclude=/lib/modules/*/kernel/{net,arch,drivers,fs}/* \
    --dpkgopt=path-include=/lib/modules/*/kernel/{drivers/block,fs/erofs,fs/overlayfs}/*";

/// What the root's systemd runs once it is up.
const REPORT: &str = r#"#!/bin/sh -e
echo changed >> /etc/debian_version
echo "report: $(cat /etc/release-name /proc/1/comm | xargs) on $(findmnt -no FSTYPE /)," \
    "$(grep -c changed /etc/debian_version) change, $(getcap /usr/bin/sleep), end of report"
"#;
const REPORT_UNIT: &str = "[Service]\nExecStart=/usr/bin/report\nStandardOutput=file:/dev/ttyS0\n";

fn make_debian_root(host: &Host, split: &str) {
    let source = host.sh(
        "apt-get indextargets --format '$(CODENAME) $(REPO_URI)' 'Label: Debian' 'Identifier: Packages' | grep -v '^[^ ]*-' | sed -n 1p",
    );
    let (_, mirror) = source.split_once(' ').expect("apt knows a Debian mirror");
    let proxy = host.sh("apt-config shell http_proxy Acquire::http::Proxy");
    host.write("report", REPORT);
    host.write("report.service", REPORT_UNIT);
    let packages = "linux-image-cloud-amd64,systemd-sysv,libcap2-bin,zstd";
    let script = format!(
        "{proxy}\nexport http_proxy; set -f; mkdir -p {split}
        mmdebstrap --variant=essential --include={packages} {LEFT_OUT} bookworm {split} 'deb {mirror} bookworm main'
        install report {split}/usr/bin/; cp report.service {split}/etc/systemd/system/
        chroot {split} systemctl add-wants basic.target report.service
        chroot {split} setcap cap_net_raw+p /usr/bin/sleep
        echo first > {split}/etc/release-name"
    );
    host.contained_script(&script).ok();
}

#[track_caller]
fn assert_boots(host: &Host, release: &str) {
    let console = Network::start(host, Dhcp::Full).boot(Firmware::Uefi, MAC, "end of report");
    assert_contains(
        &console,
        &format!("report: {release} systemd on overlay, 1 change, /usr/bin/sleep cap_net_raw=p,"),
    );
}

#[test]
#[ignore = "needs root, QEMU and the host's Debian mirror: make test-pxe"]
fn a_root_made_in_a_split_boots_changes_and_rolls_back() {
    let host = host_with_repo(Backend::Local);
    let (builder, split) = (host.another("builder"), "mnt/repos/r/diamonds/first/splits/root");
    let mount = builder.mount("mnt", "--dev --suid");
    make_debian_root(&host, split);
    let first = builder.ok(&format!("commit {split} -m First"));
    mount.unmount();
    host.sh(&format!("tar -C {NETBOOT} -c --exclude={{linux,initrd.gz}} -f netboot.tar .; facetfs boot put . netboot.tar --unpack"));
    let before = host.store_bytes();
    builder.ok(PUBLISH);
    println!("the first publish added {} bytes to {before}", host.store_bytes() - before);
    host.cmd(&format!("boot assign {MAC} amd64/generic/os --cmdline"))
        .arg("console=ttyS0 quiet mitigations=off")
        .ok();
    assert_boots(&host, "first");

    let (before, split) = (host.store_bytes(), "mnt/repos/r/diamonds/second/splits/root");
    builder.ok("diamond initialize --repo r --diamond second --base latest");
    let mount = builder.mount("mnt", "");
    // It grows by a block, which moves all that follows it in the image.
    builder.sh(&format!(
        "mkdir {split}; printf 'second%5000s' > {split}/etc/release-name; facetfs commit {split} -m Second"
    ));
    mount.unmount();
    builder.ok(PUBLISH);
    let added = host.store_bytes() - before;
    println!("the change added {added} bytes");
    assert!(added < 5 << 20);
    assert_boots(&host, "second");

    host.ok(&format!("bundle delete --repo r --bundle {first}"));
    host.sh("facetfs gc --grace 0s; facetfs gc --grace 0s; facetfs boot rollback");
    assert_boots(&host.another("cold"), "first");
}
