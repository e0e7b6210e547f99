//! Turns a split's closed files into stored content.
//!
//! Work goes in batches. One takes the small files that are ready, and then works on large ones for a
//! bounded time, smallest first. A staging file is kept until a confirmed pin covers its bytes and the
//! journal durably says so. A large file that only grows is begun while it is still open.

mod background;
mod job;
mod queue;
mod uploader;

pub(super) use background::Background;
pub(super) use queue::Urgency;
pub(super) use uploader::{Exclusive, Uploader};
