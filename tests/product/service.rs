//! The package, the fstab helper, the units and `doctor`.

use std::os::unix::net::UnixDatagram;

use super::in_checkout;
use crate::support::{Host, Mount, assert_contains, binary};

#[test]
#[ignore = "needs root, dpkg-dev and systemd: make test-all"]
fn the_package_installs_and_its_fstab_line_and_units_work() {
    let host = Host::local();
    host.sh("mkdir pxe; echo kernel > vmlinuz; facetfs boot publish amd64/generic/demo --item boot-kernel=vmlinuz");
    let package = host.program(in_checkout("scripts/build-deb")).arg(binary()).arg(".").ok();
    let line = format!(
        "{} {} facetfs ro,allow_other,subdir=boot,pin=boot,_netdev,nofail,noatime,x-systemd.automount 0 0",
        host.store,
        host.path("pxe").display()
    );
    // Installed into overlays that only this namespace sees.
    let script = format!(
        "mkdir layers; mount -t tmpfs tmpfs layers
        for dir in usr etc var/lib/dpkg var/log; do
            mkdir -p layers/$dir/{{upper,work}}; mount -t overlay -o lowerdir=/$dir,upperdir=layers/$dir/upper,workdir=layers/$dir/work overlay /$dir
        done
        dpkg --no-triggers --path-include='/usr/share/*' -i {package} >&2; export PATH=/usr/bin:/usr/sbin; echo '{line}' > /etc/fstab
        mount -a; mount -a; findmnt -no FSTYPE,SOURCE pxe; df --output=fstype pxe | tail -1; cat pxe/control/amd64/generic/demo/boot-kernel
        umount pxe; ls pxe; mount -t facetfs -o colour store pxe 2>&1 | head -1 || :
        systemd-analyze verify facetfs-mount@srv-facetfs.service /lib/systemd/system/facetfs-{{worker,gc,boot-sync}}.* 2>&1 | grep facetfs || :
        systemd-analyze verify facetfs-mount@srv-facetfs.service /lib/systemd/system/facetfs-{{worker,gc,boot-sync}}.*
        man -w mount.facetfs facetfs-diamond-add; ls /usr/share/bash-completion/completions/facetfs /etc/facetfs/config.yaml > /dev/null"
    );
    let output = host.contained_script(&script).ok();
    let man_pages = "/usr/share/man/man8/mount.facetfs.8.gz\n/usr/share/man/man1/facetfs-diamond-add.1.gz";
    assert_eq!(
        output,
        format!(
            "fuse.facetfs {}\nfuse.facetfs\nkernel\nerror: there is no mount option \"colour\"\n{man_pages}",
            host.store
        )
    );
}

#[test]
fn systemd_hears_that_a_mount_is_ready() {
    let host = Host::local();
    let manager = UnixDatagram::bind(host.path("notify")).unwrap();
    let _mount = Mount::start(
        &host,
        "mnt",
        host.cmd("mount --foreground mnt").env("NOTIFY_SOCKET", host.path("notify")),
    );
    let mut message = [0; 7];
    manager.set_nonblocking(true).and_then(|()| manager.recv(&mut message)).unwrap();
    assert_eq!(&message, b"READY=1");
}

#[test]
fn doctor_tells_what_is_wrong_and_how_to_fix_it() {
    let host = Host::local();
    let state_of = |fault: &str, store: &str, id: &str| {
        let outcome = host.cmd("doctor --json --store").arg(store).env("FACETFS_STORE_FAULT", fault).run();
        let checks: Vec<serde_json::Value> = serde_json::from_str(&outcome.stdout).unwrap();
        let check = checks.iter().find(|check| check["id"] == id).unwrap();
        (outcome.code.unwrap(), check["state"].as_str().unwrap().to_owned())
    };
    for id in ["fuse", "store_read", "store_write", "conditional_writes", "store_delete", "clock"] {
        assert_eq!(state_of("", "store", id), (0, "ok".into()), "{id}");
    }
    assert_eq!(state_of("read-only", "store", "store_write"), (0, "warning".into()));
    assert_eq!(state_of("no-delete", "store", "store_delete"), (0, "warning".into()));
    assert_eq!(state_of("", "typo", "store_read"), (1, "failed".into()));
    assert_contains(&host.cmd("doctor --store typo").run().stdout, "facetfs init");
}

#[test]
#[ignore = "needs faketime: make test-all"]
fn doctor_notices_a_skewed_clock() {
    let report = Host::local().sh("NO_FAKE_STAT=1 DONT_FAKE_MONOTONIC=1 faketime -f +1h facetfs doctor");
    assert_contains(&report, "s ahead of the store's");
}
