//! The product as it is handed over: its manual, messages, promises and package.

mod compatibility;
mod manual;
mod mistakes;
mod service;

use std::path::{Path, PathBuf};

pub fn in_checkout(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}
