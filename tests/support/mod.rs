//! A sandbox with a store, the hosts that use it, and the commands that they run.

mod command;
mod disk;
mod mapping;
mod mount;
mod s3;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use command::{Cmd, Running};
pub use disk::Disk;
pub use mapping::Mapping;
pub use mount::Mount;

/// No command, and no wait, takes longer.
pub const TIME_LIMIT: Duration = Duration::from_secs(240);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    Local,
    S3,
}

/// Defines `NAME::local` and `NAME::s3` for each `fn NAME(backend: Backend)`.
#[macro_export]
macro_rules! on_both_backends {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn local() {
                super::$name($crate::support::Backend::Local);
            }

            #[test]
            #[ignore = "needs moto: make test-all"]
            fn s3() {
                super::$name($crate::support::Backend::S3);
            }
        }
    )*};
}

struct Sandbox {
    s3: Option<s3::Server>,
    environment: Vec<(String, String)>,
    dir: tempfile::TempDir,
}

/// One host's view of a store in a temporary directory, which goes when the last host does.
#[derive(Clone)]
pub struct Host {
    sandbox: Arc<Sandbox>,
    /// The value of `FACETFS_STORE`.
    pub store: String,
    pub state_dir: PathBuf,
}

/// `FACETFS_TEST_BINARY` names another build to test, such as a release one.
pub fn binary() -> PathBuf {
    std::env::var_os("FACETFS_TEST_BINARY").map_or(env!("CARGO_BIN_EXE_facetfs").into(), PathBuf::from)
}

pub fn in_checkout(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

impl Host {
    /// A host with a new, initialized store.
    pub fn new(backend: Backend) -> Self {
        Self::in_sandbox((backend == Backend::S3).then(s3::Server::start), Vec::new()).with_new_store("store")
    }

    /// A host whose commands get these variables, and whose `store` is yet to be named.
    pub fn with_environment(environment: Vec<(String, String)>) -> Self {
        Self::in_sandbox(None, environment)
    }

    fn in_sandbox(s3: Option<s3::Server>, environment: Vec<(String, String)>) -> Self {
        let dir = tempfile::Builder::new().prefix("facetfs-test-").tempdir().unwrap();
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        Self {
            store: String::new(),
            state_dir: dir.path().join("state"),
            sandbox: Arc::new(Sandbox { s3, environment, dir }),
        }
    }

    pub fn local() -> Self {
        Self::new(Backend::Local)
    }

    /// The same host with a second new store, on the same backend.
    pub fn with_new_store(&self, name: &str) -> Self {
        let store = match &self.sandbox.s3 {
            Some(server) => format!("s3://{}/{name}", server.bucket),
            None => self.path(name).to_str().unwrap().to_owned(),
        };
        let host = Self { store, ..self.clone() };
        host.ok("init");
        host
    }

    /// Another host: the same store, and an empty state directory.
    pub fn another(&self, name: &str) -> Self {
        Self { state_dir: self.path(format!("state-{name}")), ..self.clone() }
    }

    /// A path in the sandbox, which is the working directory of every command.
    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.sandbox.dir.path().join(relative)
    }

    /// Writes a file in the sandbox, and the directories above it.
    pub fn write(&self, relative: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    pub fn read(&self, relative: impl AsRef<Path>) -> String {
        let path = self.path(relative);
        fs::read_to_string(&path).unwrap_or_else(|cause| panic!("{}: {cause}", path.display()))
    }

    /// The sorted names in a directory of the sandbox.
    pub fn list(&self, relative: impl AsRef<Path>) -> Vec<String> {
        let path = self.path(relative);
        let entries = fs::read_dir(&path).unwrap_or_else(|cause| panic!("{}: {cause}", path.display()));
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned()).collect();
        names.sort();
        names
    }

    /// Any program, with this host's environment and nothing of the developer's own settings.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Cmd {
        let mut command = std::process::Command::new(program);
        let path = format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
        command
            .env_clear()
            .current_dir(self.path(""))
            .env("PATH", path)
            .env("HOME", self.path("home"))
            .env("LC_ALL", "C.UTF-8");
        command.env("FACETFS_STORE", &self.store).env("FACETFS_STATE_DIR", &self.state_dir);
        command.env("FACETFS_CONTRIBUTOR_NAME", "Test").env("FACETFS_CONTRIBUTOR_EMAIL", "test@example.com");
        command.envs(self.sandbox.s3.iter().flat_map(s3::Server::environment));
        command.envs(self.sandbox.environment.iter().cloned());
        Cmd::new(command)
    }

    /// `facetfs` with these arguments, split at spaces.
    pub fn cmd(&self, arguments: &str) -> Cmd {
        self.program(binary()).args(arguments.split_whitespace())
    }

    /// Runs `facetfs`, which must succeed, and returns its trimmed output.
    pub fn ok(&self, arguments: &str) -> String {
        self.cmd(arguments).ok()
    }

    /// Runs `facetfs`, which must exit with `code`, and returns its standard error.
    pub fn fails(&self, code: i32, arguments: &str) -> String {
        self.cmd(arguments).fails(code)
    }

    pub fn json(&self, arguments: &str) -> serde_json::Value {
        serde_json::from_str(&self.cmd(arguments).arg("--json").ok()).unwrap()
    }

    /// A bash script that stops at its first failure, with `facetfs` on its path.
    pub fn script(&self, script: &str) -> Cmd {
        self.program("bash").args(["-euo", "pipefail", "-c", script])
    }

    /// A script in mount and process namespaces of its own, so that what it mounts and starts ends with it.
    ///
    /// It first lets go of its copies of other tests' mounts, which would keep their daemons from ending.
    pub fn contained_script(&self, script: &str) -> Cmd {
        let let_go = r#"findmnt -rno TARGET | grep /facetfs-test- | grep -v "^$PWD/" | xargs -r umount -lc 2> /dev/null || :"#;
        let unshare = "--mount --propagation=private --pid --fork --kill-child --mount-proc bash -euc";
        let as_root = (!rustix::process::geteuid().is_root()).then_some("--map-root-user");
        self.program("unshare").args(as_root).args(unshare.split(' ')).arg(format!("{let_go}\n{script}"))
    }

    /// A script run by `uid`, with a copy of the binary that anyone can reach.
    pub fn script_by(&self, uid: u32, script: &str) -> Cmd {
        if !self.path("bin").exists() {
            self.program("install").arg("-D").arg(binary()).arg("bin/facetfs").ok();
        }
        self.script(script).run_by(uid).env("PATH", format!("{}:/usr/bin:/bin", self.path("bin").display()))
    }

    pub fn sh(&self, script: &str) -> String {
        self.script(script).ok()
    }

    /// Starts to make a small Debian root, from the mirror that this host's apt uses.
    pub fn debootstrap(&self, arguments: &str, target: &str) -> Running {
        let source = self.sh(
        "apt-get indextargets --format '$(CODENAME) $(REPO_URI)' 'Label: Debian' 'Identifier: Packages' | grep -v '^[^ ]*-' | sed -n 1p",
    );
        let (suite, mirror) = source.split_once(' ').expect("apt knows a Debian mirror");
        let proxy = self.sh("apt-config shell http_proxy Acquire::http::Proxy");
        let command = format!("debootstrap --variant=minbase {arguments} {suite} {target} {mirror}");
        self.contained_script(&format!("{proxy}\nexport http_proxy; {command}")).spawn()
    }

    /// Mounts on `point` in the sandbox, with more arguments for `mount`.
    pub fn mount(&self, point: &str, arguments: &str) -> Mount {
        Mount::start(self, point, self.cmd(&format!("mount --foreground {point} {arguments}")))
    }

    /// Asserts that two trees in the sandbox agree in content, metadata and hard links.
    pub fn assert_same_tree(&self, expected: &str, actual: &str) {
        let arguments =
            ["-aHAXnci", "--delete", "--modify-window=-1", &format!("{expected}/"), &format!("{actual}/")];
        assert_eq!(self.program("rsync").args(arguments).ok(), "", "{actual} differs from {expected}");
    }

    /// The bytes of all the store's objects.
    pub fn store_bytes(&self) -> u64 {
        match &self.sandbox.s3 {
            Some(server) => server.bytes_under(self.store.rsplit('/').next().unwrap()),
            None => self
                .program("find")
                .args([&self.store, "-type", "f", "-printf", "%s\n"])
                .ok()
                .lines()
                .map(|size| size.parse::<u64>().unwrap())
                .sum(),
        }
    }
}

/// Bytes that do not compress, and are the same for the same seed.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub fn errno_of<T>(result: std::io::Result<T>) -> Option<i32> {
    result.err()?.raw_os_error()
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < TIME_LIMIT, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A loopback port that was free a moment ago.
pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
