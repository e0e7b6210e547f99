//! The store: the only truth that hosts share. It holds immutable objects and mutable records.

mod answers;
mod backend;
mod catalog;
mod format;
mod handle;
mod local;
mod location;
mod lookahead;
mod metered;
mod mirror;
mod pace;
mod record;
mod remembered;
mod remote;
mod reserve;
mod scan;
mod sharing;

pub(crate) use answers::{Answers, Recorder};
pub(crate) use backend::TEMPORARY_DIR;
pub(crate) use format::{ChunkSizes, MAX_CHUNK_BYTES, StoreFormat, StoreId, prove_conditional_writes};
pub(crate) use handle::Store;
pub(crate) use location::StoreUrl;
pub(crate) use lookahead::NamedBy;
pub(crate) use mirror::Mirror;
pub(crate) use pace::{Pacing, RateLimit};
pub(crate) use record::{Change, FENCE, Record, Slot};
