//! A directory store, read through a plain web server.

use std::net::TcpStream;

use super::front::{Action, Front};
use super::{DOWNLOAD, MIB, UPLOAD, host_with_file, is_for_pack};
use crate::support::{Backend, Host, Running, assert_contains, free_port, wait_until};

fn published() -> Host {
    let host = host_with_file(Backend::Local, 6 * MIB);
    host.write("in/dir/small", "small");
    host.ok(&format!("{UPLOAD} --label c++"));
    host.sh("facetfs boot publish amd64/generic/lab --item boot-kernel=in/file
        facetfs artifact put --project p --element e --strong-key k --files in");
    host
}

/// A new host that has the store from a server on `port`.
fn reader_of(host: &Host, port: u16, name: &str) -> Host {
    wait_until("the server listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    let mut reader = host.another(name);
    reader.store = format!("http://127.0.0.1:{port}/store/");
    reader
}

fn nginx(host: &Host, settings: &str) -> (Running, u16) {
    let (port, root) = (free_port(), host.path(""));
    let root = root.display();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {root}/nginx;"));
    let config = format!(
        "daemon off; master_process off; pid {root}/nginx.pid; events {{}}
        http {{ access_log {root}/access.log; {} server {{ listen 127.0.0.1:{port}; root {root}; {settings} }} }}",
        temporary.join(" ")
    );
    let config = host.write("nginx.conf", config);
    (host.program("/usr/sbin/nginx").args(["-e", "stderr", "-c"]).arg(config).spawn(), port)
}

fn assert_reads_everything(host: &Host, reader: &Host) {
    host.sh("rm -rf out");
    reader.ok(DOWNLOAD);
    host.assert_same_tree("in", "out");
    for listing in ["repo list", "bundle list --repo r", "label list --repo r", "artifact list", "du"] {
        assert_eq!(reader.ok(listing), host.ok(listing));
    }
    reader.ok("verify --read-data");
    let reader = reader.another(&format!("mounting-{}", fastrand::u32(..)));
    let mount = reader.mount("mnt", "");
    host.sh("for tree in repos/r/labels/c++ artifacts/p/e/k/files; do diff -r in mnt/$tree; done
        cmp in/file mnt/boot/control/amd64/generic/lab/boot-kernel; test ! -e mnt/repos/other");
    assert_contains(&host.script("mkdir mnt/repos/new").fails(1), "Read-only file system");
    mount.unmount();
    assert_contains(&reader.fails(1, "repo create --repo new"), "read-only");
}

#[test]
#[ignore = "needs nginx: make test-all"]
fn nginx_serves_a_store_with_either_kind_of_index() {
    let host = published();
    for (name, settings) in [("json", "autoindex on; autoindex_format json;"), ("html", "autoindex on;")] {
        let (_server, port) = nginx(&host, settings);
        assert_reads_everything(&host, &reader_of(&host, port, name));
    }
    assert_eq!(host.sh("grep '/packs/../[0-9a-f]' access.log | grep GET | cut -d' ' -f9 | sort -u"), "206");
}

#[test]
fn a_server_that_ignores_ranges_serves_the_right_bytes() {
    let (host, port) = (published(), free_port());
    let _server =
        host.program("python3").args(["-m", "http.server", "-b", "127.0.0.1", &port.to_string()]).spawn();
    assert_reads_everything(&host, &reader_of(&host, port, "b"));
}

#[test]
#[ignore = "needs nginx: make test-all"]
fn neither_a_missing_index_nor_a_missing_disk_passes_for_an_empty_store() {
    let host = published();
    host.write("page.html", "<title>Welcome</title>");
    for settings in ["", "location ~ /$ { return 404; }", "location ~ /$ { try_files /page.html =404; }"] {
        let (_server, port) = nginx(&host, settings);
        let reader = reader_of(&host, port, &port.to_string());
        assert_contains(&reader.fails(1, "repo list"), "autoindex on");
        reader.ok(&format!("{DOWNLOAD}{port}"));
    }
    let (_server, port) = nginx(&host, "autoindex on; autoindex_format json;");
    let reader = reader_of(&host, port, "mounting");
    let _mount = reader.mount("mnt", "");
    host.sh("cat mnt/repos/r/latest/dir/small; mv store away; sleep 2; cat mnt/repos/r/latest/dir/small");
    assert_contains(&host.script("ls mnt/artifacts").fails(2), "Input/output error");
}

#[test]
#[ignore = "needs nginx: make test-all"]
fn redirects_are_followed_and_a_broken_download_goes_on() {
    let host = published();
    let (_server, port) = nginx(&host, "autoindex on; autoindex_format json;");
    let mut reader = reader_of(&host, port, "b");
    let front = Front::start(port, |request| match request.path.strip_prefix("/moved") {
        Some(path) => Action::error(302, "").with("location", path),
        None if is_for_pack(request, "GET") => Action::Cut(MIB),
        None => Action::Pass,
    });
    reader.store = format!("{}/moved/store", front.url());
    reader.ok(DOWNLOAD);
    host.assert_same_tree("in", "out");
}
