//! The channel between commands and a mount's daemon: an abstract socket.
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

use super::admission::Admission;
use super::protocol::{self, COMMANDS, MAX_REQUEST_BYTES, Peer, Request, Respond};
use super::tunnel;
use crate::base::id::Token;
use crate::base::mounts::{MountEntry, mounts_and_images};
use crate::base::parallel::{self, Slots};
use crate::base::process::sees_all_users;
use crate::base::text::to_text;
use crate::storage::store::StoreId;
use crate::{Error, ErrorKind, Result};

/// For a peer to send its request, and for a daemon to answer one that it answers from memory.
const PROMPT: Duration = Duration::from_secs(5);
const RELOAD_TIME: Duration = Duration::from_secs(300);
static CONNECTIONS: Slots = Slots::new(128);

/// Fills `value`, which must be plain numbers, and returns how many bytes of it are set.
fn socket_option<T: Copy>(stream: &UnixStream, name: libc::c_int, value: &mut [T]) -> std::io::Result<usize> {
    let mut len = size_of_val(value) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, which `value` has, and then their count to `len`.
    let status = unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, name, value.as_mut_ptr().cast(), &raw mut len)
    };
    if status == 0 { Ok(len as usize) } else { Err(std::io::Error::last_os_error()) }
}

/// Not through `rustix`, whose type cannot hold the process id 0 of a peer in another PID namespace.
fn credentials_of(stream: &UnixStream) -> std::io::Result<libc::ucred> {
    let mut credentials = [libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX }];
    socket_option(stream, libc::SO_PEERCRED, &mut credentials).map(|_| credentials[0])
}

fn peer_of(stream: &Arc<UnixStream>) -> std::io::Result<Peer> {
    let (credentials, mut groups) = (credentials_of(stream)?, vec![0_u32; 4096]);
    let len = socket_option(stream, libc::SO_PEERGROUPS, &mut groups).unwrap_or(0);
    groups.truncate(len / size_of::<u32>());
    groups.push(credentials.gid);
    Ok(Peer { uid: credentials.uid, groups, connection: Some(stream.clone()) })
}

pub(super) fn bind(store: StoreId, device: u64) -> Result<UnixListener> {
    SocketAddr::from_abstract_name(format!("facetfs/{store}/{device}/{}", Token::random()))
        .and_then(|address| UnixListener::bind_addr(&address))
        .map_err(|cause| Error::other(format!("cannot open the control channel: {cause}")))
}

pub(super) fn serve(listener: UnixListener, admission: Admission, respond: Respond) {
    parallel::spawn("control", move || {
        loop {
            let admitted = admission.next(&listener);
            let Ok((stream, _)) = listener.accept() else {
                // Out of descriptors, most likely. The connection stays queued.
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            let (slot, respond) = (CONNECTIONS.take(), respond.clone());
            COMMANDS.queue(move || drop((answer(&Arc::new(stream), &respond), slot, admitted)));
        }
    });
}

fn answer(connection: &Arc<UnixStream>, respond: &Respond) -> std::io::Result<()> {
    let mut stream = &**connection;
    stream.set_read_timeout(Some(PROMPT))?;
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line)?;
    stream.write_all(&respond(&peer_of(connection)?, &line))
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

/// A connection to a daemon, for one request.
pub(crate) struct Client(UnixStream);

/// A daemon's process, to wait for.
pub(super) struct Process(OwnedFd);

/// Asks the daemon of `mount`, from wherever the mount can be seen.
pub(crate) fn ask<T: DeserializeOwned>(mount: &MountEntry, request: &Request) -> Result<T> {
    match Client::connect(mount) {
        Some(client) => client.call(request),
        None => protocol::call(request, |line| tunnel::exchange(&mount.point, line)),
    }
}

impl Client {
    /// `None` unless the socket can be reached, and is certainly the mount's.
    pub(super) fn connect(mount: &MountEntry) -> Option<Self> {
        let open = |name: &String| Self::open(name).filter(|client| client.is_run_by(mount.owner));
        let of_device = sockets().into_iter().filter(|(_, _, device)| *device == mount.device);
        let mut names: Vec<_> = of_device.map(|(name, ..)| name).collect();
        // The kernel gives a device number out again at once, while its last daemon may still be ending.
        if names.len() > 1 {
            names.sort_by_cached_key(|name| {
                let stats =
                    open(name).and_then(|client| client.call::<serde_json::Value>(&Request::Stats).ok());
                let stats = stats.unwrap_or_default();
                (
                    stats["ending"] == true,
                    stats["path"] != to_text(mount.point.as_os_str().as_encoded_bytes()),
                )
            });
        }
        names.iter().find_map(open)
    }

    /// One for each mount of this store on this host. In a user namespace, which hides who is listening,
    /// they are taken on trust, so ask them nothing that matters.
    pub(crate) fn all_of(store: StoreId) -> Vec<Self> {
        let mounts = mounts_and_images();
        if mounts.is_empty() {
            return Vec::new();
        }
        let open = |(name, _, device): (String, StoreId, u64)| {
            let mount = mounts.iter().find(|mount| mount.device == device)?;
            Self::open(&name).filter(|client| client.is_run_by(mount.owner) || !sees_all_users())
        };
        sockets().into_iter().filter(|(_, served, _)| *served == store).filter_map(open).collect()
    }

    fn open(name: &str) -> Option<Self> {
        UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).ok()?).ok().map(Self)
    }

    fn is_run_by(&self, uid: u32) -> bool {
        credentials_of(&self.0).is_ok_and(|peer| peer.uid == uid)
    }

    /// Sends the request, and waits for its reply.
    pub(crate) fn call<T: DeserializeOwned>(mut self, request: &Request) -> Result<T> {
        let limit = match request {
            Request::Changed { .. } | Request::Refresh | Request::Stats => Some(PROMPT),
            // It waits twice. One user's daemon must not hold up an upgrade of the host for good.
            Request::Reload { wait, .. } => Some(wait.saturating_mul(2).saturating_add(RELOAD_TIME)),
            _ => None,
        };
        protocol::call(request, |line| {
            self.0.set_read_timeout(limit)?;
            self.0.write_all(line)?;
            let mut reply = Vec::new();
            BufReader::new(&self.0).read_until(b'\n', &mut reply).map(|_| reply)
        })
    }

    /// `None` where the process is in another PID namespace.
    pub(super) fn process(self) -> Option<Process> {
        let pid = rustix::process::Pid::from_raw(credentials_of(&self.0).ok()?.pid)?;
        rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty()).map(Process).ok()
    }
}

impl Process {
    pub(super) fn ends_within(&self, timeout: Duration) -> bool {
        use rustix::event::{PollFd, PollFlags, poll};
        poll(&mut [PollFd::new(&self.0, PollFlags::IN)], timeout.try_into().ok().as_ref()) == Ok(1)
    }
}

/// Makes every mount of the store on this host show what was just changed: these records, or any.
pub(crate) fn refresh_mounts(store: StoreId, changed: Option<Vec<String>>) {
    let request = changed.map_or(Request::Refresh, |keys| Request::Changed { keys });
    let refuses =
        |client: Client| client.call::<()>(&request).is_err_and(|error| error.kind() == ErrorKind::BadInput);
    // A daemon of the first release knows only `Refresh`.
    if Client::all_of(store).into_iter().map(refuses).fold(false, |any, refused| any | refused) {
        Client::all_of(store).into_iter().for_each(|client| drop(client.call::<()>(&Request::Refresh)));
    }
}
