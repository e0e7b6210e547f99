//! `boot publish --from-bundle`, as far as it shows without a machine.

use std::collections::BTreeMap;
use std::fs;

use crate::core::host_with_repo;
use crate::support::{Backend, Host, assert_contains, random_bytes};

const PUBLISH: &str = "boot publish amd64/generic/os --from-bundle r/latest";
const TRIPLET: &str = "mnt/boot/control/amd64/generic/os";
const MODULES: &str = "usr/lib/modules/6.1.0-10-amd64";
const STOCK_INITRD: &str = "initrd 6.1.0-10-amd64";

/// A root in `src` with two kernels, of which the later has modules.
fn host_with_root() -> Host {
    let host = host_with_repo(Backend::Local);
    for version in ["6.1.0-9-amd64", "6.1.0-10-amd64"] {
        host.write(format!("src/boot/vmlinuz-{version}"), format!("kernel {version}"));
        host.write(format!("src/boot/initrd.img-{version}"), format!("initrd {version}"));
    }
    let dependencies =
        "fs/erofs.ko.xz: lib/libcrc32c.ko.xz\nlib/libcrc32c.ko.xz:\nfs/overlay.ko.xz:\nfs/xfs.ko.xz:\n";
    for file in dependencies.lines().map(|line| line.split(':').next().unwrap()).chain(["modules.dep.bin"]) {
        host.write(format!("src/{MODULES}/{file}"), file);
    }
    host.write(format!("src/{MODULES}/modules.dep"), dependencies);
    host.write(format!("src/{MODULES}/modules.builtin"), "drivers/block/loop.ko\n");
    host.write("src/usr/share/initramfs-tools/init", "#!/bin/sh\n");
    host.write("src/usr/large", random_bytes(0, 3 << 20));
    (1..300).for_each(|n| drop(host.write(format!("src/usr/small/{n}"), random_bytes(n, 40 * n as usize))));
    host.sh("ln -s usr/lib src/lib; ln src/usr/small/1 src/linked; : > src/empty; truncate -s 1M src/hole");
    host
}

fn upload(host: &Host) -> String {
    host.another("builder").ok("bundle upload --repo r -m test --path src")
}

/// The regular files of a cpio archive, as the kernel reads it.
fn unpack(mut archive: &[u8]) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    loop {
        assert_eq!(&archive[..6], b"070701");
        let field = |at: usize| {
            usize::from_str_radix(str::from_utf8(&archive[6 + 8 * at..][..8]).unwrap(), 16).unwrap()
        };
        let (mode, size, name_end) = (field(1), field(6), 110 + field(11));
        let name = String::from_utf8(archive[110..name_end - 1].to_vec()).unwrap();
        if name == "TRAILER!!!" {
            return files;
        }
        archive = &archive[name_end.next_multiple_of(4)..];
        files.extend((mode >> 12 == 8).then(|| (name, archive[..size].to_vec())));
        archive = &archive[size.next_multiple_of(4)..];
    }
}

/// What follows the stock initrd, read by a host that has nothing cached.
fn served_archive(host: &Host, reader: &str) -> BTreeMap<String, Vec<u8>> {
    let mount = host.another(reader).mount("mnt", "--read-only");
    assert_eq!(host.read(format!("{TRIPLET}/boot-kernel")), "kernel 6.1.0-10-amd64");
    let initrd = fs::read(host.path(format!("{TRIPLET}/boot-initrd"))).unwrap();
    assert_contains(&host.read(format!("{TRIPLET}/grub.cfg")), &format!("objects/{}", blake3::hash(&initrd)));
    assert!(initrd.starts_with(STOCK_INITRD.as_bytes()));
    mount.unmount();
    unpack(&initrd[STOCK_INITRD.len().next_multiple_of(4)..])
}

#[test]
fn the_initrd_holds_the_image_by_reference_and_outlasts_its_bundle() {
    let host = host_with_root();
    let id = upload(&host);
    host.ok("bundle export --repo r --bundle latest --format erofs -o image");
    let before = host.store_bytes();
    host.ok(PUBLISH);
    assert!(before > 4 << 20 && host.store_bytes() - before < 100 << 10, "{before}, {}", host.store_bytes());
    let files = served_archive(&host, "first");
    assert!(files["facetfs/root.erofs"] == fs::read(host.path("image")).unwrap());
    let modules: Vec<_> =
        files.keys().filter_map(|path| path.strip_prefix("facetfs/lib/modules/6.1.0-10-amd64/")).collect();
    assert_eq!(modules, ["fs/erofs.ko.xz", "fs/overlay.ko.xz", "lib/libcrc32c.ko.xz", "modules.dep.bin"]);

    host.sh("rm -r src/usr/small src/usr/large");
    upload(&host);
    host.ok(PUBLISH);
    assert!(served_archive(&host, "second") != files);
    host.ok(&format!("bundle delete --repo r --bundle {id}"));
    host.sh(
        "facetfs gc --grace 0s; facetfs gc --grace 0s; facetfs verify --read-data; facetfs boot rollback",
    );
    assert!(served_archive(&host, "third") == files);
}

#[test]
fn the_same_bundle_makes_no_second_snapshot() {
    let host = host_with_root();
    upload(&host);
    let snapshot = host.ok(PUBLISH);
    assert_eq!(host.another("other").ok(PUBLISH), snapshot);
}

#[test]
fn a_root_that_cannot_boot_is_refused_with_the_reason() {
    let host = host_with_root();
    host.sh("mv src whole");
    for (damage, reason) in [
        ("rm -r boot", "it has no kernel at /boot/vmlinuz-VERSION"),
        ("rm boot/initrd.img-6.1.0-10-amd64", "/boot/initrd.img-6.1.0-10-amd64 is missing"),
        ("sed -i /erofs/d lib/modules/*/modules.dep", "kernel 6.1.0-10-amd64 has no erofs module"),
        ("rm lib/modules/*/lib/libcrc32c.ko.xz", "lib/libcrc32c.ko.xz is missing"),
        ("rm -r usr/share; install -D /dev/null usr/bin/dracut", "its initrd is dracut's"),
        ("truncate -s 1G hole; for n in 1 2 3; do cp hole hole$n; done", "the limit of 4 GiB"),
    ] {
        host.sh(&format!("rm -rf src; cp -a whole src; cd src; {damage}"));
        let id = upload(&host);
        let message = host.fails(2, PUBLISH);
        assert_contains(&message, reason);
        assert_contains(&message, &id);
    }
    assert_contains(&host.fails(2, "boot publish amd64/generic/os --from-bundle r"), "REPO/BUNDLE");
    host.fails(3, "boot publish amd64/generic/os --from-bundle r/absent");
    assert_eq!(host.json("boot list"), serde_json::json!([]));
}
