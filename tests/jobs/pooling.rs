//! Jobs through PgBouncer.

use std::net::TcpStream;

use super::Farm;
use super::postgres::{PASSWORD, owner};
use crate::support::{Cmd, Running, free_port, wait_until};

/// Starts PgBouncer before the farm's server, points the farm at it, and also returns its URL.
fn pool(farm: &Farm, settings: &str) -> (Running, String) {
    let (port, server) = (free_port(), farm.server().port);
    farm.host.write("users.txt", format!("\"builder\" \"{PASSWORD}\"\n"));
    farm.host.write(
        "pgbouncer.ini",
        format!(
            "[databases]\npostgres = host=127.0.0.1 port={server}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_file = users.txt\n{settings}\n"
        ),
    );
    let command = farm.host.script("PATH=$PATH:/usr/sbin exec pgbouncer pgbouncer.ini");
    let mut running = owner().into_iter().fold(command, Cmd::run_by).spawn();
    wait_until("PgBouncer listens", || {
        TcpStream::connect(("127.0.0.1", port)).is_ok() || running.has_ended()
    });
    assert!(!running.has_ended(), "{}", running.stderr());
    let url = format!("postgres://builder:{PASSWORD}@127.0.0.1:{port}/postgres");
    farm.host.write("home/.config/facetfs/config.yaml", format!("database: {url}"));
    (running, url)
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer: make test-all"]
fn workers_share_pooled_connections_and_leave_nothing_in_them() {
    for settings in ["", "pool_mode = transaction", "pool_mode = transaction\ndefault_pool_size = 1"] {
        let farm = Farm::postgres();
        let (_pool, url) = pool(&farm, settings);
        let group = farm
            .submit("a: {command: 'true'}, b: {build_deps: [a], command: 'true'}, c: {command: 'true'}", "");
        for mut worker in [(); 2].map(|()| farm.worker("--until-idle --slots 2").spawn()) {
            worker.ok();
            assert!(!worker.stderr().contains("again"), "{}", worker.stderr());
        }
        assert_eq!(farm.states(&group), "complete: a=built b=built c=built");
        let left = "SELECT name FROM pg_settings WHERE source = 'session' AND name != 'application_name'
                    UNION SELECT name FROM pg_prepared_statements";
        assert_eq!(farm.host.program("psql").args(["-XAtw", "-c", left, &url]).ok(), "");
    }
}
