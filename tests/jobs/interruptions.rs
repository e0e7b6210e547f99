//! Errors of PostgreSQL's that pass do not end a worker, and those that last do.

use super::Farm;
use super::postgres::PASSWORD;
use crate::support::{Running, assert_contains, free_port, wait_until};

const ONE_JOB: &str = "a: {command: 'true'}";
const END_SESSIONS: &str =
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'facetfs'";

/// Waits until the worker itself, and not its watchdog, has met an error.
fn meets(worker: &mut Running, cause: &str) {
    let has_met =
        |log: String| log.lines().any(|line| line.contains(cause) && line.contains("; trying again"));
    wait_until(&format!("the worker meets {cause}"), || has_met(worker.stderr()) || worker.has_ended());
    assert!(!worker.has_ended(), "{}", worker.stderr());
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn a_worker_outlasts_a_lock_also_at_its_start() {
    let farm = Farm::postgres();
    for (table, limit, cause) in [
        ("jobs", "lock_timeout", "lock timeout"),
        ("settings", "lock_timeout", "lock timeout"),
        ("jobs", "statement_timeout", "statement timeout"),
    ] {
        let group = farm.submit(ONE_JOB, "");
        let lock = format!("LOCK TABLE {table}");
        let holder = farm.server().psql(&["BEGIN", &lock, r"\warn locked", r"\! sleep 600"]).spawn();
        wait_until("the table is locked", || holder.stderr().contains("locked"));
        let mut worker = farm.worker("--until-idle").env("PGOPTIONS", format!("-c {limit}=300ms")).spawn();
        meets(&mut worker, cause);
        drop(holder);
        worker.ok();
        assert_contains(&farm.states(&group), "complete");
    }
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn a_worker_outlasts_each_kind_of_passing_error() {
    let farm = Farm::postgres();
    let server = farm.server();
    let group = farm.submit(ONE_JOB, "");
    let raise = |state: &str| {
        let function = format!(
            "CREATE OR REPLACE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE 'state {state}' USING ERRCODE = '{state}'; END $$"
        );
        let trigger = "CREATE OR REPLACE TRIGGER refuse BEFORE UPDATE ON jobs EXECUTE FUNCTION refuse()";
        server.psql(&[&function, trigger]).ok();
    };
    // Deadlock, full disk, I/O error, object in use, old snapshot, internal error.
    for state in ["40P01", "53100", "58030", "55006", "72000", "XX000"] {
        raise(state);
        meets(&mut farm.worker("--until-idle").spawn(), &format!("state {state}"));
    }
    for (state, code) in [("42P01", 1), ("42501", 1), ("XX001", 5)] {
        raise(state);
        assert_contains(&farm.worker("--until-idle").fails(code), &format!("state {state}"));
    }
    server
        .psql(&[
            "DROP TRIGGER refuse ON jobs",
            &format!("CREATE ROLE w SUPERUSER LOGIN PASSWORD '{PASSWORD}'"),
        ])
        .ok();

    let url = server.url().replace("builder", "w");
    let mut worker =
        farm.worker("--until-idle --lease 1h --database").arg(url).pausing_at(&["job.finished"]).spawn();
    worker.reach("job.finished");
    server.psql(&["ALTER ROLE w PASSWORD 'changed' ", END_SESSIONS]).ok();
    worker.resume("job.finished");
    meets(&mut worker, "password authentication failed");
    let restore = format!("ALTER ROLE w PASSWORD '{PASSWORD}'");
    server.psql(&["ALTER ROLE w SET default_transaction_read_only = on", &restore]).ok();
    meets(&mut worker, "read-only transaction");
    server.psql(&["ALTER ROLE w RESET ALL"]).ok();
    worker.ok();
    assert_eq!(farm.states(&group), "complete: a=built");
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn at_its_start_a_worker_waits_for_a_full_server_and_not_for_a_typo() {
    let farm = Farm::postgres();
    let (server, group) = (farm.server(), farm.submit(ONE_JOB, ""));
    let worker_on = |url: String| farm.worker("--until-idle --database").arg(url);
    assert_contains(
        &worker_on(format!("postgres://127.0.0.1:{}", free_port())).fails(6),
        "Connection refused",
    );
    assert_contains(&worker_on(server.url().replace('@', "x@")).fails(1), "authentication failed");

    server
        .psql(&[&format!("CREATE ROLE w LOGIN CONNECTION LIMIT 0 PASSWORD '{PASSWORD}' IN ROLE builder")])
        .ok();
    let mut worker = worker_on(server.url().replace("builder", "w")).spawn();
    meets(&mut worker, "too many connections");
    server.psql(&["ALTER ROLE w CONNECTION LIMIT 1"]).ok();
    worker.ok();
    assert_eq!(farm.states(&group), "complete: a=built");
}
