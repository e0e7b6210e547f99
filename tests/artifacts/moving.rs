use super::*;
use crate::on_both_backends;
use crate::support::{Backend, assert_contains, random_bytes};

fn only_what_is_missing_is_copied(backend: Backend) {
    let here = Host::new(backend);
    let (remote, third) = (here.with_new_store("remote"), here.with_new_store("third"));
    here.write("out/big", random_bytes(1, 2 << 20));
    let parts = with_all_parts(&here);
    here.write("tree/big", random_bytes(2, 1 << 20));
    let push = |key: &str, more: &str| {
        here.ok(&format!(
            "artifact put --project p --element e --strong-key {key} --weak-key w --files out {parts}"
        ));
        let before = remote.store_bytes();
        assert_eq!(
            here.ok(&format!("artifact push p/e/{key} --remote {} {more}", remote.store)),
            format!("p/e/{key}")
        );
        remote.store_bytes() - before
    };
    assert_eq!(push("a", "") >> 20, 2);
    assert_eq!(push("a", ""), 0);
    here.write("out/f", "second");
    assert!(push("b", "") < 16 << 10);
    assert_eq!(show(&remote, "b")["has_buildtree"], false);
    assert_eq!(push("b", "--with-buildtree") >> 20, 1);
    assert!(push("a2", "--with-buildtree") < 16 << 10);

    let fresh = third.another("fresh");
    assert_eq!(fresh.ok(&format!("artifact pull p/e/w p/e/a --remote {}", remote.store)), "p/e/a2\np/e/a");
    assert_eq!(
        (&show(&fresh, "w")["id"], &show(&fresh, "w")["has_buildtree"]),
        (&"p/e/a2".into(), &false.into())
    );
    fresh.ok(&format!("artifact pull p/e/w --with-buildtree --remote {}", remote.store));
    third.another("reader").sh("facetfs artifact checkout p/e/w --directory files-copy
        facetfs artifact checkout p/e/w --buildtree --directory tree-copy");
    here.assert_same_tree("out", "files-copy");
    here.assert_same_tree("tree", "tree-copy");
    assert_eq!(third.ok("artifact log p/e/w"), "compiled");
}

on_both_backends!(only_what_is_missing_is_copied);

#[test]
fn content_arrives_before_the_record() {
    let here = Host::local();
    put(&here, "k", "text", "--weak-key w");
    for (point, recorded) in [("artifact.uploaded", false), ("writer.published", true)] {
        let remote = here.with_new_store(point);
        let push = || here.cmd(&format!("artifact push p/e/w --remote {}", remote.store));
        assert_eq!(push().failing_at(point, "kill").run().code, None);
        assert_eq!(ids(&remote).len(), usize::from(recorded));
        assert_contains(&push().run().stderr, "copied 0 B");
        assert_eq!(text_of(&remote.another(point), "w"), "text");
    }
}

#[test]
fn a_conflict_stops_one_artifact_and_not_the_rest() {
    let here = Host::local();
    let remote = here.with_new_store("remote");
    for key in ["a", "b"] {
        put(&here, key, "ours", "");
    }
    put(&remote, "a", "theirs", "");
    put(&remote, "b", "theirs", "--failed");
    assert_contains(
        &here.fails(4, "artifact push p/e/a p/e/b --remote remote"),
        "p/e/a exists with other files",
    );
    assert_eq!([text_of(&remote, "a"), text_of(&remote, "b")], ["theirs", "ours"]);
    assert_contains(&here.fails(3, "artifact pull p/e/c --remote remote"), "remote has no artifact p/e/c");
    assert_contains(&here.fails(3, "artifact push p/e/a --remote typo"), "there is no store");
}
