//! A PostgreSQL cluster of the test's own, on loopback, that asks for a password.

use std::fs;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;

use crate::support::{Cmd, Running, free_port, wait_until};

pub const PASSWORD: &str = "hunter2-secret";

pub struct Server {
    running: Option<Running>,
    pub port: u16,
    dir: tempfile::TempDir,
}

/// PostgreSQL refuses to run as root.
pub fn owner() -> Option<u32> {
    let uid = || Cmd::new(Command::new("id")).args(["-u", "postgres"]).ok().parse().unwrap();
    rustix::process::geteuid().is_root().then(uid)
}

impl Server {
    pub fn start() -> Self {
        let dir = tempfile::Builder::new().prefix("facetfs-postgres-").tempdir().unwrap();
        let mut server = Self { running: None, port: free_port(), dir };
        let password = server.dir.path().join("password");
        fs::write(&password, PASSWORD).unwrap();
        for path in [server.dir.path(), &password] {
            chown(path, owner(), None).unwrap();
        }
        server
            .tool("initdb")
            .args("-D data -U builder -A md5 --pwfile password -N -E UTF8 --no-locale".split(' '))
            .ok();
        server.resume();
        server
    }

    /// From Debian's directory for it, or else from the path.
    fn tool(&self, name: &str) -> Cmd {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let installed =
            versions.map(|entry| entry.path().join("bin").join(name)).filter(|path| path.exists()).max();
        let mut command = Command::new(installed.unwrap_or(PathBuf::from(name)));
        command.current_dir(self.dir.path());
        owner().into_iter().fold(Cmd::new(command), Cmd::run_by)
    }

    pub fn resume(&mut self) {
        let arguments = format!("-D data -h 127.0.0.1 -p {} -F -k", self.port);
        let mut running = self.tool("postgres").args(arguments.split(' ')).arg(self.dir()).spawn();
        wait_until("PostgreSQL is ready", || {
            running.stderr().contains("ready to accept") || running.has_ended()
        });
        assert!(!running.has_ended(), "{}", running.stderr());
        self.running = Some(running);
    }

    pub fn stop(&mut self) {
        if let Some(mut running) = self.running.take() {
            running.signal(Signal::INT);
            running.wait();
        }
    }

    /// It holds the server's socket, and its `data`.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// A session of the superuser that runs these commands.
    pub fn psql(&self, commands: &[&str]) -> Cmd {
        let psql = self.tool("psql").args(["-XqAtw", "-v", "ON_ERROR_STOP=1", &self.url()]);
        psql.args(commands.iter().flat_map(|command| ["-c", command]))
    }

    pub fn url(&self) -> String {
        format!("postgres://builder:{PASSWORD}@127.0.0.1:{}/postgres", self.port)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
