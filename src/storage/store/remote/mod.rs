//! Stores behind HTTP: buckets, and a directory on a web server.
//!
//! A [`link`] makes one try of a request, and turns whatever goes wrong into a [`fault`]. [`retry`]
//! repeats the whole call, so each try is signed afresh. `object_store` only spells the requests.

mod aws;
mod bucket;
mod fault;
mod link;
mod provider;
mod redact;
mod retry;
mod throttle;
mod variables;
mod web;

pub(super) use bucket::BucketBackend;
pub(super) use web::WebBackend;
