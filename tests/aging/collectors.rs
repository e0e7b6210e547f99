//! Collectors that overlap, stall or die still free space.

use super::{assert_whole, delete, upload_random};
use crate::core::host_with_repo;
use crate::support::{Backend, Host, Running};

const DEAD_BYTES: u64 = 3 << 20;

/// A store with a condemned bundle and a live one, and a collector that has claimed the first.
fn claimed() -> (Host, Running) {
    let host = host_with_repo(Backend::Local);
    delete(&host, &upload_random(&host, "dead", 1, DEAD_BYTES as usize));
    upload_random(&host, "live", 2, 9000);
    host.ok("gc");
    let mut first = host.cmd("gc --grace 0s --json").pausing_at(&["gc.surveyed"]).spawn();
    first.reach("gc.surveyed");
    (host, first)
}

fn freed(report: &str) -> u64 {
    serde_json::from_str::<serde_json::Value>(report).unwrap()["freed_bytes"].as_u64().unwrap()
}

#[test]
fn a_second_run_leaves_a_live_claim_alone_and_still_condemns() {
    let (host, mut first) = claimed();
    delete(&host, &upload_random(&host, "later", 3, 2 << 20));
    for _ in 0..2 {
        assert_eq!(freed(&host.another("second").ok("gc --grace 0s --json")), 0);
    }
    assert!(freed(&first.resume("gc.surveyed").ok()) >= DEAD_BYTES);
    assert!(freed(&host.ok("gc --grace 0s --json")) >= 2 << 20);
    assert_whole(&host, "latest", "live");
}

#[test]
fn the_claim_of_a_dead_run_is_taken_over_at_once() {
    let (host, mut first) = claimed();
    first.kill();
    assert!(freed(&host.ok("gc --grace 0s --json")) >= DEAD_BYTES);
    assert_whole(&host, "latest", "live");
}

#[test]
fn a_stalled_run_loses_its_claim_after_the_timeout_and_then_harms_nothing() {
    let (host, mut first) = claimed();
    assert!(freed(&host.ok("gc --grace 0s --pin-timeout 0s --json")) >= DEAD_BYTES);
    let again = super::upload(&host, "dead");
    assert_eq!(freed(&first.resume("gc.surveyed").ok()), 0);
    assert_whole(&host, &again, "dead");
    host.ok("verify --read-data");
}

#[test]
fn a_run_that_claimed_nothing_does_not_undo_a_later_claim() {
    let host = host_with_repo(Backend::Local);
    delete(&host, &upload_random(&host, "dead", 1, DEAD_BYTES as usize));
    host.ok("gc");
    let [mut idle, mut claimer] = ["gc", "gc --grace 0s --json"].map(|arguments| {
        let mut running = host.cmd(arguments).pausing_at(&["gc.surveyed"]).spawn();
        running.reach("gc.surveyed");
        running
    });
    idle.resume("gc.surveyed").ok();
    assert!(freed(&claimer.resume("gc.surveyed").ok()) >= DEAD_BYTES);
}

#[test]
#[ignore = "long: make test-all"]
fn more_dead_packs_than_the_ledger_holds_go_in_turns() {
    const BOUND: usize = 50_000;
    let host = host_with_repo(Backend::Local);
    let live = upload_random(&host, "live", 1, 9000);
    // As a crashed writer leaves them: in no index file, and under no pin.
    for number in 0..BOUND + 700 {
        host.write(format!("store/packs/ab/{}{number:08x}", "ab".repeat(12)), "orphan");
    }
    host.ok("gc --grace 0s");
    let listed = host.read("store/gc/ledger.yaml").matches("condemned").count();
    assert!((BOUND / 2..=BOUND).contains(&listed), "{listed}");
    super::collect(&host, 2);
    assert_eq!(host.sh("find store/packs -name 'abababab*' | wc -l"), "0");
    assert_whole(&host, &live, "live");
}
