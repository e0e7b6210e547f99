//! What commands ask of a mount's daemon: one line of JSON each way.

use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::pool::Pool;
use crate::facets::diamond::CommitRequest;
use crate::storage::store::StoreId;
use crate::{Error, Result};

pub(super) const MAX_REQUEST_BYTES: u64 = 1 << 20;
pub(super) static COMMANDS: Pool = Pool::new("command", 256);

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
    /// A daemon that would drop the request's `meta` unread does not know this name, and refuses.
    CommitWithMeta {
        path: Vec<u8>,
        request: CommitRequest,
    },
    Prefetch {
        path: Vec<u8>,
    },
    /// Answered with an [`Origin`].
    Trace {
        path: Vec<u8>,
    },
    /// This host has changed these records.
    Changed {
        keys: Vec<String>,
    },
    /// This host may have changed any record.
    Refresh,
    Stats,
    /// Make all that was written durable.
    Sync,
    /// Become this binary, after waiting at most so long for what is under way.
    Reload {
        binary: Vec<u8>,
        wait: Duration,
    },
}

impl Request {
    pub(crate) fn commit(path: Vec<u8>, request: CommitRequest) -> Self {
        if request.meta.is_empty() {
            Self::Commit { path, request }
        } else {
            Self::CommitWithMeta { path, request }
        }
    }
}

/// What another daemon needs to serve a path of this mount, from the same cache.
#[derive(Serialize, Deserialize)]
pub(crate) struct Origin {
    /// From the top of the whole tree.
    pub(crate) path: Vec<u8>,
    pub(crate) store: OsString,
    pub(crate) store_id: StoreId,
    pub(crate) state_root: OsString,
    pub(crate) cache_size: Option<u64>,
}

/// Who is asking, as the kernel says.
pub(super) struct Peer {
    pub(super) uid: u32,
    pub(super) groups: Vec<u32>,
    /// `None` if the request came through the mount.
    pub(super) connection: Option<Arc<UnixStream>>,
}

/// Turns a peer's request into its reply.
pub(super) type Respond = Arc<dyn Fn(&Peer, &[u8]) -> Vec<u8> + Send + Sync>;

pub(super) fn responder(
    handle: impl Fn(&Peer, Request) -> Result<serde_json::Value> + Send + Sync + 'static,
) -> Respond {
    Arc::new(move |peer, line| {
        let request = serde_json::from_slice(line).map_err(|cause| {
            Error::bad_input(format!("the mount's daemon does not understand this request: {cause}"))
                .hint("mount again with this version of facetfs")
        });
        line_of(&request.and_then(|request| handle(peer, request)))
    })
}

pub(super) fn line_of(value: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).expect("requests and replies have only text for keys");
    line.push(b'\n');
    line
}

/// Has `exchange` carry a request, and reads the reply that it brings back.
pub(super) fn call<T: DeserializeOwned>(
    request: &Request,
    exchange: impl FnOnce(&[u8]) -> std::io::Result<Vec<u8>>,
) -> Result<T> {
    let reply = exchange(&line_of(request)).and_then(|line| Ok(serde_json::from_slice(&line)?));
    reply.unwrap_or_else(|cause| {
        Err(Error::other(format!("the mount's daemon gave no answer: {cause}"))
            .hint("mount again on the same path, and repeat the command"))
    })
}
