//! facetfs: a FUSE file system over content-addressed storage.
//!
//! Programs use facetfs through its command line, its JSON output and its mount. The Rust API is only
//! the entry point of the `facetfs` binary.

mod artifact;
mod base;
mod boot;
mod build;
mod cas;
mod cli;
mod config;
mod daemon;
mod diamond;
mod doctor;
#[cfg(feature = "fuzz")]
mod fuzz;
mod gc;
mod host;
mod job;
mod repo;
mod roots;
mod store;
mod transfer;
mod tree;
mod view;
mod workspace;

use base::error::{Error, ErrorKind, Result};

/// Runs `facetfs` with this process's arguments, and ends the process with its exit code.
pub fn run_command_line() -> ! {
    cli::main()
}
