//! Carries a command's request to the daemon through the mount itself, as `ioctl`s.
//!
//! That reaches it from a container, which can neither see its socket nor tell who is listening there.
//! An `ioctl` is small and cannot be interrupted, so the request goes in pieces, and the command polls for
//! the reply. Both ends name the exchange by a random token.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use facetfs_mount::{Answer, Caller, Failure};
use parking_lot::Mutex;

use super::protocol::{COMMANDS, MAX_REQUEST_BYTES, Peer, Respond};
use crate::base::id::Token;
use crate::base::process::groups_of;
use crate::base::wire::{Decoder, Encode};

/// An argument is a token, a step, and a piece with its length, padded to this size.
const ARGUMENT_BYTES: usize = 8192;
const PIECE_BYTES: usize = ARGUMENT_BYTES - 32;
const NUMBER: u32 = libc::_IOWR::<[u8; ARGUMENT_BYTES]>(0xfa, 1) as u32;
const MAX_EXCHANGES_OF_A_USER: usize = 64;
const ABANDONED_AFTER: Duration = Duration::from_secs(600);
/// A command that is alive asks far more often than this.
const SILENT_AFTER: Duration = Duration::from_secs(5);
const POLL: std::ops::RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_millis(100);

/// A piece that more follow. With no bytes, it asks for the reply or says that there is none yet.
const MORE: u8 = 0;
const LAST: u8 = 1;

fn encode(token: Token, step: u8, piece: &[u8]) -> Vec<u8> {
    let mut argument = [&token.0[..], &[step]].concat();
    argument.put_bytes(piece);
    argument.resize(ARGUMENT_BYTES, 0);
    argument
}

fn decode(argument: &[u8]) -> Option<(Token, u8, &[u8])> {
    let mut input = Decoder::new(argument);
    Some((Token(input.array().ok()?), input.byte().ok()?, input.bytes().ok()?))
}

/// Sends a request to the daemon of the mount at `point`, and returns its reply.
pub(super) fn exchange(point: &Path, request: &[u8]) -> io::Result<Vec<u8>> {
    let (dir, token) = (File::open(point)?, Token::random());
    let call = |step, piece| {
        let mut argument = encode(token, step, piece);
        // SAFETY: the kernel reads and writes as many bytes as `NUMBER` says, which `argument` has.
        if unsafe { libc::ioctl(dir.as_raw_fd(), NUMBER as _, argument.as_mut_ptr()) } != 0 {
            return Err(io::Error::last_os_error());
        }
        let (_, step, piece) = decode(&argument).ok_or(io::ErrorKind::InvalidData)?;
        Ok((step, piece.to_vec()))
    };
    request.chunks(PIECE_BYTES).try_for_each(|piece| call(MORE, piece).map(drop))?;
    call(LAST, &[])?;
    let (mut reply, mut pause) = (Vec::new(), *POLL.start());
    loop {
        let (step, piece) = call(MORE, &[])?;
        reply.extend_from_slice(&piece);
        if step == LAST {
            return Ok(reply);
        }
        if piece.is_empty() {
            std::thread::sleep(pause);
            pause = (pause * 2).min(*POLL.end());
        }
    }
}

enum Stage {
    Receiving(Vec<u8>),
    Working,
    Replying(Vec<u8>),
}

/// The daemon's end.
pub(super) struct Tunnel {
    respond: Respond,
    /// By user and token, with when each was last heard of.
    exchanges: Mutex<HashMap<(u32, Token), (Stage, Instant)>>,
}

impl Tunnel {
    pub(super) fn new(respond: Respond) -> Arc<Self> {
        Arc::new(Self { respond, exchanges: Mutex::default() })
    }

    /// Whether no command is waiting for a reply.
    pub(super) fn is_idle(&self) -> bool {
        let is_left = |(stage, heard): &(Stage, Instant)| {
            !matches!(stage, Stage::Working) && heard.elapsed() > SILENT_AFTER
        };
        self.exchanges.lock().values().all(is_left)
    }

    pub(super) fn ioctl(self: &Arc<Self>, caller: Caller, number: u32, argument: &[u8]) -> Answer<Vec<u8>> {
        let (token, step, piece) =
            decode(argument).filter(|_| number == NUMBER).ok_or(Failure::Errno(libc::ENOTTY))?;
        let (key, mut exchanges) = ((caller.uid, token), self.exchanges.lock());
        exchanges
            .retain(|_, (stage, heard)| matches!(stage, Stage::Working) || heard.elapsed() < ABANDONED_AFTER);
        let stage = match exchanges.remove(&key) {
            Some((stage, _)) => stage,
            None if piece.is_empty() => return Err(Failure::Errno(libc::ETIMEDOUT)),
            None if exchanges.keys().filter(|(uid, _)| *uid == caller.uid).count()
                >= MAX_EXCHANGES_OF_A_USER =>
            {
                return Err(Failure::Errno(libc::EBUSY));
            }
            None => Stage::Receiving(Vec::new()),
        };
        let (next, piece) = match stage {
            Stage::Receiving(request) if step == LAST => {
                self.start(caller, token, request);
                (Stage::Working, Vec::new())
            }
            Stage::Receiving(request) if request.len() as u64 > MAX_REQUEST_BYTES => {
                return Err(Failure::Errno(libc::E2BIG));
            }
            Stage::Receiving(request) => (Stage::Receiving([&request, piece].concat()), Vec::new()),
            Stage::Working => (Stage::Working, Vec::new()),
            Stage::Replying(reply) if reply.len() <= PIECE_BYTES => return Ok(encode(token, LAST, &reply)),
            Stage::Replying(mut reply) => (Stage::Replying(reply.split_off(PIECE_BYTES)), reply),
        };
        exchanges.insert(key, (next, Instant::now()));
        Ok(encode(token, MORE, &piece))
    }

    /// The caller is still waiting in its `ioctl`, so its process id is its own.
    fn start(self: &Arc<Self>, caller: Caller, token: Token, request: Vec<u8>) {
        let peer = Peer {
            uid: caller.uid,
            groups: groups_of(caller.pid).into_iter().chain([caller.gid]).collect(),
            connection: None,
        };
        let tunnel = self.clone();
        COMMANDS.queue(move || {
            let reply = (tunnel.respond)(&peer, &request);
            tunnel.exchanges.lock().insert((peer.uid, token), (Stage::Replying(reply), Instant::now()));
        });
    }
}
