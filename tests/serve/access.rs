//! Tokens, TLS and the addresses that need them.

use super::server::answer;
use super::*;

const TOKENS: &str = "# CI\nwrite token-to-write\n\nread token-to-read  # laptops\n";

/// What a client gets when it reads, and when it writes.
fn outcomes(server: &Server, authorization: Option<&str>) -> [(Code, u16); 2] {
    let status = |method| {
        let request = server.request(method, &format!("/cas/{}", digest_of("").hash));
        answer(authorization.iter().fold(request, |request, value| request.header("authorization", *value))).0
    };
    let client = Client::new(&server.url, authorization);
    let writes = [
        code_of(client.upload(&["x"])),
        code_of(client.write(b"x")),
        code_of(client.put_result("a", &result_of(&[]))),
    ];
    assert_eq!(writes, [code_of(client.push_directory("d", digest_of(""))); 3]);
    assert_eq!(client.may_update().unwrap_or(false), writes[0] == Code::Ok);
    [(code_of(client.read(&digest_of(""))), status("GET")), (writes[0], status("PUT"))]
}

const ALLOWED: (Code, u16) = (Code::Ok, 200);
const UNKNOWN: (Code, u16) = (Code::Unauthenticated, 401);
const FORBIDDEN: (Code, u16) = (Code::PermissionDenied, 403);

#[test]
fn a_token_gives_its_right_and_no_more() {
    let host = Host::local();
    host.write("tokens", format!("\u{feff}{}", TOKENS.replace('\n', "\r\n")));
    let server = Server::start(&host, "--tokens tokens");
    let basic = format!("Basic {}", host.sh("printf anyone:token-to-write | base64"));
    for (authorization, expected) in [
        (None, [UNKNOWN; 2]),
        (Some("Bearer token-to-guess"), [UNKNOWN; 2]),
        (Some("Basic !"), [UNKNOWN; 2]),
        (Some("bearer token-to-read"), [ALLOWED, FORBIDDEN]),
        (Some("Bearer token-to-write"), [ALLOWED; 2]),
        (Some(&basic), [ALLOWED; 2]),
    ] {
        assert_eq!(outcomes(&server, authorization), expected, "{authorization:?}");
    }
    assert_eq!((server.status("GET", "/healthz"), server.status("GET", "/metrics")), (200, 401));
    assert_eq!(
        outcomes(&Server::start(&host, "--tokens tokens --allow-anonymous"), None),
        [ALLOWED, UNKNOWN]
    );
    assert_eq!(
        outcomes(&Server::start(&host, "--tokens tokens --read-only"), Some(&basic)),
        [ALLOWED, FORBIDDEN]
    );
    assert_eq!(outcomes(&Server::start(&host, "--read-only"), None), [ALLOWED, FORBIDDEN]);
}

#[test]
fn sighup_takes_new_tokens_and_keeps_the_old_over_a_bad_file() {
    let host = Host::local();
    host.write("tokens", TOKENS);
    let mut server = Server::start(&host, "--tokens tokens");
    for (text, logged, expected) in [
        ("write", "keeping the old", [ALLOWED; 2]),
        ("read token-to-write", "reloaded", [ALLOWED, FORBIDDEN]),
    ] {
        host.write("tokens", text);
        server.process.signal(Signal::HUP);
        wait_until("the server has read the file", || server.process.stderr().contains(logged));
        assert_eq!(outcomes(&server, Some("Bearer token-to-write")), expected);
    }
}

#[test]
fn a_server_that_would_be_open_or_broken_does_not_start() {
    let host = Host::local();
    assert_contains(&host.fails(2, "serve --listen 0.0.0.0:0"), "--allow-anonymous");
    assert_contains(&host.fails(2, "serve --listen 127.0.0.1"), "HOST:PORT");
    assert_contains(&host.fails(2, "serve --listen 0 --max-size 0"), "would empty");
    for (text, cause) in [
        ("# none\n", "no token"),
        ("\nsecret-on-its-own\n", "line 2"),
        ("read secret\n", "8 or more"),
        ("read secret-twice\nwrite secret-twice\n", "another right"),
    ] {
        host.write("tokens", text);
        let error = host.fails(2, "serve --listen 0 --tokens tokens");
        assert_contains(&error, cause);
        assert!(!error.contains("secret"), "{error}");
    }
    let running = Server::start(&host, "");
    assert_contains(&host.fails(1, &format!("serve --listen {}", running.address())), "in use");
}

#[test]
fn tls_carries_both_versions_of_http() {
    let host = Host::local();
    host.sh(
        "for name in a b; do openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
        -subj /CN=cache -addext subjectAltName=IP:127.0.0.1 -keyout $name.key -out $name.pem; done",
    );
    assert_contains(&host.fails(2, "serve --listen 0 --tls-cert a.pem --tls-key b.key"), "with the key");
    assert_contains(&host.fails(2, "serve --listen 0 --tls-cert a.key --tls-key a.key"), "no certificate");
    let server = Server::start(&host, "--tls-cert a.pem --tls-key a.key");
    let curl =
        |arguments: &str| host.sh(&format!("curl -fsS --cacert a.pem {arguments} {}/kv/n/k", server.url));
    assert_eq!(curl("--http1.1 -X PUT -d value -w %{http_version}"), "1.1");
    assert_eq!(curl("--http2 -w ' %{http_version}'"), "value 2");
}
