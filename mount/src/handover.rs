//! Hands a live connection to another program.
//!
//! The kernel queues requests for as long as someone has the device open. So it is enough to stop between
//! requests, and to pass on the device with what the kernel believes: the terms, its inodes and its open files.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::backing::LargeFile;
use crate::dispatch::Dispatcher;
use crate::inodes::SavedInode;
use crate::node::{FileSystem, Node};
use crate::server::Server;
use crate::session::{MountOptions, Privileges, Session, config_for};
use crate::terms::Terms;
use crate::volatile::ServedEntry;

/// How long requests are held up for those under way, at the first try and at most. A request under way
/// may be waiting for one that is held up, so a try must be able to give up.
const PATIENCE: std::ops::RangeInclusive<Duration> = Duration::from_millis(20)..=Duration::from_secs(4);

/// All that is known of a connection but its nodes. Whoever stores it must give its layout a version.
#[derive(Serialize, Deserialize)]
pub struct Connection {
    terms: Terms,
    no_passthrough: Option<String>,
    inodes: Vec<SavedInode>,
    large_files: HashMap<u64, LargeFile>,
    served: Vec<ServedEntry>,
}

/// A session that has answered every request that it has read, and reads no more until this is dropped.
pub struct Paused<'a>(&'a Server);

impl Session {
    /// Pauses the session, which must be mounted at `point`. It fails with `TimedOut`, and goes on serving,
    /// if requests are still under way at `deadline`.
    pub fn pause(&self, point: &Path, deadline: Instant) -> io::Result<Paused<'_>> {
        let (gate, mut patience) = (&self.server.gate, *PATIENCE.start());
        // So a request that is stalled holds up no other.
        while gate.outwait_passes(deadline) {
            let paused = Paused(&self.server);
            gate.begin_closing();
            let (closing, point) = (gate.clone(), point.to_owned());
            // Its last call may stay in the kernel's queue, from where the end of the thread takes it back.
            let stop_threads =
                move || while closing.has_threads_to_stop() && rustix::fs::statfs(&point).is_ok() {};
            std::thread::Builder::new().name("pause".into()).spawn(stop_threads)?;
            if gate.finish_closing(patience) {
                return Ok(paused);
            }
            if Instant::now() > deadline {
                break;
            }
            patience = (patience * 2).min(*PATIENCE.end());
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}

impl Paused<'_> {
    /// The connection's `/dev/fuse`.
    pub fn device(&self) -> BorrowedFd<'_> {
        self.0.device.get().expect("a session has its device").as_fd()
    }

    /// The connection, and the nodes that the kernel holds, of which the root is the first.
    pub fn save(&self) -> (Connection, Vec<Arc<dyn Node>>) {
        let server = self.0;
        server.flush_trail();
        let (inodes, nodes) = server.inodes.save();
        let connection = Connection {
            terms: *server.terms.get().expect("a session has had its handshake"),
            no_passthrough: server.no_passthrough.get().cloned(),
            large_files: server.large_files.0.lock().clone(),
            served: server.served.save(),
            inodes,
        };
        (connection, nodes)
    }
}

impl Drop for Paused<'_> {
    fn drop(&mut self) {
        self.0.gate.open();
    }
}

/// A session that is ready to take a connection over, and has not touched it yet.
pub struct Successor {
    server: Arc<Server>,
    session: fuser::Session<Dispatcher>,
}

impl Successor {
    /// `nodes` stand for those that [`Paused::save`] gave, in the same order.
    pub fn new(
        fs: Arc<dyn FileSystem>,
        options: &MountOptions,
        connection: Connection,
        nodes: Vec<Arc<dyn Node>>,
    ) -> io::Result<Self> {
        let Connection { terms, no_passthrough, inodes, large_files, served } = connection;
        if inodes.len() != nodes.len() {
            return Err(io::Error::other("the nodes are not those of the connection"));
        }
        let server = Arc::new(Server::new(fs, options.read_only));
        server.inodes.restore(inodes, nodes);
        server.served.restore(served);
        *server.large_files.0.lock() = large_files;
        let _ = server.terms.set(terms);
        let _ = no_passthrough.map(|why| server.no_passthrough.set(why));

        // `fuser` begins with a handshake, and the kernel makes only one. So a socket plays the kernel's part.
        let (kernel, ours) = UnixDatagram::pair()?;
        kernel.send(&terms.opening_request())?;
        let config = config_for(options, Privileges::default());
        let session =
            fuser::Session::from_fd(Dispatcher::new(server.clone())?, ours.into(), config.acl, config)?;
        Ok(Self { server, session })
    }

    /// Takes `device`, but reads no request before [`Session::proceed`]. `on_end` is called once the kernel
    /// has let go of it.
    pub fn take_over(
        self,
        device: OwnedFd,
        on_end: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Session> {
        // SAFETY: both are open. The session's descriptor stays open, and is the device from now on.
        if unsafe { libc::dup3(device.as_raw_fd(), self.session.as_fd().as_raw_fd(), libc::O_CLOEXEC) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Session::prepare(self.server, self.session, on_end)
    }
}
