//! The old daemon's part in a reload.
//!
//! 1. It pauses, saves its state, and goes on. The new binary rehearses on that state, as a child.
//! 2. It pauses and saves again, and replaces itself with the new binary.
//!
//! Background work ends there as in a crash, which the journal and the store are made for. Requests and
//! commands do not: a pause begins only when none is under way.

use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use facetfs_mount::Paused;

use super::handover::{self, Descriptors, Handover, Identity, REHEARSED};
use super::protocol::Peer;
use super::running::Daemon;
use crate::base::error::IoContext;
use crate::base::failpoint::failpoint;
use crate::base::text::{show, show_path};
use crate::{Error, Result};

const POLL: Duration = Duration::from_millis(5);
const REHEARSAL_TIME: Duration = Duration::from_secs(60);
const MAX_WAIT: Duration = Duration::from_secs(24 * 3600);
const MAX_QUOTED_BYTES: usize = 1000;

/// One request for a reload.
struct Reload<'a> {
    daemon: &'a Daemon,
    binary: PathBuf,
    asker: RawFd,
    wait: Duration,
}

impl Daemon {
    /// Becomes `binary`, which then replies to `peer`. So it returns only on failure, and is then still serving.
    pub(super) fn reload(&self, peer: &Peer, binary: &Path, wait: Duration) -> Error {
        let Some(asker) = &peer.connection else {
            return Error::bad_input("a reload cannot be asked for through the mount")
                .hint("run it outside the container");
        };
        if self.attached.is_some() {
            return Error::conflict("an attached tree stays with the binary that attached it")
                .hint("unmount it, and attach it again");
        }
        let Some(_turn) = self.reloading.try_lock() else {
            return Error::conflict("another reload is under way").hint("wait for it to end");
        };
        let reload = |binary| {
            Reload { daemon: self, binary, asker: asker.as_raw_fd(), wait: wait.min(MAX_WAIT) }.run()
        };
        let Err(error) = binary.canonicalize().at_input("run", binary).and_then(reload);
        tracing::warn!("a reload failed, and this daemon goes on: {error}");
        error
    }
}

/// What changes when a file is replaced or rewritten.
fn stamp_of(binary: &Path) -> Result<(u64, u64, i64, i64)> {
    let metadata = binary.metadata().at_input("run", binary)?;
    Ok((metadata.dev(), metadata.ino(), metadata.ctime(), metadata.ctime_nsec()))
}

impl Reload<'_> {
    fn run(&self) -> Result<std::convert::Infallible> {
        let (daemon, stamp) = (self.daemon, stamp_of(&self.binary)?);
        if Some(stamp.0) == daemon.device || self.binary.starts_with(&daemon.point) {
            return Err(Error::bad_input(format!("{} is in the mount itself", show_path(&self.binary)))
                .hint("copy it elsewhere"));
        }
        // A release without `reload` would take a rehearsal for a mount.
        self.try_out(Command::new(&self.binary).args(["reload", "--help"]).stdin(Stdio::null()), "--binary")?;
        let state = self.with_state(|state, _| Ok(state))?;
        self.try_out(&mut handover::rehearsal(&self.binary, state), REHEARSED)?;
        failpoint("reload.rehearsed")?;

        let own_binary = File::open("/proc/self/exe").at("open", "/proc/self/exe")?;
        // It may take long, and leaves little to do in the pause.
        daemon.view.host.cas.cache().inspect(|cache| cache.sync());
        self.with_state(|state, descriptors| {
            if stamp_of(&self.binary)? != stamp {
                return Err(Error::conflict(format!("{} has changed meanwhile", show_path(&self.binary)))
                    .hint("reload again"));
            }
            daemon.view.host.cas.close();
            self.check_not_ending()?;
            Err(handover::replace_process(&self.binary, &state, &own_binary, descriptors))
        })
    }

    fn check_not_ending(&self) -> Result<()> {
        if self.daemon.ending.load(Relaxed) { Err(Error::conflict("it is being unmounted")) } else { Ok(()) }
    }

    /// Runs the new binary, which must succeed in time and print `expected`.
    fn try_out(&self, command: &mut Command, expected: &str) -> Result<()> {
        let output = handover::memory_file()?;
        let copy = || output.try_clone().map_err(Error::from_io);
        let mut child = command.stdout(copy()?).stderr(copy()?).spawn().at_input("run", &self.binary)?;
        let started = Instant::now();
        while child.try_wait().map_err(Error::from_io)?.is_none() {
            if started.elapsed() > REHEARSAL_TIME {
                let _ = child.kill();
            }
            std::thread::sleep(POLL);
        }
        let (status, output) = (child.wait().map_err(Error::from_io)?, handover::read_whole(&output)?);
        if status.success() && String::from_utf8_lossy(&output).contains(expected) {
            return Ok(());
        }
        let quoted = String::from_utf8_lossy(&output[..output.len().min(MAX_QUOTED_BYTES)]);
        let quoted = show(quoted.split_whitespace().collect::<Vec<_>>().join(" "));
        let outcome =
            if started.elapsed() > REHEARSAL_TIME { "it did not end".into() } else { status.to_string() };
        Err(Error::other(format!("{} cannot take over ({outcome}): {quoted}", show_path(&self.binary))).hint(
            "the old daemon goes on; reload with a facetfs that starts and has `reload`, or mount again",
        ))
    }

    /// Gives `then` the daemon's state, which does not change until that returns.
    fn with_state<T>(&self, then: impl FnOnce(File, Descriptors) -> Result<T>) -> Result<T> {
        let (daemon, deadline) = (self.daemon, Instant::now() + self.wait);
        let close_to_commands = || {
            let is_idle = daemon.tunnel.get().is_none_or(|tunnel| tunnel.is_idle());
            daemon.admission.close_if_alone().filter(|_| is_idle)
        };
        loop {
            self.check_not_ending()?;
            // A command may need requests to be served, so there is no pause while one is waited for.
            if close_to_commands().is_some() {
                let paused = self.pause(deadline)?;
                if let Some(_closed) = close_to_commands() {
                    return self.save(&paused, then);
                }
            }
            if Instant::now() > deadline {
                return Err(Error::conflict("a seal, a commit or another command is still under way")
                    .hint("the old daemon goes on; reload again later, or with a longer --wait"));
            }
            std::thread::sleep(POLL);
        }
    }

    fn pause(&self, deadline: Instant) -> Result<Paused<'_>> {
        let Daemon { point, device, session, .. } = self.daemon;
        if point.metadata().ok().map(|metadata| metadata.dev()) != *device {
            return Err(Error::conflict(format!("the mount is no longer at {}", show_path(point)))
                .hint("unmount what covers it, or mount again"));
        }
        session.pause(point, deadline).map_err(|cause| match cause.kind() {
            std::io::ErrorKind::TimedOut => {
                Error::conflict("a request is still waiting for the store or the disk")
                    .hint("the old daemon goes on; reload again later, or with a longer --wait")
            }
            _ => Error::from_io(cause),
        })
    }

    fn save<T>(&self, paused: &Paused<'_>, then: impl FnOnce(File, Descriptors) -> Result<T>) -> Result<T> {
        let daemon = self.daemon;
        let descriptors = Descriptors {
            fuse: paused.device().as_raw_fd(),
            lock: daemon.lock.as_raw_fd(),
            control: daemon.control.get().expect("the request came through it").as_raw_fd(),
            metrics: daemon.metrics.as_ref().map(AsRawFd::as_raw_fd),
            asker: self.asker,
        };
        let (identity, (connection, nodes)) = (self.identity()?, paused.save());
        daemon.view.with_saved(&nodes, |view| {
            then(Handover { identity, descriptors, connection, view }.write()?, descriptors)
        })
    }

    fn identity(&self) -> Result<Identity> {
        let (daemon, host) = (self.daemon, &self.daemon.view.host);
        Ok(Identity {
            point: daemon.point.clone().into(),
            device: daemon.device,
            store: host.store.url().to_os_string(),
            format: host.store.format().encode().to_vec(),
            state_root: host.state_dir().parent().ok_or_else(|| Error::other("no state directory"))?.into(),
            subdir: daemon.subdir.to_bytes(),
            read_only: daemon.read_only,
            log: daemon.log.clone().map(Into::into),
            old_binary: daemon.binary.clone().into(),
            new_binary: self.binary.clone().into(),
            reloads: daemon.reloads,
        })
    }
}
