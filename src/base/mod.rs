//! Small pieces that every layer uses and that depend on no layer.

pub(crate) mod batcher;
pub(crate) mod compression;
pub(crate) mod error;
pub(crate) mod failpoint;
pub(crate) mod files;
pub(crate) mod hashing;
pub(crate) mod id;
pub(crate) mod input;
pub(crate) mod log;
pub(crate) mod mounts;
pub(crate) mod name;
pub(crate) mod parallel;
pub(crate) mod patience;
pub(crate) mod pool;
pub(crate) mod process;
pub(crate) mod progress;
pub(crate) mod prometheus;
pub(crate) mod text;
pub(crate) mod units;
pub(crate) mod wire;
pub(crate) mod yaml;
