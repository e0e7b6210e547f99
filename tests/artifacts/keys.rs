use super::*;
use crate::on_both_backends;
use crate::support::{Backend, assert_contains};

fn a_strong_key_never_changes_content(backend: Backend) {
    let host = Host::new(backend);
    put(&host, "k", "one", "--details first");
    put(&host, "k", "one", &format!("--details second {}", with_all_parts(&host)));
    assert_eq!(
        (&show(&host, "k")["details"], &show(&host, "k")["has_logs"]),
        (&"first".into(), &false.into())
    );

    host.write("public.yaml", "a: 1\n");
    assert_contains(&put_cmd(&host, "k", "two", "").fails(4), "other files");
    assert_contains(&put_cmd(&host, "k", "one", "--public public.yaml").fails(4), "other public data");
    assert_contains(&put_cmd(&host, "k", "one", "--failed").fails(4), "another result");
    assert_eq!(text_of(&host, "k"), "one");
}

fn racing_writers_leave_one_content_and_one_newest(backend: Backend) {
    let host = Host::new(backend);
    let mut rivals: Vec<_> = (0..4).map(|n| put_cmd(&host, "k", &n.to_string(), "").spawn()).collect();
    let mut others: Vec<_> =
        (0..4).map(|n| put_cmd(&host, &format!("k{n}"), "", "--weak-key w").spawn()).collect();
    let codes: Vec<_> = rivals.iter_mut().map(|rival| rival.wait().code.unwrap()).collect();
    others.iter_mut().for_each(|other| drop(other.ok()));
    assert_eq!(codes.iter().filter(|code| **code == 4).count(), 3, "{codes:?}");
    assert_eq!(text_of(&host, "k"), codes.iter().position(|code| *code == 0).unwrap().to_string());
    assert_eq!(show(&host, "w")["id"], *ids(&host).iter().rfind(|id| *id != "p/e/k").unwrap());
}

on_both_backends!(a_strong_key_never_changes_content, racing_writers_leave_one_content_and_one_newest);

#[test]
fn a_failure_keeps_its_log_until_anything_replaces_it() {
    let host = Host::local();
    for text in ["no compiler", "no linker"] {
        host.write("build.log", text);
        host.ok(
            "artifact put --project p --element e --strong-key k --weak-key old --failed --log build.log",
        );
        assert_eq!(host.ok("artifact log p/e/old"), text);
    }
    assert_eq!(show(&host, "k")["state"], "failed");
    put(&host, "k", "built", "--weak-key new");
    assert_eq!((text_of(&host, "new"), &show(&host, "k")["state"]), ("built".into(), &"succeeded".into()));
    host.fails(3, "artifact show p/e/old");
    assert_contains(&host.fails(3, "artifact log p/e/k"), "has no logs");
}

#[test]
fn a_weak_key_follows_the_newest_that_is_left() {
    let host = Host::local();
    for key in ["c", "b", "a", "c"] {
        put(&host, key, key, "--weak-key w");
    }
    assert_eq!(text_of(&host, "w"), "a");
    assert_eq!(host.ok("artifact delete p/e/w"), "p/e/a");
    assert_eq!(text_of(&host, "w"), "b");
    assert_eq!(host.cmd("artifact delete p/e/b").failing_at("artifact.removed", "kill").run().code, None);
    assert_eq!(text_of(&host, "w"), "c");
    assert_contains(&host.fails(3, "artifact delete p/e/b p/e/c"), "1 of 2 artifacts were not deleted");
    host.fails(3, "artifact show p/e/w");

    put(&host, "a", "other content, now that the key is free", "--weak-key w");
    put(&host, "w", "strong", "");
    assert_eq!(text_of(&host, "w"), "strong");
}

#[test]
fn a_put_that_is_killed_is_finished_by_the_next() {
    for (point, recorded) in
        [("artifact.uploaded", false), ("writer.pinned", false), ("artifact.recorded", true)]
    {
        let host = Host::local();
        put(&host, "old", "old", "--weak-key w");
        assert_eq!(put_cmd(&host, "k", "new", "--weak-key w").failing_at(point, "kill").run().code, None);
        assert_eq!(ids(&host).len(), 1 + usize::from(recorded), "{point}");
        assert_eq!(text_of(&host, "w"), "old");
        put(&host, "k", "new", "--weak-key w");
        assert_eq!(text_of(&host.another("b"), "w"), "new");
    }
}

#[test]
fn a_stalled_put_does_not_take_the_weak_key_back() {
    let host = Host::local();
    let mut slow = put_cmd(&host, "a", "older", "--weak-key w").pausing_at(&["artifact.recorded"]).spawn();
    slow.reach("artifact.recorded");
    put(&host, "b", "newer", "--weak-key w");
    slow.resume("artifact.recorded").ok();
    assert_eq!(text_of(&host, "w"), "newer");
}

#[test]
fn bad_input_is_refused_by_name_and_stores_nothing() {
    let host = Host::local();
    host.write("a/log", "");
    host.write("b/log", "");
    host.write("bad.yaml", "a: [1\n");
    let before = host.store_bytes();
    for (code, key, more, complaint) in [
        (2, "..", "", "\"..\" is not a valid artifact key"),
        (2, "k", "--weak-key a/b", "\"a/b\" is not a valid artifact key"),
        (2, "k", "--dep gcc", "ELEMENT=KEY"),
        (2, "k", "--dep ../gcc=1", "\"..\" is not a valid element name"),
        (2, "k", "--dep gcc=1 --dep gcc=2", "gcc is given twice"),
        (2, "k", "--log a/log --log b/log", "two logs are named log"),
        (2, "k", "--log a", "not a regular file"),
        (2, "k", "--public bad.yaml", "is not YAML"),
        (3, "k", "--buildtree absent", "absent"),
    ] {
        assert_contains(&put_cmd(&host, key, "", more).fails(code), complaint);
    }
    assert_contains(&host.fails(2, "artifact show p/e"), "PROJECT/ELEMENT/KEY");
    assert_eq!(host.store_bytes(), before);
}

#[test]
fn a_damaged_record_is_never_served_and_can_be_deleted() {
    let host = Host::local();
    put(&host, "k", "one", "--details good");
    host.write(
        record_path("k"),
        host.read(record_path("k")).replace(&hex::encode("good"), &hex::encode("evil")),
    );
    assert_contains(&host.fails(5, "artifact show p/e/k"), "p/e/k does not match its digest");
    host.ok("artifact delete p/e/k");
    put(&host, "k", "two", "");
    assert_eq!(text_of(&host, "k"), "two");
}
