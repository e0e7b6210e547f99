//! Lists, deletes and `gc` do not pay for each record that a store has ever had.

use super::{
    Requests, add_artifacts, add_bundles, add_diamonds, collect, delete, ids, let_records_age, traced_mount,
    within,
};
use crate::core::host_with_repo;
use crate::on_both_backends;
use crate::support::{Backend, assert_contains};

fn lists_du_and_gc_read_only_what_changed(backend: Backend) {
    let host = host_with_repo(backend);
    add_diamonds(&host, 64, "");
    add_artifacts(&host, 64);
    host.ok("bundle prune --repo r --keep 44");
    let_records_age();
    host.ok("gc");
    let lists =
        [("bundle list --repo r", 44), ("diamond list --repo r", 64), ("artifact list", 64), ("du", 2)];
    for (number, (list, rows)) in lists.into_iter().enumerate() {
        let newcomer = host.another(&format!("new-{number}"));
        let first = within(60, &newcomer, list);
        assert_eq!(first.lines().count(), rows + 1, "{first}");
        assert_eq!(within(25, &newcomer, list), first);
    }
    within(60, &host, "gc");

    add_bundles(&host.another("elsewhere"), 3);
    assert_eq!(within(25 + 3, &host, "bundle list --repo r").lines().count(), 44 + 3 + 1);
    within(60 + 3 * 5, &host, "gc");
}

on_both_backends!(lists_du_and_gc_read_only_what_changed);

#[test]
fn a_host_remembers_records_although_gc_has_never_run() {
    let host = host_with_repo(Backend::Local);
    let bundles = add_bundles(&host, 36);
    for (number, bundle) in bundles.iter().enumerate() {
        host.ok(&format!("label set --repo r --label v{number} --bundle {bundle}"));
    }
    let_records_age();
    let reader = host.another("reader");
    for list in ["bundle list --repo r", "label list --repo r"] {
        let first = reader.ok(list);
        assert_eq!(within(25, &reader, list), first);
    }
}

#[test]
fn ls_does_not_read_each_record_and_tombstone() {
    let host = host_with_repo(Backend::Local);
    add_artifacts(&host, 70);
    add_bundles(&host, 70);
    host.sh("facetfs artifact delete os/libc/strong-{0..61}; facetfs bundle prune --repo r --keep 9");
    let_records_age();
    host.ok("gc");
    let reader = host.another("reader");
    for limit in [60, 25] {
        let mount = traced_mount(&reader);
        for (dir, names) in [("mnt/artifacts/os/libc", 8 + 4), ("mnt/repos/r/bundles", 9)] {
            Requests::during(&reader, || assert_eq!(reader.list(dir).len(), names))
                .assert_at_most(limit, dir);
        }
        mount.unmount();
    }
}

#[test]
fn an_idle_gc_does_not_read_the_tombstones_of_cleaned_diamonds() {
    let host = host_with_repo(Backend::Local);
    add_diamonds(&host, 32, "");
    host.ok("bundle prune --repo r --keep 3");
    collect(&host, 3);
    let_records_age();
    collect(&host, 1);
    within(60, &host, "gc --grace 0s");
    assert_eq!(within(25, &host, "diamond list --repo r --json"), "[]");
}

#[test]
fn latest_falls_back_cheaply_past_several_deleted_bundles() {
    let host = host_with_repo(Backend::Local);
    let bundles = add_bundles(&host, 40);
    bundles[37..].iter().for_each(|bundle| delete(&host, bundle));
    let_records_age();
    host.ok("bundle show --repo r --bundle latest");
    assert_contains(&within(25, &host, "bundle show --repo r --bundle latest"), &bundles[36]);
}

#[test]
fn prune_and_repo_delete_check_once_for_all_bundles() {
    let host = host_with_repo(Backend::Local);
    add_diamonds(&host, 30, "");
    let bundles = ids(&host, "bundle list --repo r");
    for (number, bundle) in bundles[..5].iter().enumerate() {
        host.ok(&format!("label set --repo r --label v{number} --bundle {bundle}"));
    }
    host.ok(&format!("diamond initialize --repo r --diamond open --base {}", bundles[5]));
    let_records_age();
    let pruned = within(10 * 14 + 100, &host, "bundle prune --repo r --keep 10");
    assert_eq!(Vec::from_iter(pruned.lines()), bundles[6..20]);

    let (bundles, diamonds, labels) = (16, 31, 5);
    within(10 * (bundles + diamonds + labels) + 100, &host.another("new"), "repo delete --repo r --force");
    assert!(ids(&host, "repo list").is_empty());
}

#[test]
fn expiring_and_deleting_artifacts_is_linear() {
    let host = host_with_repo(Backend::Local);
    add_artifacts(&host, 50);
    let_records_age();
    let newest: String = (25..50).rev().map(|build| format!(" os/libc/strong-{build}")).collect();
    within(10 * 25 + 100, &host, &format!("artifact delete{newest}"));
    assert_contains(&host.ok("artifact show os/libc/weak-12"), "strong-24");
    assert_eq!(
        within(10 * 25 + 100, &host.another("new"), "artifact expire --max-size 0").lines().count(),
        25
    );
    host.ok("verify");
}
