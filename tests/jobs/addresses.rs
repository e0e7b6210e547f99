//! A database's address, variables and files mean what they mean to `psql`, which each test asks too.

use std::net::TcpListener;

use super::Farm;
use super::postgres::{PASSWORD, owner};
use crate::support::{Cmd, assert_contains, free_port};

type Variables<'a> = &'a [(&'a str, &'a str)];

fn farm_with_a_group() -> Farm {
    let farm = Farm::postgres();
    farm.submit("a: {command: 'true'}", "");
    farm
}

fn with(command: Cmd, variables: Variables<'_>) -> Cmd {
    variables.iter().fold(command, |command, (name, value)| command.env(name, value))
}

fn status(farm: &Farm, address: &str, variables: Variables<'_>) -> Cmd {
    with(farm.host.cmd("job status latest --database").arg(address), variables)
}

fn psql(farm: &Farm, address: &str, variables: Variables<'_>) -> Cmd {
    with(farm.host.program("psql").args(["-Xw", "-c", "TABLE job_groups", "-d", address]), variables)
}

#[track_caller]
fn both_connect(farm: &Farm, address: &str, variables: Variables<'_>) {
    assert_contains(&psql(farm, address, variables).ok(), "queued");
    assert_contains(&status(farm, address, variables).ok(), "queued");
}

#[track_caller]
fn both_refuse(farm: &Farm, address: &str, variables: Variables<'_>, (code, cause): (i32, &str)) {
    psql(farm, address, variables).fails(2);
    let error = status(farm, address, variables).fails(code);
    assert_contains(&error, cause);
    assert!(!error.contains(PASSWORD), "{error}");
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn urls_keywords_and_variables_are_taken() {
    let farm = farm_with_a_group();
    let (port, closed) = (&*farm.server().port.to_string(), free_port());
    let sockets = farm.server().dir().to_str().unwrap();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap().port();
    let (login, server) = (format!("builder:{PASSWORD}"), format!("127.0.0.1:{port}"));
    for address in [
        format!("postgresql://{login}@/postgres?host={sockets}&port={port}"),
        format!("postgres://{login}@{}:{port}/postgres", sockets.replace('/', "%2F")),
        format!("postgres://{login}@127.0.0.1:{closed},{server}/post%67res?target_session_attrs=read-write"),
        format!("postgres://{login}@127.0.0.1:{silent},{server}/postgres?connect_timeout=2"),
        format!("postgres://{server}/postgres?user=builder&password={PASSWORD}&application_name=ci@lab"),
        format!("hostaddr=127.0.0.1 port = {port} user=builder password='{PASSWORD}' dbname=postgres"),
    ] {
        both_connect(&farm, &address, &[]);
    }
    let all = [
        ("PGHOST", "127.0.0.1"),
        ("PGPORT", port),
        ("PGUSER", "builder"),
        ("PGPASSWORD", PASSWORD),
        ("PGDATABASE", "postgres"),
    ];
    for address in
        ["postgres://", "postgres://builder@/postgres", &format!("postgres://:{port}"), "user=builder"]
    {
        both_connect(&farm, address, &all);
    }
    for (address, refusal) in [
        ("password=wrong", (1, "password authentication failed")),
        ("dbname=absent", (1, "does not exist")),
        ("sslmode=maybe", (2, "invalid sslmode")),
        ("connect_timeout=soon", (2, "connect_timeout")),
        ("service=absent", (2, "service")),
        ("hots=db", (2, "hots")),
        ("target_session_attrs=standby", (6, "not in hot standby")),
        (&format!("port={closed}"), (6, "Connection refused")),
        (&format!("port={silent}"), (6, "timeout expired")),
    ] {
        both_refuse(&farm, address, &[&all[..], &[("PGCONNECT_TIMEOUT", "2")]].concat(), refusal);
    }
    assert_contains(&status(&farm, &format!("port={silent}"), &all).fails(6), "timeout expired");

    farm.server().psql(&["CREATE SCHEMA empty"]).ok();
    assert_contains(&status(&farm, "options='-c search_path=empty'", &all).fails(3), "no job group");

    farm.server().psql(&[r"CREATE ROLE odd SUPERUSER LOGIN PASSWORD 'a@b ''c\é'"]).ok();
    both_connect(&farm, r"user=odd password='a@b \'c\\é'", &all);
    both_connect(&farm, "postgres://odd:a%40b%20'c%5C%C3%A9@", &all);
    assert_contains(&status(&farm, "postgres://odd:a@b%20'c%5C%C3%A9@", &all).ok(), "queued");
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn service_and_password_files_are_read() {
    let farm = farm_with_a_group();
    let (host, port) = (&farm.host, farm.server().port);
    let service = format!("[farm]\r\nhost=127.0.0.1\r\nport={port}\r\nuser=builder\r\ndbname=postgres\r\n");
    host.write("home/.pg_service.conf", &service);
    host.write("services", service.replace("farm", "other") + "passfile=passwords\n");
    both_refuse(&farm, "service=farm", &[], (1, "no password supplied"));

    let line = format!("127.0.0.1:{port}:*:builder:{PASSWORD}\r\n");
    host.write("passwords", &line);
    host.sh("chmod 600 passwords");
    both_connect(&farm, "service=other", &[("PGSERVICEFILE", "services")]);
    both_connect(&farm, "service=farm", &[("PGPASSFILE", "passwords")]);
    host.sh("mv passwords home/.pgpass");
    both_connect(&farm, "postgres://?service=farm", &[]);
    both_connect(&farm, "postgres://", &[("PGSERVICE", "farm"), ("PGPORT", "1")]);

    let marked = format!("\u{feff}{line}");
    for saved in [marked.encode_utf16().flat_map(u16::to_le_bytes).collect(), marked.into_bytes()] {
        host.write("home/.pgpass", saved);
        assert_contains(&status(&farm, "service=farm", &[]).ok(), "queued");
    }
    host.sh("chmod 644 home/.pgpass");
    both_refuse(&farm, "service=farm", &[], (1, "group or world access"));
}

#[test]
#[ignore = "needs PostgreSQL: make test-all"]
fn certificates_are_checked_both_ways() {
    let mut farm = farm_with_a_group();
    let server = format!("hostaddr=127.0.0.1 port={} user=builder dbname=postgres", farm.server().port);
    both_refuse(&farm, &format!("{server} sslmode=require"), &[], (1, "does not support SSL"));

    let secure = r#"for name in db builder other; do
            openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$name -keyout $name.key -out $name.crt
        done
        install -o "$OWNER" -m 600 db.key "$DATA/server.key"; cp db.crt "$DATA/server.crt"; cp builder.crt "$DATA/clients.crt"
        printf '%s\n' 'ssl = on' "ssl_ca_file = 'clients.crt'" >> "$DATA/postgresql.conf"
        echo 'hostssl all all 127.0.0.1/32 cert' > "$DATA/pg_hba.conf""#;
    let owner = owner().unwrap_or(rustix::process::geteuid().as_raw()).to_string();
    farm.host.script(secure).env("OWNER", owner).env("DATA", farm.server().dir().join("data")).ok();
    farm.server.as_mut().unwrap().stop();
    farm.server.as_mut().unwrap().resume();

    let client = [("PGSSLCERT", "builder.crt"), ("PGSSLKEY", "builder.key")];
    for tls in [
        "host=db sslmode=verify-full sslrootcert=db.crt",
        "host=alias sslmode=verify-ca sslrootcert=db.crt",
        "sslmode=require",
    ] {
        both_connect(&farm, &format!("{server} {tls}"), &client);
    }
    for (tls, cause) in [
        ("host=alias sslmode=verify-full sslrootcert=db.crt", "does not match host name"),
        ("host=db sslmode=verify-full sslrootcert=other.crt", "certificate verify failed"),
        ("sslmode=require sslrootcert=other.crt", "certificate verify failed"),
        ("host=db sslmode=verify-full", "root certificate file"),
        ("sslmode=require sslcert=absent.crt", "requires a valid client certificate"),
        ("sslmode=require sslcert=other.crt sslkey=other.key", "unknown ca"),
        ("sslmode=disable", "pg_hba.conf"),
    ] {
        both_refuse(&farm, &format!("{server} {tls}"), &client, (1, cause));
    }
}
