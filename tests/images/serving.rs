//! `images/` in a mount, and what it costs.

use std::fs::{self, File};
use std::io::Read;

use super::{EVERY_RULE, IMAGES, new_host, upload, upload_members};
use crate::support::{Host, Mount, assert_contains, random_bytes, wait_until};

/// Removes the packs of chunks, and leaves those of pages. A trailer begins with its class.
fn remove_content(host: &Host) {
    let mut removed = 0;
    for path in host.sh("find store/packs -type f").lines().map(|path| host.path(path)) {
        let pack = fs::read(&path).unwrap();
        let trailer_end = pack.len() - 44;
        let trailer_len = u32::from_le_bytes(*pack[trailer_end..].first_chunk().unwrap()) as usize;
        if pack[trailer_end - trailer_len] == b'd' {
            fs::remove_file(path).unwrap();
            removed += 1;
        }
    }
    assert!(removed > 0);
}

fn sizes(host: &Host) -> String {
    host.sh(&format!("stat -L -c '%n %s' {IMAGES}/*"))
}

fn remount(host: &Host, mount: Mount) -> Mount {
    mount.unmount();
    host.sh("rm -r state/*/cache");
    host.mount("mnt", "--read-only")
}

#[test]
fn labels_and_latest_lead_to_images_and_follow_their_bundles() {
    let host = new_host();
    let _mount = host.mount("mnt", "");
    assert_eq!(host.list(IMAGES), [""; 0]);
    host.write("src/file", "one");
    let first = host.ok("bundle upload --repo r -m test --path src --label stable");
    let second = host.ok("bundle upload --repo r -m test --path src");
    let targets = || host.sh(&format!("cd {IMAGES}; readlink stable.erofs latest.erofs"));
    assert_eq!(targets(), format!("{first}.erofs\n{second}.erofs"));
    assert_eq!(host.list(IMAGES).len(), 4);
    host.ok("label set --repo r --label stable --bundle latest");
    host.ok(&format!("bundle delete --repo r --bundle {first}"));
    assert_eq!(targets(), format!("{second}.erofs\n{second}.erofs"));
    assert_eq!(host.list(IMAGES), [format!("{second}.erofs"), "latest.erofs".into(), "stable.erofs".into()]);
    assert!(!host.path(format!("{IMAGES}/{second}")).exists());
    assert_contains(&host.script(&format!("echo x >> {IMAGES}/latest.erofs")).fails(1), "latest.erofs");
}

#[test]
fn an_image_is_for_everyone_only_if_all_in_it_is() {
    let host = new_host();
    let _mount = host.mount("mnt", "");
    for (members, mode) in [
        ("add('a/file', mode=0o644); add('a/fifo', FIFOTYPE, mode=0o600)", "444"),
        ("add('a/file', mode=0o640)", "400"),
        ("add('a/file', mode=0o600); add('link', LNKTYPE, linkname='a/file')", "400"),
        ("add('a', DIRTYPE, mode=0o711)", "400"),
        ("add('a/file', xattrs={'trusted.key': 'x'})", "400"),
    ] {
        let id = upload_members(&host, members);
        assert_eq!(host.sh(&format!("stat -c %a {IMAGES}/{id}.erofs")), mode, "{members}");
    }
}

#[test]
fn an_image_opens_without_content_and_never_shows_content_that_is_gone() {
    let host = new_host();
    upload_members(&host, EVERY_RULE);
    host.another("exporter").ok("bundle export --repo r --bundle latest --format erofs -o image");
    remove_content(&host);
    let _mount = host.mount("mnt", "--read-only");
    host.sh(&format!("cmp -n 200000 image {IMAGES}/latest.erofs"));
    assert_contains(&host.script(&format!("cmp image {IMAGES}/latest.erofs")).fails(2), "Input/output error");
}

#[test]
fn names_need_no_tree_and_a_host_measures_each_directory_once() {
    let host = new_host();
    host.sh("mkdir -p src/big; cd src/big; touch {1..300}; cd ..; touch one; ln one two");
    upload(&host, "--path src");
    let mount = host.mount("mnt", "--read-only");
    host.sh("mv store/packs away");
    assert_eq!(host.list(IMAGES).len(), 2);
    assert!(!mount.log().contains("EIO"), "{}", mount.log());
    host.sh("mv away store/packs");
    let measured = sizes(&host);
    let mount = remount(&host, mount);
    host.sh("cp -a store/packs first-packs; mv store/packs away");
    assert_eq!(sizes(&host), measured);
    host.sh("mv away store/packs");
    // The second bundle's own pages are all that its size takes.
    host.write("src/new", "new");
    let second = upload(&host, "--path src");
    host.sh("cd first-packs; find . -type f | (cd ../store/packs; xargs rm)");
    let size = format!("stat -c %s {IMAGES}/{second}.erofs");
    let expected = host.sh(&size);
    host.sh("cp -a first-packs/. store/packs/");
    host.another("exporter").ok("bundle export --repo r --bundle latest --format erofs -o image");
    assert_eq!(host.sh("stat -c %s image"), expected);
    // An altered note is a missing one.
    host.sh(r"for notes in state/*/image-sizes; do tr '\001-\020' '\002-\021' < $notes > altered; cp altered $notes; done");
    let _mount = remount(&host, mount);
    host.sh(&format!("cmp image {IMAGES}/{second}.erofs"));
}

#[test]
fn an_open_image_outlasts_its_bundle_and_a_reload() {
    let host = new_host();
    host.write("src/big", random_bytes(1, 2 << 20));
    let id = upload(&host, "--path src");
    host.another("exporter").ok("bundle export --repo r --bundle latest --format erofs -o image");
    let _mount = host.mount("mnt", "");
    let mut image = File::open(host.path(format!("{IMAGES}/latest.erofs"))).unwrap();
    host.ok(&format!("bundle delete --repo r --bundle {id}"));
    wait_until("the name is gone", || host.list(IMAGES).is_empty());
    host.ok("reload mnt");
    let mut bytes = Vec::new();
    image.read_to_end(&mut bytes).unwrap();
    assert!(bytes == fs::read(host.path("image")).unwrap());
}

#[test]
fn a_pinned_image_needs_no_store() {
    let host = new_host();
    upload_members(&host, EVERY_RULE);
    host.another("exporter").ok("bundle export --repo r --bundle latest --format erofs -o image");
    let pin = "--read-only --pin repos/r/images/latest.erofs";
    let _mount = host.mount("mnt", pin).crash_and(|| {
        host.sh("mv store away; rm -r state/*/{index,image-sizes}");
        host.mount("mnt", pin)
    });
    host.sh(&format!("cmp image {IMAGES}/latest.erofs"));
}
