//! No race of a delete with an upload, a label move or a diamond leaves a dangling name.

use super::{add_bundles, assert_whole, collect, delete, ids, upload, upload_random};
use crate::core::{D, host_with_repo};
use crate::support::{Backend, Host, Running};

fn paused(host: &Host, point: &str, arguments: &str) -> Running {
    let mut running = host.cmd(arguments).pausing_at(&[point]).spawn();
    running.reach(point);
    running
}

fn assert_a_new_repo_is_empty(host: &Host) {
    host.ok("repo create --repo r");
    for list in ["bundle list --repo r", "label list --repo r"] {
        assert_eq!(ids(host, list), [""; 0], "{list}");
    }
    host.fails(3, "bundle show --repo r --bundle latest");
    host.ok("verify");
}

#[test]
fn an_upload_into_a_repo_that_is_deleted_meanwhile_leaves_nothing() {
    let steps = [
        ("writer.learned", ""),
        ("writer.confirmed", ""),
        ("writer.published", "--force"),
        ("label.written", "--force"),
    ];
    for (point, force) in steps {
        let host = host_with_repo(Backend::Local);
        host.write("src/file", point);
        let mut uploading = paused(&host, point, "bundle upload --repo r --path src -m late --label tip");
        host.ok(&format!("repo delete --repo r {force}"));
        uploading.resume(point).fails(3);
        assert_a_new_repo_is_empty(&host);
    }
}

#[test]
fn a_forced_repo_delete_also_takes_what_arrives_while_it_runs() {
    let host = host_with_repo(Backend::Local);
    add_bundles(&host, 2);
    let mut deleting = paused(&host, "bundle-delete.checked", "repo delete --repo r --force");
    host.ok("bundle upload --repo r --path nightly -m late --label tip");
    host.ok(&format!("diamond initialize {D}"));
    deleting.resume("bundle-delete.checked").ok();
    assert_a_new_repo_is_empty(&host);
    assert_eq!(ids(&host, "diamond list --repo r"), [""; 0]);
}

#[test]
fn an_upload_defeats_a_repo_delete_that_found_the_repo_empty() {
    let host = host_with_repo(Backend::Local);
    let mut deleting = paused(&host, "repo-delete.emptied", "repo delete --repo r");
    host.write("src/file", "just in time");
    host.ok("bundle upload --repo r --path src -m late --label tip");
    deleting.resume("repo-delete.emptied").fails(4);
    assert_whole(&host, "tip", "src");
}

#[test]
fn a_new_diamond_defeats_a_repo_delete_that_found_the_repo_empty() {
    let host = host_with_repo(Backend::Local);
    let mut deleting = paused(&host, "repo-delete.emptied", "repo delete --repo r");
    host.ok(&format!("diamond initialize {D}"));
    deleting.resume("repo-delete.emptied").fails(4);
    assert_eq!(ids(&host, "diamond list --repo r"), ["d"]);
}

#[test]
fn a_stalled_repo_delete_spares_a_new_repo_of_that_name() {
    let host = host_with_repo(Backend::Local);
    add_bundles(&host, 1);
    let mut stalled = paused(&host, "bundle-delete.marked", "repo delete --repo r --force");
    host.ok("repo delete --repo r --force");
    host.ok("repo create --repo r");
    host.ok("bundle upload --repo r --path nightly -m new --label tip");
    stalled.resume("bundle-delete.marked").ok();
    assert_whole(&host, "tip", "nightly");
}

#[test]
fn a_label_or_a_base_saves_its_bundle_from_a_prune_that_has_checked() {
    let host = host_with_repo(Backend::Local);
    let bundles = add_bundles(&host, 5);
    let mut pruning = paused(&host, "bundle-delete.checked", "bundle prune --repo r --keep 1");
    host.ok(&format!("label set --repo r --label saved --bundle {}", bundles[0]));
    host.ok(&format!("diamond initialize {D} --base {}", bundles[2]));
    let pruned = pruning.resume("bundle-delete.checked").ok();
    assert_eq!(Vec::from_iter(pruned.lines()), [&bundles[1], &bundles[3]]);
    assert_eq!(ids(&host, "bundle list --repo r"), [&*bundles[0], &bundles[2], &bundles[4]]);
    host.ok("verify");
}

#[test]
fn bundles_that_a_killed_prune_had_marked_stay_whole() {
    let host = host_with_repo(Backend::Local);
    let first = upload_random(&host, "first", 1, 9000);
    add_bundles(&host, 3);
    assert_eq!(
        host.cmd("bundle prune --repo r --keep 1").failing_at("bundle-delete.checked", "kill").run().code,
        None
    );
    collect(&host, 2);
    assert_whole(&host, &first, "first");
    assert_eq!(host.ok("bundle prune --repo r --keep 1").lines().count(), 3);
}

/// A move of the label `tip` from the first bundle to the second, which is deleted under it.
fn doomed_move() -> (Host, Vec<String>, Running) {
    let host = host_with_repo(Backend::Local);
    let bundles = add_bundles(&host, 3);
    host.ok(&format!("label set --repo r --label tip --bundle {}", bundles[0]));
    let mut deleting =
        paused(&host, "bundle-delete.checked", &format!("bundle delete --repo r --bundle {}", bundles[1]));
    let moving =
        paused(&host, "label.written", &format!("label set --repo r --label tip --bundle {}", bundles[1]));
    deleting.resume("bundle-delete.checked").ok();
    (host, bundles, moving)
}

#[test]
fn a_failed_move_deletes_a_label_whose_earlier_bundle_was_pruned() {
    let (host, bundles, mut moving) = doomed_move();
    assert_eq!(host.ok("bundle prune --repo r --keep 1"), bundles[0]);
    moving.resume("label.written").fails(3);
    host.fails(3, "label get --repo r --label tip");
    host.ok("verify");
}

#[test]
fn a_failed_move_saves_the_bundle_that_the_label_falls_back_to() {
    let (host, bundles, mut moving) = doomed_move();
    let mut pruning = paused(&host, "bundle-delete.checked", "bundle prune --repo r --keep 1");
    moving.resume("label.written").fails(3);
    assert_eq!(pruning.resume("bundle-delete.checked").ok(), "");
    assert_eq!(host.ok("label get --repo r --label tip"), bundles[0]);
    host.ok("verify");
}

#[test]
fn a_failed_move_leaves_a_later_move_alone() {
    let (host, bundles, mut moving) = doomed_move();
    host.ok(&format!("label set --repo r --label tip --bundle {}", bundles[2]));
    delete(&host, &bundles[0]);
    moving.resume("label.written").fails(3);
    assert_eq!(host.ok("label get --repo r --label tip"), bundles[2]);
}

#[test]
fn an_add_whose_diamond_was_canceled_and_whose_base_was_collected_reports_no_damage() {
    let host = host_with_repo(Backend::Local);
    host.write("base/usr/lib/old", "old");
    host.write("late/usr/lib/new", "new");
    let base = upload(&host, "base");
    host.ok(&format!("diamond initialize {D} --base {base}"));
    let mut adding = paused(&host.another("late"), "split.started", &format!("diamond add {D} --path late"));
    host.ok(&format!("diamond cancel {D} --force"));
    delete(&host, &base);
    collect(&host, 3);
    adding.resume("split.started").fails(4);
    host.ok("verify");
}
