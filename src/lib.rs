//! facetfs: a FUSE file system over content-addressed storage.
//!
//! Programs use facetfs through its command line, its JSON output and its mount. The Rust API is only
//! the entry point of the `facetfs` binary.

mod base;
mod cli;
mod facets;
mod fs;
#[cfg(feature = "fuzz")]
#[path = "../tests/fuzz/targets.rs"]
mod fuzz;
mod serve;
mod storage;

use base::error::{Error, ErrorKind, Result};

/// Runs `facetfs` with this process's arguments, and ends the process with its exit code.
pub fn run_command_line() -> ! {
    cli::main()
}
