//! Decides on which thread a request is answered.
//!
//! A request runs on the thread that read it. If it would wait there, it runs again on tokio's
//! blocking pool and is answered from there, so a cold read never holds up a warm one.

use std::sync::Arc;

use fuser::*;

use crate::node::{Answer, Failure};
use crate::server::Server;

pub(crate) struct Requests {
    pub(crate) server: Arc<Server>,
    pub(crate) waiting: tokio::runtime::Handle,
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

impl Requests {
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
        self.server.linger.after_answer();
    }

    pub(crate) fn serve_later<R: Refusable, T>(
        &self,
        mut reply: R,
        work: impl Fn(&Server, &mut R) -> Answer<T> + Send + 'static,
        send: impl FnOnce(&Server, R, T) + Send + 'static,
    ) {
        let server = self.server.clone();
        self.waiting.spawn_blocking(move || {
            let result = work(&server, &mut reply);
            answer(&server, reply, result, send);
        });
    }
}
