//! Once a pack is known to be damaged, nothing new relies on it.

use super::*;
use crate::support::assert_contains;

/// A store with `src`, and the path of the pack that has its data.
fn host_with_pack() -> (Host, String) {
    let host = new_host();
    write_random(&host, "src/image", 1, 4 * MIB);
    host.ok("bundle upload --repo r --path src -m test");
    host.sh("rm -rf state/*/cache");
    let pack = host.sh("find store/packs -type f -size +1M");
    (host, pack)
}

fn damage(host: &Host, pack: &str) {
    host.sh(&format!("chmod u+w {pack}; printf XXXX | dd of={pack} bs=1 seek=2000000 conv=notrunc"));
}

#[test]
fn a_running_split_stores_again_what_verify_has_just_found_damaged() {
    for verifier in ["this host", "another host"] {
        let (host, pack) = host_with_pack();
        let mount = mount_with_split(&host, "");
        host.sh("echo first | tee {src,s}/first");
        wait_for_uploads(&mount);
        damage(&host, &pack);
        let verifier = if verifier == "this host" { host.clone() } else { host.another("verifier") };
        verifier.fails(5, "verify --read-data");
        host.sh("cat src/image > s/image");
        assert_commits_as(&host, "src");
    }
}

#[test]
fn an_upload_stores_again_what_a_read_has_found_damaged() {
    let download = "facetfs bundle download --repo r --bundle latest --destination out";
    for (read, code) in [(&*format!("cat {LATEST}/image > /dev/null"), 1), (download, 5)] {
        let (host, pack) = host_with_pack();
        damage(&host, &pack);
        let _mount = host.mount("mnt", "");
        host.script(read).fails(code);
        host.ok("bundle upload --repo r --path src -m again --rehash");
        let _reader = mount_new_reader(&host);
        host.sh("cmp src/image reader/repos/r/latest/image");
    }
}

#[test]
fn a_split_stores_again_what_a_read_has_found_damaged() {
    let (host, pack) = host_with_pack();
    damage(&host, &pack);
    let _mount = mount_with_split(&host, "");
    host.script(&format!("cat {LATEST}/image > /dev/null")).fails(1);
    host.sh("cat src/image > s/image");
    assert_commits_as(&host, "src");
}

#[test]
fn an_edit_of_a_damaged_file_fails_the_seal_until_the_file_is_rewritten() {
    let (host, pack) = host_with_pack();
    host.ok(&format!("diamond initialize {D} --base latest"));
    damage(&host, &pack);
    let _mount = mount_with_split(&host, "");
    host.sh("echo more | tee -a {src,s}/image");
    assert_contains(&host.fails(5, "seal s"), "image");
    host.sh("cat src/image > s/image");
    assert_commits_as(&host, "src");
}
