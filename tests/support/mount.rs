//! A real kernel mount that cannot outlive its test, or hang it.

use std::path::PathBuf;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex};

use rustix::process::Signal;

use super::{Cmd, Host, Running, TIME_LIMIT, wait_until};

pub struct Mount {
    host: Host,
    pub point: PathBuf,
    daemon: Arc<Mutex<Running>>,
    /// Whether to leave the path alone, because a later mount may have it.
    handed_over: bool,
    _watchdog: Sender<()>,
}

impl Mount {
    /// Runs `command`, a `mount --foreground` on `point`. It fails, and never skips, where FUSE is missing.
    pub fn start(host: &Host, point: &str, command: Cmd) -> Self {
        let point = host.path(point);
        // It fails on a dead mount, which is there already.
        let _ = std::fs::create_dir_all(&point);
        let daemon = Arc::new(Mutex::new(command.spawn()));
        let ((watchdog, dropped), watched) = (channel(), Arc::downgrade(&daemon));
        // Killing the daemon fails every call that is stuck in the mount.
        std::thread::spawn(move || {
            if dropped.recv_timeout(2 * TIME_LIMIT) == Err(RecvTimeoutError::Timeout) {
                watched.upgrade().inspect(|daemon| daemon.lock().unwrap().kill());
            }
        });
        let mount = Self { host: host.clone(), point, daemon, handed_over: false, _watchdog: watchdog };
        wait_until("the mount is ready", || {
            mount.log().contains("serving store") || mount.daemon().has_ended()
        });
        assert!(!mount.daemon().has_ended(), "cannot mount: {}", mount.log());
        mount
    }

    pub fn daemon(&self) -> std::sync::MutexGuard<'_, Running> {
        self.daemon.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    pub fn log(&self) -> String {
        self.daemon().stderr()
    }

    /// This mount's part of `facetfs status --json`.
    pub fn stats(&self) -> serde_json::Value {
        let status: serde_json::Value =
            serde_json::from_str(&self.host.cmd("status --json").run().stdout).unwrap();
        status["mounts"]
            .as_array()
            .unwrap()
            .iter()
            .find(|mount| mount["path"] == self.point.to_str().unwrap())
            .unwrap()
            .clone()
    }

    pub fn unmount(mut self) {
        self.host.cmd("unmount").arg(&self.point).ok();
        self.handed_over = true;
        self.daemon().ok();
    }

    /// `kill -9`, and then `remount` on top of the dead mount.
    pub fn crash_and(mut self, remount: impl FnOnce() -> Self) -> Self {
        self.daemon().kill();
        let next = remount();
        self.handed_over = true;
        next
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the log of {}:\n{}", self.point.display(), self.log());
        }
        self.daemon().signal(Signal::KILL);
        if !self.handed_over {
            let _ = facetfs_mount::detach(&self.point);
        }
    }
}
