//! What an image's bytes are.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::Advice;

use super::{EVERY_RULE, IMAGES, new_host, upload, upload_members};
use crate::core::make_rich_tree;
use crate::support::{Host, assert_contains, in_checkout};

const EXPORT: &str = "bundle export --repo r --bundle latest --format erofs -o image";

fn digest_of(host: &Host, path: &str) -> String {
    blake3::hash(&fs::read(host.path(path)).unwrap()).to_string()
}

/// Never change these digests: users rely on every release making the same image of a bundle.
#[test]
fn the_bytes_are_those_of_every_release() {
    let host = new_host();
    upload_members(&host, EVERY_RULE);
    host.ok(EXPORT);
    assert_eq!(digest_of(&host, "image"), "4f6a35bba5be4e1fceb50b368c08450fe11f748b79c9d7cd014c2f9c0f38ed94");
    host.script("rm -r store state; cp -r $FROZEN store")
        .env("FROZEN", in_checkout("fixtures/v1/store"))
        .ok();
    let _mount = host.mount("mnt", "--read-only");
    assert_eq!(
        digest_of(&host, &format!("{IMAGES}/rich.erofs")),
        "f6c9ba2335822fa8fb8092a7860cdfc0468fb0bcac6a41266da5365cdf3723b2"
    );
}

#[test]
fn any_range_reads_as_in_the_export_and_nothing_is_stored() {
    let host = new_host();
    upload_members(&host, EVERY_RULE);
    let stored = host.store_bytes();
    host.another("exporter").ok(EXPORT);
    let whole = fs::read(host.path("image")).unwrap();
    let _mount = host.mount("mnt", "--read-only");
    let image = File::open(host.path(format!("{IMAGES}/latest.erofs"))).unwrap();
    assert_eq!(image.metadata().unwrap().len(), whole.len() as u64);
    // Without readahead, each block is a request of its own.
    rustix::fs::fadvise(&image, 0, None, Advice::Random).unwrap();
    let mut blocks: Vec<_> = whole.chunks(4096).enumerate().collect();
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    for (number, expected) in blocks {
        let mut block = [0; 4096];
        image.read_exact_at(&mut block, number as u64 * 4096).unwrap();
        assert!(block == expected, "block {number} differs");
    }
    rustix::fs::fadvise(&image, 0, None, Advice::DontNeed).unwrap();
    host.sh(&format!("cmp image {IMAGES}/latest.erofs"));
    assert_eq!(host.store_bytes(), stored);
}

#[test]
fn an_export_is_sparse_in_a_file_and_the_same_in_a_pipe() {
    let host = new_host();
    make_rich_tree(&host, "src");
    upload(&host, "--path src");
    host.ok(EXPORT);
    let image = host.path("image").metadata().unwrap();
    assert!(image.len() > 40 << 20 && image.blocks() * 512 < 8 << 20, "{image:?}");
    host.sh("facetfs bundle export --repo r --bundle latest --format erofs | cmp - image");
}

#[test]
fn what_erofs_cannot_hold_is_named_and_spoils_no_other_image() {
    let host = new_host();
    let sound = upload_members(&host, "add('file')");
    let mount = host.mount("mnt", "");
    for (xattrs, why) in [
        ("{'system.nfs4_acl': 'x'}", "its xattr system.nfs4_acl is no POSIX ACL"),
        ("{'user.big': 'x' * 65536}", "its xattr user.big passes the limit of 65,535 bytes"),
        ("{f'user.{n}': 'x' * 60000 for n in range(5)}", "its xattrs together pass the limit of 256 KiB"),
    ] {
        for more in ["", "add('link', LNKTYPE, linkname='dir/odd')"] {
            let id = upload_members(&host, &format!("add('dir/odd', xattrs={xattrs})\n{more}"));
            let message = format!("an EROFS image cannot hold dir/odd: {why}");
            assert_contains(&host.fails(2, EXPORT), &message);
            assert!(!host.path("image").exists());
            assert!(host.list(IMAGES).contains(&format!("{id}.erofs")));
            assert_contains(&host.script(&format!("cat {IMAGES}/{id}.erofs")).fails(1), "Input/output error");
            assert_contains(&mount.log(), &format!("{id}.erofs: {message}"));
        }
    }
    assert_eq!(host.sh(&format!("wc -c < {IMAGES}/{sound}.erofs")), "8192");
}
