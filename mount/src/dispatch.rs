//! Decides on which thread a request is answered.
//!
//! A request runs on the thread that read it. If it would wait there, it runs again in the lane of what
//! it waits for, and is answered from there. Each lane has threads of its own, so any number of stalled
//! requests hold up only those that wait for the same thing.

use std::io;
use std::sync::Arc;

use fuser::{
    Errno, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};
use tokio::runtime::Runtime;

use crate::node::{Answer, Failure, WAIT_RANKS};
use crate::server::Server;

/// How many requests may wait in one lane at once. The rest queue.
const LANE_THREADS: usize = 64;
const LANE_STACK_BYTES: usize = 16 << 20;
/// For requests that wait for the kernel, which may in turn wait for a request in any other lane.
const KERNEL_LANE: usize = WAIT_RANKS;

/// A pool for each rank of waiting, and then [`KERNEL_LANE`]. Threads start when they are needed.
struct Lanes(Vec<Runtime>);

impl Lanes {
    fn new() -> io::Result<Self> {
        let lane = |number| {
            tokio::runtime::Builder::new_current_thread()
                .max_blocking_threads(LANE_THREADS)
                .thread_stack_size(LANE_STACK_BYTES)
                .thread_name(format!("waiting-{number}"))
                .build()
        };
        (0..=KERNEL_LANE).map(lane).collect::<io::Result<_>>().map(Self)
    }
}

impl Drop for Lanes {
    /// A thread may be waiting on the store, or be the one that drops this.
    fn drop(&mut self) {
        self.0.drain(..).for_each(Runtime::shutdown_background);
    }
}

#[derive(Clone)]
pub(crate) struct Dispatcher {
    pub(crate) server: Arc<Server>,
    lanes: Arc<Lanes>,
}

pub(crate) trait Refusable: Send + 'static {
    fn refuse(self, errno: Errno);
}

macro_rules! refusable {
    ($($reply:ty),*) => {$(
        impl Refusable for $reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}
refusable!(
    ReplyAttr,
    ReplyCreate,
    ReplyData,
    ReplyDirectoryPlus,
    ReplyEmpty,
    ReplyEntry,
    ReplyIoctl,
    ReplyLseek,
    ReplyOpen,
    ReplyStatfs,
    ReplyWrite,
    ReplyXattr
);

fn answer<R: Refusable, T>(server: &Server, reply: R, result: Answer<T>, send: impl FnOnce(&Server, R, T)) {
    match result {
        Ok(value) => send(server, reply, value),
        Err(Failure::Errno(errno)) => reply.refuse(Errno::from_i32(errno)),
        Err(Failure::WouldWait) => reply.refuse(Errno::EIO),
    }
}

impl Dispatcher {
    pub(crate) fn new(server: Arc<Server>) -> io::Result<Self> {
        Ok(Self { server, lanes: Arc::new(Lanes::new()?) })
    }

    /// Begins every request.
    pub(crate) fn count(&self, request: &'static str) {
        self.server.fs.forbid_waiting();
        *self.server.request_counts.lock().entry(request).or_default() += 1;
    }

    pub(crate) fn serve<R: Refusable, T>(
        &self,
        request: &'static str,
        mut reply: R,
        work: impl Fn(&Server, &mut R) -> Answer<T> + Send + 'static,
        send: impl FnOnce(&Server, R, T) + Send + 'static,
    ) {
        self.count(request);
        match work(&self.server, &mut reply) {
            Err(Failure::WouldWait) => self.serve_later(reply, work, send),
            result => self.answer_now(reply, result, send),
        }
    }

    pub(crate) fn answer_now<R: Refusable, T>(
        &self,
        reply: R,
        result: Answer<T>,
        send: impl FnOnce(&Server, R, T),
    ) {
        answer(&self.server, reply, result, send);
        self.server.device.get().inspect(|device| self.server.linger.after_answer(device));
    }

    /// For a request whose `work` has just answered [`Failure::WouldWait`] on this thread.
    pub(crate) fn serve_later<R: Refusable, T>(
        &self,
        reply: R,
        work: impl Fn(&Server, &mut R) -> Answer<T> + Send + 'static,
        send: impl FnOnce(&Server, R, T) + Send + 'static,
    ) {
        self.serve_in(self.server.fs.refused_rank(), reply, work, send);
    }

    /// For a request whose `work` makes the kernel send other requests, and waits for them.
    pub(crate) fn serve_aside<R: Refusable, T>(
        &self,
        request: &'static str,
        reply: R,
        work: impl Fn(&Server, &mut R) -> Answer<T> + Send + 'static,
        send: impl FnOnce(&Server, R, T) + Send + 'static,
    ) {
        self.count(request);
        self.serve_in(KERNEL_LANE, reply, work, send);
    }

    /// For a request whose `work` reads this host's disk without asking whether it may wait.
    pub(crate) fn serve_from_disk<R: Refusable, T>(
        &self,
        request: &'static str,
        reply: R,
        work: impl Fn(&Server, &mut R) -> Answer<T> + Send + 'static,
        send: impl FnOnce(&Server, R, T) + Send + 'static,
    ) {
        self.count(request);
        self.serve_in(0, reply, work, send);
    }

    fn serve_in<R: Refusable, T>(
        &self,
        lane: usize,
        mut reply: R,
        work: impl Fn(&Server, &mut R) -> Answer<T> + Send + 'static,
        send: impl FnOnce(&Server, R, T) + Send + 'static,
    ) {
        let (dispatcher, pass) = (self.clone(), self.server.gate.pass());
        self.lanes.0[lane.min(KERNEL_LANE)].spawn_blocking(move || {
            let server = &dispatcher.server;
            server.fs.allow_waiting(lane.min(WAIT_RANKS - 1));
            match work(server, &mut reply) {
                Err(Failure::WouldWait) if server.fs.refused_rank() > lane => {
                    dispatcher.serve_later(reply, work, send);
                }
                result => answer(server, reply, result, send),
            }
            drop(pass);
        });
    }
}
