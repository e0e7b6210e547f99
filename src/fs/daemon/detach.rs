//! Leaves a daemon behind, but only once it has said that the mount works, or why it does not.
//!
//! The command runs itself again in a new session. The daemon's standard output is a pipe that carries
//! one JSON result, and its standard error is the command's until the log takes its place.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::base::error::IoContext;
use crate::base::log;
use crate::base::process::notify_systemd;
use crate::{Error, Result};

const DAEMON_MARK: &str = "FACETFS_DAEMON";

/// Whoever started this process and is waiting to hear from it.
#[derive(PartialEq)]
pub(crate) enum Launcher {
    /// A `facetfs mount` that will leave this process behind.
    Command,
    /// A shell or a service manager, or nobody any more.
    Other,
}

/// Runs this command again as a daemon, and returns what that reports.
pub(crate) fn launch() -> Result<()> {
    let (program, mut arguments) = (std::env::current_exe().map_err(Error::from_io)?, std::env::args_os());
    let mut command = Command::new(&program);
    command
        .arg0(arguments.next().unwrap_or_default())
        .args(arguments)
        .env(DAEMON_MARK, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    // SAFETY: both are plain system calls, which are safe between fork and exec.
    unsafe {
        command.pre_exec(|| {
            // An inherited pipe or lock would stay open for as long as the mount.
            libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
            Ok(rustix::process::setsid().map(drop)?)
        });
    }
    let mut daemon = command.spawn().at("run", &program)?;
    let mut report = String::new();
    let _ = daemon.stdout.take().map(|mut pipe| pipe.read_to_string(&mut report));
    serde_json::from_str(&report).unwrap_or_else(|_| {
        let status = daemon.wait().map_or_else(|cause| cause.to_string(), |status| status.to_string());
        Err(Error::other(format!("the daemon ended before it had mounted ({status})"))
            .hint("try again with --foreground"))
    })
}

impl Launcher {
    pub(crate) fn of_this_process() -> Self {
        if std::env::var_os(DAEMON_MARK).is_some() { Self::Command } else { Self::Other }
    }

    /// With `log`, this process detaches, and logs there from now on.
    pub(super) fn ready(&mut self, log: Option<&Path>) -> Result<()> {
        let _ = std::env::set_current_dir("/");
        let Some(log) = log else {
            notify_systemd();
            return Ok(());
        };
        log::write_to(log).at("open", log)?;
        report(&Ok(()));
        *self = Self::Other;
        let nowhere = File::options().write(true).open("/dev/null").at("open", "/dev/null")?;
        rustix::stdio::dup2_stdout(nowhere).map_err(Error::from_io)
    }

    /// Hands a failure to the command that is waiting, or back to the caller if there is none.
    pub(crate) fn pass_on(&self, result: Result<()>) -> Result<()> {
        if *self == Self::Other {
            return result;
        }
        report(&result);
        Ok(())
    }
}

fn report(result: &Result<()>) {
    let _ = serde_json::to_writer(std::io::stdout(), result).map(|()| std::io::stdout().flush());
}
