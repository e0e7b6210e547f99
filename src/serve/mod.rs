//! `facetfs serve`: the remote cache over gRPC and HTTP, on one port.
//!
//! Its asynchronous threads only move bytes. Whatever may wait for a disk or for the store goes to a pool.

mod access;
mod admission;
mod connection;
mod dav;
mod download;
mod grpc;
mod metrics;
mod offload;
mod refusal;
mod router;
mod run;
mod tls;
mod upload;
mod web;

use std::sync::Arc;

use parking_lot::RwLock;

use crate::facets::cache::RemoteCache;
use access::Access;
pub(crate) use access::Rules;
use admission::Capacity;
use metrics::Metrics;
pub(crate) use run::{Options, Server};
pub(crate) use tls::TlsFiles;

/// What all requests share.
struct Shared {
    cache: Arc<RemoteCache>,
    access: RwLock<Access>,
    capacity: Capacity,
    metrics: Metrics,
}
