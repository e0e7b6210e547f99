//! `verify`, and the ways to heal what it finds.

use super::host_with_repo;
use crate::support::{Backend, Host, assert_contains, random_bytes};

const FLIP: &str =
    "printf XXXX | dd of=$(find store/packs -type f -size +1M) bs=1 seek=700000 conv=notrunc status=none";

fn host_with_bundle() -> (Host, String) {
    let host = host_with_repo(Backend::Local);
    host.write("src/dir/big", random_bytes(1, 2 << 20));
    host.write("src/fine", "text");
    let id = host.ok("bundle upload --repo r --path src -m test");
    (host, id)
}

fn assert_healed(host: &Host, id: &str) {
    host.ok("verify --read-data");
    host.another("reader").ok(&format!("bundle download --repo r --bundle {id} --destination out"));
    host.assert_same_tree("src", "out");
    (0..2).for_each(|_| drop(host.ok("gc --grace 0s")));
    assert_eq!(host.json("verify --read-data")["damaged_packs"], serde_json::json!([]));
}

#[test]
fn a_bad_chunk_is_named_and_the_same_upload_heals_it() {
    let (host, id) = host_with_bundle();
    host.sh(FLIP);
    host.ok("verify");
    let report = host.fails(5, "verify --read-data");
    assert_contains(&report, &format!("repos/r/bundles/{id}: dir/big: pack packs/"));
    assert!(!report.contains("fine"), "{report}");
    host.fails(5, "verify");
    host.ok("bundle upload --repo r --path src -m again");
    assert_healed(&host, &id);
}

#[test]
fn another_store_heals_damaged_and_missing_packs() {
    for damage in
        [FLIP, "rm -r store/packs/*", "rm -r store/packs/* store/indexes/*", "truncate -s 40 store/packs/*/*"]
    {
        let (host, id) = host_with_bundle();
        host.with_new_store("backup")
            .sh("facetfs repo create --repo r; facetfs bundle upload --repo r --path src -m copy");
        host.sh(damage);
        assert_contains(&host.fails(5, "verify --read-data"), &id);
        assert_ne!(host.json("verify --repair-from backup")["repaired_chunks"], 0, "{damage}");
        assert_healed(&host, &id);
    }
}

#[test]
fn lost_and_damaged_index_files_are_rebuilt_from_the_packs() {
    for damage in ["rm store/indexes/*", "truncate -s -1 store/indexes/*"] {
        let (host, id) = host_with_bundle();
        host.sh(damage);
        host.another("new").fails(5, "bundle download --repo r --bundle latest --destination lost");
        assert_eq!(host.json("verify")["reindexed_packs"], 2);
        assert_healed(&host, &id);
    }
}

#[test]
fn a_damaged_record_and_a_dangling_label_are_named() {
    let (host, id) = host_with_bundle();
    host.ok("label set --repo r --label stable --bundle latest");
    host.sh(&format!("rm store/bundles/r/{id}/bundle.yaml; truncate -s 20 store/repos/r/latest.yaml"));
    let report = host.fails(5, "verify");
    assert_contains(&report, "record repos/r/latest.yaml is damaged");
    assert_contains(&report, &format!("labels/r/stable.yaml: -: it names bundle {id}, which is gone"));
}

#[test]
fn an_upload_that_relied_on_a_vanished_pack_fails_and_its_rerun_heals() {
    let (host, id) = host_with_bundle();
    host.sh("find store/packs -type f -size +1M -delete");
    assert_contains(&host.fails(4, "bundle upload --repo r --path src -m again"), "is gone");
    host.ok("bundle upload --repo r --path src -m again");
    assert_healed(&host, &id);
}

#[test]
fn a_collector_spares_a_dead_pack_that_has_the_last_good_copy() {
    let (host, id) = host_with_bundle();
    let first = host.sh("find store/packs -type f -size +1M");
    // Condemned, and then wanted again: the second upload stores a second copy.
    host.sh(&format!("facetfs bundle delete --repo r --bundle {id}; facetfs gc"));
    let id = host.ok("bundle upload --repo r --path src -m again");
    host.sh(&FLIP.replace("+1M", &format!("+1M ! -path {first}")));
    (0..2).for_each(|_| drop(host.ok("gc --grace 0s")));
    assert_healed(&host, &id);
}
