use super::*;
use crate::on_both_backends;

/// The host with a directory for its store, which has the repo, and a store on `backend`.
fn two_stores(backend: Backend) -> (Host, Host) {
    let to = Host::new(backend);
    let mut from = to.clone();
    from.store = to.path("from").display().to_string();
    from.sh("facetfs init; facetfs repo create --repo r --description Kept");
    (from, to.another("to"))
}

fn copy_to(host: &Host) -> String {
    format!("bundle copy --repo r --to {}", host.store)
}

fn a_second_copy_sends_under_a_hundredth(backend: Backend) {
    let (from, to) = two_stores(backend);
    make_rich_tree(&from, "src");
    for number in 0..400 {
        from.write(format!("src/tree/{}/{number}", number % 20), random_bytes(number + 10, 10_000));
    }
    from.ok(&format!("{UPLOAD} --path src --label stable --meta git=4f2a"));
    let first = bytes_moved(&from, &copy_to(&to), ("put", ""));
    from.write("src/tree/3/3", "changed");
    from.ok(&format!("{UPLOAD} --path src --label nightly --parent stable"));
    let second = bytes_moved(&from.another("elsewhere"), &copy_to(&to), ("put", ""));
    assert!(second > 0 && second < first / 100, "{second} after {first}");
    assert_eq!(bytes_moved(&from, &copy_to(&to), ("put", "")), 0);

    assert_eq!(to.json("bundle list --repo r"), from.json("bundle list --repo r"));
    assert_eq!(column(&to, "repo list", "description"), "Kept");
    from.sh("rm -r from");
    to.ok("gc --grace 0s");
    to.ok("verify --read-data");
    to.ok(&format!("bundle download {LATEST} --destination out"));
    to.assert_same_tree("src", "out");
}

on_both_backends!(a_second_copy_sends_under_a_hundredth);

#[test]
fn one_bundle_brings_its_own_labels_and_does_not_turn_latest_back() {
    let (from, to) = two_stores(Backend::Local);
    from.write("src/f", "");
    let [old, new] = ["old", "new"].map(|label| from.ok(&format!("{UPLOAD} --path src --label {label}")));
    assert_eq!(from.ok(&format!("{} --bundle new", copy_to(&to))), new);
    assert_eq!(
        (column(&to, "bundle list --repo r", "id"), column(&to, "label list --repo r", "id")),
        (new.clone(), "new".into())
    );
    assert_eq!(from.ok(&format!("{} --bundle old", copy_to(&to))), old);
    assert_eq!(to.json(&format!("bundle show {LATEST}"))["id"], new);
    from.fails(2, &copy_to(&from));
    from.fails(3, "bundle copy --repo r --to typo");
}

#[test]
fn a_backup_brings_a_deleted_repo_back() {
    let (from, backup) = two_stores(Backend::Local);
    from.write("src/f", random_bytes(1, MIB));
    from.ok(&format!("{UPLOAD} --path src --label stable"));
    let listed = from.json("bundle list --repo r");
    from.ok(&copy_to(&backup));
    from.sh("facetfs repo delete --repo r --force; facetfs gc --grace 0s; facetfs gc --grace 0s");
    backup.ok(&copy_to(&from));
    from.sh("facetfs gc --grace 0s; facetfs gc --grace 0s; facetfs verify --read-data");
    assert_eq!(from.json("bundle list --repo r"), listed);
    from.sh(&format!("facetfs bundle cat {LATEST} f | cmp - src/f"));
}

#[test]
fn a_copy_that_was_killed_is_finished_without_sending_content_again() {
    for point in ["writer.packs-stored", "writer.published", "copy.bundles-stored"] {
        let (from, to) = two_stores(Backend::Local);
        from.write("src/f", random_bytes(1, 2 * MIB));
        from.ok(&format!("{UPLOAD} --path src --label stable"));
        assert_eq!(from.cmd(&copy_to(&to)).failing_at(point, "kill").run().code, None);
        to.ok("verify");
        assert_eq!(bytes_moved(&from, &copy_to(&to), ("put", "packs/")), 0, "{point}");
        assert_eq!(to.json("bundle list --repo r"), from.json("bundle list --repo r"));
        to.sh(&format!("facetfs bundle cat {LATEST} f | cmp - src/f"));
    }
}

#[test]
fn two_copies_at_once_both_succeed_and_a_repo_deleted_meanwhile_stays_empty() {
    let (from, to) = two_stores(Backend::Local);
    from.write("src/f", "1");
    from.ok(&format!("{UPLOAD} --path src"));
    let paused = || {
        let mut copy = from.cmd(&copy_to(&to)).pausing_at(&["writer.indexed"]).spawn();
        copy.reach("writer.indexed");
        copy
    };
    let mut first = paused();
    assert_eq!(from.ok(&copy_to(&to)), first.resume("writer.indexed").ok());

    to.ok("repo delete --repo r --force");
    let mut late = paused();
    to.ok("repo delete --repo r");
    late.resume("writer.indexed").fails(3);
    to.ok("repo create --repo r");
    assert_eq!(to.ok("bundle list --repo r --json"), "[]");
}
