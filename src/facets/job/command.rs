//! Runs a job's command in a process group that outlives neither the job nor the worker.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

/// Starts the command only once the guard is in place.
const GATE: &str = r#"read -r _ && exec sh -c "$0" </dev/null"#;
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

/// Gives `None` if it ended the command because `should_stop` said so.
pub(super) fn run(
    script: &str,
    dir: &Path,
    environment: &[(&str, &OsStr)],
    log: File,
    should_stop: impl Fn() -> bool,
) -> io::Result<Option<ExitStatus>> {
    let mut command = Command::new("sh");
    command.args(["-c", GATE, script]).current_dir(dir).envs(environment.iter().copied());
    // Builds often print their environment, and logs are stored.
    command.env_remove("FACETFS_DATABASE").env_remove("PGPASSWORD");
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
    group.leader.stdin.take().expect("it is piped").write_all(b"\n")?;

    let (started, mut stopping) = (Instant::now(), None::<Instant>);
    loop {
        if let Some(status) = group.leader.try_wait()? {
            return Ok(stopping.is_none().then_some(status));
        }
        match stopping {
            None if should_stop() => {
                group.signal(Signal::TERM);
                stopping = Some(Instant::now());
            }
            Some(since) if since.elapsed() > GRACE => return Ok(None),
            _ => std::thread::sleep((started.elapsed() / 8).clamp(Duration::from_millis(1), SLOWEST_POLL)),
        }
    }
}
