//! Runs a job's command in a process group that outlives neither the job nor the worker.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

use super::sandbox::Sandbox;

/// Starts the command only once the guard is in place.
const GATE: &str = r#"read -r _ && exec "$@" </dev/null"#;
/// Also hands the gate's pipe to the sandbox, whose processes outlive a SIGTERM to its leader.
const SANDBOX_GATE: &str = r#"read -r _ && exec "$@" 9<&0 </dev/null"#;
/// Not from `PATH`, which a package may set.
const SHELL: &str = "/bin/sh";
/// Its input is a pipe from the worker, which closes however the worker dies.
const GUARD: &str = "trap '' HUP INT TERM QUIT; echo; read -r _; kill -s KILL 0";
/// Between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(5);
const SLOWEST_POLL: Duration = Duration::from_millis(50);

/// The guard is reaped last, so the group's id is not reused while signals may go to it.
struct Group {
    leader: Child,
    guard: Option<Child>,
}

impl Group {
    fn signal(&self, signal: Signal) {
        let _ = kill_process_group(Pid::from_child(&self.leader), signal);
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        let _ = self.leader.wait();
        let _ = self.guard.as_mut().map(Child::wait);
    }
}

/// A command for `sh`, which ends at the first of its lines that fails.
pub(super) struct Script(Command);

impl Script {
    pub(super) fn on_host(text: &str, env: &[(&str, &OsStr)]) -> Self {
        let mut command = Command::new(SHELL);
        // Builds often print their environment, and logs are stored.
        command.env_remove("FACETFS_DATABASE").env_remove("PGPASSWORD").envs(env.iter().copied());
        command.args(["-c", GATE, "sh", SHELL, "-ec", text]);
        Self(command)
    }

    pub(super) fn confined(text: &str, sandbox: &Sandbox) -> Self {
        let mut command = Command::new(SHELL);
        // The sandbox's first process is a copy of bubblewrap, whose environment a command could read.
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args(["-c", SANDBOX_GATE, "sh"]).args(sandbox.command_line("9")).args(["sh", "-ec", text]);
        Self(command)
    }
}

/// Gives `None` if it ended the command because `should_stop` said so.
pub(super) fn run(
    Script(mut command): Script,
    dir: &Path,
    log: File,
    should_stop: impl Fn() -> bool,
) -> io::Result<Option<ExitStatus>> {
    command.current_dir(dir);
    command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log).process_group(0);
    let mut group = Group { leader: command.spawn()?, guard: None };
    let mut guard = Command::new("sh");
    guard
        .args(["-c", GUARD])
        .current_dir("/")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let guard = group.guard.insert(guard.process_group(group.leader.id() as i32).spawn()?);
    io::Read::read_exact(guard.stdout.as_mut().expect("it is piped"), &mut [0])?;
    let mut gate = group.leader.stdin.take().expect("it is piped");
    gate.write_all(b"\n")?;

    let (started, mut stopping) = (Instant::now(), None::<Instant>);
    loop {
        match (group.leader.try_wait()?, stopping) {
            (Some(status), None) => return Ok(Some(status)),
            // The write fails once no sandbox holds the pipe.
            (Some(_), Some(_)) if gate.write_all(b"\n").is_err() => return Ok(None),
            (None, None) if should_stop() => {
                group.signal(Signal::TERM);
                stopping = Some(Instant::now());
            }
            (_, Some(since)) if since.elapsed() > GRACE => return Ok(None),
            _ => std::thread::sleep((started.elapsed() / 8).clamp(Duration::from_millis(1), SLOWEST_POLL)),
        }
    }
}
