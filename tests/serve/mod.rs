mod access;
mod assets;
mod blobs;
mod client;
mod clients;
mod crashes;
mod eviction;
mod limits;
mod results;
mod server;
mod web;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use rustix::process::Signal;
use tonic::Code;

use crate::on_both_backends;
use crate::support::{Backend, Host, assert_contains, random_bytes, wait_until};
use client::{Client, code_of, digest_of, directory_of, result_of};
use server::Server;

/// Larger than any message, and than a value that the log holds itself.
const LARGE: usize = 9 << 20;

/// The first run condemns, and the second deletes.
fn collect(host: &Host) {
    host.sh("facetfs gc --grace 0s; facetfs gc --grace 0s");
}
