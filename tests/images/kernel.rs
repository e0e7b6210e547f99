//! The kernel and `fsck.erofs` judge images that lie in a mount.

use super::{EVERY_RULE, IMAGES, new_host, upload, upload_members};
use crate::core::make_rich_tree;
use crate::support::Host;

/// Checks a bundle's image, mounts it on `image`, and runs `script` with the bundle's own path in `$bundle`.
fn with_image(host: &Host, id: &str, script: &str) -> String {
    // fsck.erofs takes over 8 KiB of stack for each level of directories.
    let prelude = format!(
        "set -o pipefail; ulimit -s 65536; bundle=mnt/repos/r/bundles/{id}; mkdir -p image
        fsck.erofs {IMAGES}/{id}.erofs; mount -t erofs -o loop,ro {IMAGES}/{id}.erofs image"
    );
    host.contained_script(&format!("{prelude}\n{script}")).ok()
}

/// rsync looks for hard links only in its source, so it runs both ways.
const COMPARE: &str = r#"
    describe() { find "$1/" -printf '%P %y %m %n %U %G %T@ %l\0' ! -type d -printf '%P %s\0' | sort -z; }
    cmp <(describe $bundle) <(describe image)
    rsync -aHAXnci --delete --modify-window=-1 $bundle/ image/
    rsync -aHAXni --delete --modify-window=-1 image/ $bundle/"#;

#[track_caller]
pub(super) fn assert_mounts_as_its_bundle(host: &Host, id: &str, what: &str) {
    assert_eq!(with_image(host, id, COMPARE), "", "{what}");
}

#[test]
#[ignore = "needs root and erofs-utils: make test-all"]
fn every_kind_of_entry_and_of_metadata_is_kept() {
    let host = new_host();
    let _mount = host.mount("mnt", "--read-only");
    make_rich_tree(&host, "src");
    let rich = upload(&host, "--path src");
    assert_mounts_as_its_bundle(&host, &rich, "the rich tree");
    let extras =
        "cd image; getcap big; getfacl -cn numbers | grep 1234; stat -c '%t:%T' disk; stat -c %h link";
    assert_eq!(with_image(&host, &rich, extras), "big cap_net_raw=p\nuser:1234:r-x\n103:11170\n3");
    for (what, members) in [("every rule", EVERY_RULE), ("an empty tree", "")] {
        let id = upload_members(&host, members);
        assert_mounts_as_its_bundle(&host, &id, what);
        host.sh(&format!("fsck.erofs --extract {IMAGES}/{id}.erofs"));
    }
}

#[test]
#[ignore = "needs root and erofs-utils: make test-all"]
fn a_huge_directory_and_the_deepest_tree_are_kept() {
    let host = new_host();
    let _mount = host.mount("mnt", "--read-only");
    let huge =
        "for n in range(20000): add(f'huge/{n}'.ljust(n % 250, '.'), DIRTYPE if n % 100 == 0 else REGTYPE)";
    assert_mounts_as_its_bundle(&host, &upload_members(&host, huge), "a huge directory");
    let deep = upload_members(&host, "add('d/' * 1023 + 'file', data=b'deep')");
    assert_eq!(with_image(&host, &deep, "cat image/$(printf 'd/%.0s' {1..1023})file"), "deep");
}

#[test]
#[ignore = "needs root and erofs-utils: make test-all"]
fn files_reach_past_4_gib() {
    let host = new_host();
    host.sh("mkdir src; truncate -s 4G src/large; echo end >> src/large; echo after > src/next");
    let id = upload(&host, "--path src");
    let _mount = host.mount("mnt", "--read-only");
    let script = "stat -c %s image/large; tail -c 8 image/large | tr '\\0' 0; cat image/next";
    assert_eq!(with_image(&host, &id, script), "4294967300\n0000end\nafter");
}
