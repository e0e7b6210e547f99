//! Checks the Spin models of the protocols that can lose data, in every interleaving.
//!
//! Each `FAULT_...` switch in a model takes one step out, or out of order, and Spin must then find a violation.
//! A process may stop anywhere for ever, since the invariants are checked in every state.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{Host, assert_contains, in_checkout};

/// Builds and runs the verifier, and returns its report. `-E` lets a process wait for ever.
fn search(host: &Host, define: &str) -> String {
    host.sh(&format!("spin -D{define} -a model.pml; cc -w -DSAFETY -o pan pan.c; ./pan -E -w22"))
}

fn check(model: &str) {
    let host = Host::local();
    let source = fs::read_to_string(in_checkout(&format!("tests/model/{model}.pml"))).unwrap();
    host.write("model.pml", &source);

    let report = search(&host, "SOUND");
    assert_contains(&report, "errors: 0");
    for sign_of_a_partial_search in ["Search not completed", "depth too small"] {
        assert!(!report.contains(sign_of_a_partial_search), "{report}");
    }
    // A step that is never reached would make the proof an empty one. Endless loops have no end to reach.
    let is_unreached_step = |line: &str| line.contains("model.pml:") && !line.contains("-end-");
    assert!(!report.lines().any(is_unreached_step), "{report}");

    let words = source.split(|letter: char| !letter.is_ascii_uppercase() && letter != '_');
    let faults: BTreeSet<_> = words.filter(|word| word.starts_with("FAULT_")).collect();
    assert!(!faults.is_empty(), "{model} has no step to take out");
    for fault in faults {
        let report = search(&host, fault);
        assert!(report.contains("pan:1: assertion violated"), "{model} holds despite {fault}:\n{report}");
    }
}

macro_rules! models {
    ($($model:ident),*) => {$(
        #[test]
        #[ignore = "needs spin: make test-all"]
        fn $model() {
            check(stringify!($model));
        }
    )*};
}

models!(cache, collectors, commit, handover, labels, repos, reuse, revocation);
