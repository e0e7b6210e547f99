//! Runs programs with a time limit, and ends them when a test ends.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal};
use tempfile::TempDir;

use super::wait_until;

pub struct Cmd {
    command: Command,
    gate: Option<TempDir>,
}

#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// A process group of our own, which is killed when this is dropped.
pub struct Running {
    child: Child,
    description: String,
    output: [File; 2],
    gate: Option<TempDir>,
}

impl Cmd {
    pub fn new(command: Command) -> Self {
        Self { command, gate: None }
    }

    pub fn arg(self, argument: impl AsRef<OsStr>) -> Self {
        self.args([argument])
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// With this uid, the same gid and no other groups.
    pub fn run_by(mut self, uid: u32) -> Self {
        self.command.uid(uid).gid(uid);
        self
    }

    /// `action` is `kill` or `error`.
    pub fn failing_at(self, point: &str, action: &str) -> Self {
        self.env("FACETFS_FAILPOINTS", format!("{point}={action}"))
    }

    /// Stops at each of these fail points until [`Running::resume`].
    pub fn pausing_at(mut self, points: &[&str]) -> Self {
        let gate = self.gate.insert(TempDir::new().unwrap()).path().display().to_string();
        self.env(
            "FACETFS_FAILPOINTS",
            points.iter().map(|point| format!("{point}=pause:{gate};")).collect::<String>(),
        )
    }

    pub fn spawn(mut self) -> Running {
        let output = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.command
            .stdin(Stdio::null())
            .stdout(output[0].try_clone().unwrap())
            .stderr(output[1].try_clone().unwrap());
        let description =
            format!("{:?} {:?}", self.command.get_program(), self.command.get_args().collect::<Vec<_>>());
        let child = self
            .command
            .process_group(0)
            .spawn()
            .unwrap_or_else(|cause| panic!("cannot run {description}: {cause}"));
        Running { child, description, output, gate: self.gate }
    }

    pub fn run(self) -> Outcome {
        self.spawn().wait()
    }

    #[track_caller]
    pub fn ok(self) -> String {
        self.spawn().ok()
    }

    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        self.spawn().fails(code)
    }
}

fn text_of(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).trim_end().to_owned()
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        text_of(&self.output[0])
    }

    pub fn stderr(&self) -> String {
        text_of(&self.output[1])
    }

    pub fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            let _ = rustix::process::kill_process_group(Pid::from_child(&self.child), signal);
        }
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.child.wait().unwrap();
    }

    pub fn is_at(&self, point: &str) -> bool {
        let marker = |suffix| {
            self.gate.as_ref().expect("it pauses somewhere").path().join(format!("{point}.{suffix}"))
        };
        marker("reached").exists() && !marker("go").exists()
    }

    /// Waits until it has stopped at a fail point.
    pub fn reach(&mut self, point: &str) -> &mut Self {
        wait_until(&format!("{} reaches {point}", self.description), || {
            self.is_at(point) || self.has_ended()
        });
        assert!(self.is_at(point), "{} ended before {point}: {}", self.description, self.stderr());
        self
    }

    /// Lets it pass a fail point, now and from now on.
    pub fn resume(&mut self, point: &str) -> &mut Self {
        fs::write(self.gate.as_ref().expect("it pauses somewhere").path().join(format!("{point}.go")), "")
            .unwrap();
        self
    }

    pub fn wait(&mut self) -> Outcome {
        wait_until(&format!("{} ends", self.description), || self.has_ended());
        Outcome { code: self.child.wait().unwrap().code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    #[track_caller]
    fn expect_code(&mut self, code: i32) -> Outcome {
        let outcome = self.wait();
        assert_eq!(outcome.code, Some(code), "{}\n{}\n{}", self.description, outcome.stdout, outcome.stderr);
        outcome
    }

    #[track_caller]
    pub fn ok(&mut self) -> String {
        self.expect_code(0).stdout
    }

    #[track_caller]
    pub fn fails(&mut self, code: i32) -> String {
        self.expect_code(code).stderr
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
    }
}
