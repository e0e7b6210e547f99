//! One suite on each kind of store.
//!
//! Each backend is one test, so that its server starts once and ends with it. Every check has a store of its own.

mod content;
mod objects;
mod records;
mod refusals;
mod service;

use service::{Kind, Service};

type Check = (&'static str, fn(&Service));

macro_rules! checks {
    ($($check:path),* $(,)?) => { &[$((stringify!($check), $check)),*] };
}

const SUITE: &[Check] = checks![
    records::init_happens_once_and_doctor_passes,
    records::one_of_many_creates_wins,
    records::no_racing_replace_is_lost,
    records::listings_go_past_one_page,
    records::odd_names_stay_apart,
    content::two_writers_make_one_bundle,
    content::a_cold_mount_reads_ranges,
    content::a_range_past_the_end_is_damage,
    content::gc_frees_what_was_pruned,
    refusals::a_missing_bucket_is_no_empty_store,
    refusals::wrong_credentials_are_no_outage,
];

/// Runs every check, also after one has failed.
fn run_suite(kind: Kind) {
    let service = Service::start(kind);
    let fails = |&(name, check): &Check| {
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name(name.into());
            thread.spawn_scoped(scope, || check(&service)).unwrap().join().is_err()
        })
    };
    let failed: Vec<_> = SUITE.iter().filter(|check| fails(check)).map(|(name, _)| name).collect();
    assert!(failed.is_empty(), "these failed on {kind:?}: {failed:#?}");
}

#[test]
fn directory() {
    run_suite(Kind::Directory);
}

#[test]
#[ignore = "needs moto: make test-all"]
fn moto() {
    run_suite(Kind::Moto);
}

#[test]
#[ignore = "needs SeaweedFS: make test-all"]
fn seaweedfs() {
    run_suite(Kind::Seaweedfs);
}

#[test]
#[ignore = "needs Ceph: make test-all"]
fn ceph() {
    run_suite(Kind::Ceph);
}

#[test]
#[ignore = "needs Azurite: make test-all"]
fn azurite() {
    run_suite(Kind::Azurite);
}

#[test]
#[ignore = "waits out the limit on writes: make test-all"]
fn gcs() {
    run_suite(Kind::Gcs);
}
