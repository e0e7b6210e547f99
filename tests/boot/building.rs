//! Publishing the live images of a build.

use serde_json::json;
use sha2::{Digest, Sha256};

use super::{LAB, lab_item};
use crate::support::{Host, assert_contains, random_bytes};

const IMAGES: [&str; 3] = ["live-kernel", "live-initramfs", "live-rootfs"];

fn image_bytes(image: &str) -> Vec<u8> {
    random_bytes(image.len() as u64 + u64::from(image.as_bytes()[5]), 1 << 20)
}

/// A build that lists `listed`, and holds the first `supplied` of them.
fn create(host: &Host, id: &str, listed: &[&str], supplied: usize) {
    let mut meta = json!({"buildid": id, "name": "os", "ostree-commit": "c", "ostree-version": id,
        "ostree-timestamp": "2026-01-01T00:00:00Z", "coreos-assembler.basearch": "x86_64"});
    for (position, image) in listed.iter().enumerate() {
        let (path, bytes) = (format!("os-{id}-{image}.img"), image_bytes(image));
        meta["images"][image] = json!({"path": path, "sha256": hex::encode(Sha256::digest(&bytes))});
        if position < supplied {
            host.write(path, bytes);
        }
    }
    host.write("meta.json", meta.to_string());
    host.ok("build create --stream s --meta meta.json");
}

#[test]
fn live_images_are_taken_by_reference_and_outlast_their_build() {
    let host = Host::local();
    create(&host, "1", &IMAGES[..1], 1);
    create(&host, "2", &IMAGES, 2);
    create(&host, "3", &IMAGES, 3);
    for (arguments, code, cause) in [
        (format!("{LAB} --from-build s/1"), 3, "lists no image live-initramfs"),
        (format!("{LAB} --from-build s/2"), 3, "does not hold os-2-live-rootfs.img"),
        (format!("{LAB} --from-build s"), 2, "stable/latest"),
        ("arm64/generic/lab --from-build s/3".into(), 3, "for aarch64"),
    ] {
        assert_contains(&host.fails(code, &format!("boot publish {arguments}")), cause);
    }
    let before = host.store_bytes();
    host.ok(&format!("boot publish {LAB} --from-build s/latest"));
    assert!(host.store_bytes() - before < 64 << 10);
    host.sh("facetfs build prune --stream s --keep 0; facetfs gc --grace 0s; facetfs gc --grace 0s");
    let _mount = host.another("pxe").mount("mnt", "");
    for config in ["boot.ipxe", "grub.cfg", "pxelinux.cfg"].map(|name| lab_item(&host, name)) {
        assert_contains(&config, "ignition.platform.id=metal");
        for bytes in IMAGES.map(image_bytes) {
            let object = format!("objects/{}", blake3::hash(&bytes));
            assert_contains(&config, &object);
            assert!(std::fs::read(host.path("mnt/boot").join(object)).unwrap() == bytes);
        }
    }
}
