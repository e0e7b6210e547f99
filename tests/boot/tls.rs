//! Mirrors and the host's CA certificates.

use std::net::TcpStream;

use super::fetching::over_http;
use super::{SYNC, snapshots};
use crate::support::{Host, assert_contains, free_port, wait_until};

#[test]
fn only_https_needs_ca_certificates() {
    let host = Host::local();
    let (mirror, _web) = over_http(&host);
    host.sh("mkdir certs; : > none.pem
        for name in server other; do
            openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$name -keyout $name.key \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -out $name.pem
        done");
    let sync_trusting = |file| host.cmd(SYNC).env("SSL_CERT_DIR", "certs").env("SSL_CERT_FILE", file);
    mirror.release(1);
    sync_trusting("none.pem").ok();

    let port = free_port();
    let serve = format!(
        "cd m; exec openssl s_server -WWW -accept 127.0.0.1:{port} -key ../server.key -cert ../server.pem"
    );
    let _server = host.script(&serve).spawn();
    wait_until("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let url = format!("https://127.0.0.1:{port}/streams/v1/index.json");
    host.write("boot.yaml", format!("sources: [{{url: '{url}', allow_unsigned: true}}]"));
    mirror.release(2);
    let error = sync_trusting("none.pem").fails(1);
    assert_contains(&error, "needs CA certificates, and this host has none");
    assert_contains(&error, "install ca-certificates");
    assert_contains(&sync_trusting("other.pem").fails(1), "name the mirror's CA in SSL_CERT_FILE");
    sync_trusting("server.pem").ok();
    assert_eq!(snapshots(&host).len(), 2);
}
