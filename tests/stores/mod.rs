//! Stores as people have them: behind poor links, with other credentials, shared, and on web servers.

mod causes;
mod credentials;
mod directory;
mod front;
mod patience;
mod web;

use crate::support::{Backend, Cmd, Host, random_bytes};
use front::{Action, Front, Request};

const MIB: usize = 1 << 20;
const UPLOAD: &str = "bundle upload --repo r --path in -m test";
const DOWNLOAD: &str = "bundle download --repo r --bundle latest --destination out";

/// A host with the repo `r`, and a file `in/file` to upload.
fn host_with_file(backend: Backend, len: usize) -> Host {
    let host = Host::new(backend);
    host.ok("repo create --repo r");
    host.write("in/file", random_bytes(1, len));
    host
}

/// A front for the host's S3 API.
fn front_for(host: &Host, decide: impl Fn(&Request) -> Action + Send + Sync + 'static) -> Front {
    let endpoint = host.sh("echo $AWS_ENDPOINT");
    Front::start(endpoint.rsplit(':').next().unwrap().parse().unwrap(), decide)
}

fn through(front: &Front, command: Cmd) -> Cmd {
    command.env("AWS_ENDPOINT", front.url())
}

fn is_for_pack(request: &Request, method: &str) -> bool {
    request.method == method && request.path.contains("/packs/")
}

/// Runs `test` in a network namespace that has only loopback, for a host whose credentials are taken away.
fn in_own_network(test: impl FnOnce() + Send) {
    let isolated = || {
        // SAFETY: it takes only a flag, and this one changes nothing that Rust relies on.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "this test needs root");
        let ip = |arguments: &str| Cmd::new(std::process::Command::new("ip")).args(arguments.split(' ')).ok();
        ip("link set lo up");
        assert_eq!(ip("route"), "");
        test();
    };
    std::thread::scope(|scope| scope.spawn(isolated).join().unwrap());
}
