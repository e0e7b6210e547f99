//! The channel between commands and a mount's daemon: one line of JSON each way, on an abstract socket.
//!
//! The socket's name holds the store's id and the mount's device number, so a command finds it from a
//! path alone, and a random part, so nobody can take the name first. Anyone may connect. The daemon
//! judges each request by the peer's credentials, and the command checks that its peer owns the mount.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::id::Token;
use crate::base::mounts::{MountEntry, facetfs_mounts};
use crate::base::parallel::{self, Slots};
use crate::base::text::show_path;
use crate::diamond::CommitRequest;
use crate::store::StoreId;
use crate::{Error, Result};

const MAX_REQUEST_BYTES: u64 = 1 << 20;
/// For a peer to send its request, and for a daemon to answer one that it answers from memory.
const PROMPT: Duration = Duration::from_secs(5);
const EXIT_WAIT: Duration = Duration::from_secs(120);
static CONNECTIONS: Slots = Slots::new(256);

/// Paths are from the top of the mount.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Seal {
        path: Vec<u8>,
    },
    Commit {
        path: Vec<u8>,
        request: CommitRequest,
    },
    Prefetch {
        path: Vec<u8>,
    },
    /// This host has changed the store.
    Refresh,
    Stats,
}

pub(super) struct Peer {
    pub(super) uid: u32,
    pub(super) groups: Vec<u32>,
}

impl Peer {
    fn of(stream: &UnixStream) -> std::io::Result<Self> {
        let credentials = rustix::net::sockopt::socket_peercred(stream)?;
        let mut groups = vec![0_u32; 4096];
        let mut len = size_of_val(&groups[..]) as libc::socklen_t;
        // SAFETY: the kernel writes at most `len` bytes, which `groups` has, and then their count to `len`.
        let status = unsafe {
            libc::getsockopt(
                stream.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_PEERGROUPS,
                groups.as_mut_ptr().cast(),
                &raw mut len,
            )
        };
        groups.truncate(if status == 0 { len as usize / size_of::<u32>() } else { 0 });
        groups.push(credentials.gid.as_raw());
        Ok(Self { uid: credentials.uid.as_raw(), groups })
    }
}

pub(super) fn listen(
    store: StoreId,
    device: u64,
    handle: impl Fn(&Peer, Request) -> Result<serde_json::Value> + Send + Sync + 'static,
) -> Result<()> {
    let listener = SocketAddr::from_abstract_name(format!("facetfs/{store}/{device}/{}", Token::random()))
        .and_then(|address| UnixListener::bind_addr(&address))
        .map_err(|cause| Error::other(format!("cannot open the control channel: {cause}")))?;
    let handle = Arc::new(handle);
    parallel::spawn("control", move || {
        for stream in listener.incoming().flatten() {
            let (slot, handle) = (CONNECTIONS.take(), handle.clone());
            parallel::spawn("command", move || drop((answer(&stream, &*handle), slot)));
        }
    });
    Ok(())
}

fn answer(
    mut stream: &UnixStream,
    handle: &dyn Fn(&Peer, Request) -> Result<serde_json::Value>,
) -> std::io::Result<()> {
    stream.set_read_timeout(Some(PROMPT))?;
    let mut line = String::new();
    BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
    let peer = Peer::of(stream)?;
    let request = serde_json::from_str(&line).map_err(|cause| {
        Error::bad_input(format!("the mount's daemon does not understand this request: {cause}"))
            .hint("mount again with this version of facetfs")
    });
    writeln!(stream, "{}", serde_json::to_string(&request.and_then(|request| handle(&peer, request)))?)
}

/// The names of the listening sockets, each with its store and device.
fn sockets() -> Vec<(String, StoreId, u64)> {
    let table = std::fs::read("/proc/net/unix").unwrap_or_default();
    let parse = |line: &str| {
        let name = line.rsplit(' ').next()?.strip_prefix('@')?;
        let ["facetfs", store, device, _] = name.split('/').collect::<Vec<_>>()[..] else { return None };
        Some((name.to_owned(), store.parse().ok()?, device.parse().ok()?))
    };
    let mut sockets: Vec<_> = String::from_utf8_lossy(&table).lines().filter_map(parse).collect();
    sockets.sort_unstable();
    sockets.dedup();
    sockets
}

pub(crate) struct Client(UnixStream);

/// A daemon's process, to wait for.
pub(super) struct Process(OwnedFd);

impl Client {
    pub(crate) fn connect(mount: &MountEntry) -> Result<Self> {
        sockets().iter().filter(|(_, _, device)| *device == mount.device).find_map(|(name, ..)| Self::open(name, mount)).ok_or_else(|| {
            Error::other(format!("the daemon of {} does not answer", show_path(&mount.point)))
                .hint("if it has died, mount again on the same path; from a container, share the host's network namespace")
        })
    }

    /// One for each mount of this store on this host.
    pub(crate) fn all_of(store: StoreId) -> Vec<Self> {
        let mounts = facetfs_mounts();
        let open = |(name, _, device): &(String, StoreId, u64)| {
            Self::open(name, mounts.iter().find(|mount| mount.device == *device)?)
        };
        if mounts.is_empty() {
            Vec::new()
        } else {
            sockets().iter().filter(|(_, served, _)| *served == store).filter_map(open).collect()
        }
    }

    fn open(name: &str, mount: &MountEntry) -> Option<Self> {
        let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()?;
        (Peer::of(&stream).ok()?.uid == mount.owner).then_some(Self(stream))
    }

    pub(crate) fn call<T: DeserializeOwned>(mut self, request: &Request) -> Result<T> {
        let prompt = matches!(request, Request::Refresh | Request::Stats);
        let mut exchange = || {
            self.0.set_read_timeout(prompt.then_some(PROMPT))?;
            writeln!(self.0, "{}", serde_json::to_string(request)?)?;
            let mut line = String::new();
            BufReader::new(&self.0).read_line(&mut line)?;
            std::io::Result::Ok(serde_json::from_str(&line)?)
        };
        exchange().unwrap_or_else(|cause| {
            Err(Error::other(format!("the mount's daemon gave no answer: {cause}"))
                .hint("mount again on the same path, and repeat the command"))
        })
    }

    pub(super) fn process(self) -> Result<Process> {
        let pid = rustix::net::sockopt::socket_peercred(&self.0).map_err(Error::from_io)?.pid;
        rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty())
            .map(Process)
            .map_err(Error::from_io)
    }
}

impl Process {
    /// Bounded, because a mount that another namespace still has keeps its daemon alive.
    pub(super) fn wait_for_exit(&self) {
        use rustix::event::{PollFd, PollFlags, poll};
        let _ = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], EXIT_WAIT.try_into().ok().as_ref());
    }
}

/// Makes every mount of the store on this host show what was just changed.
pub(crate) fn refresh_mounts(store: StoreId) {
    Client::all_of(store).into_iter().for_each(|client| drop(client.call::<()>(&Request::Refresh)));
}
