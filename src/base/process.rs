//! Processes: whether one that wrote a record is certainly gone, and this one's place in the system.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ProcessId {
    /// One boot of one kernel, and one PID namespace in it: where `pid` has a meaning.
    scope: String,
    pid: i32,
}

static SCOPE: LazyLock<Option<String>> = LazyLock::new(|| {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{}/{}", boot.trim(), std::fs::read_link("/proc/self/ns/pid").ok()?.display()))
});

impl ProcessId {
    pub(crate) fn current() -> Option<Self> {
        Some(Self { scope: SCOPE.clone()?, pid: rustix::process::getpid().as_raw_pid() })
    }

    /// False for a process on another host, of which nothing is known.
    pub(crate) fn is_gone(&self) -> bool {
        let Some(pid) = rustix::process::Pid::from_raw(self.pid.max(0)) else { return false };
        SCOPE.as_ref() == Some(&self.scope)
            && rustix::process::test_kill_process(pid) == Err(rustix::io::Errno::SRCH)
    }
}

pub(crate) fn hostname() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// The supplementary groups of a process, which a FUSE request does not carry.
pub(crate) fn groups_of(pid: u32) -> Vec<u32> {
    let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
    groups.split_whitespace().filter_map(|group| group.parse().ok()).collect()
}

/// False in a user namespace, where other users all look alike.
pub(crate) fn sees_all_users() -> bool {
    let map = std::fs::read_to_string("/proc/self/uid_map");
    map.map_or(true, |map| map.split_whitespace().eq(["0", "0", "4294967295"]))
}

/// The `sd_notify(3)` protocol, for a unit of `Type=notify`.
pub(crate) fn notify_systemd() -> Option<()> {
    let socket = std::env::var("NOTIFY_SOCKET").ok()?;
    let address = socket
        .strip_prefix('@')
        .map_or_else(|| SocketAddr::from_pathname(&socket), SocketAddr::from_abstract_name);
    UnixDatagram::unbound().ok()?.send_to_addr(b"READY=1", &address.ok()?).ok().map(drop)
}
