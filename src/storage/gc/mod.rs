//! Reclaims space, checks the store, and accounts for its size. `docs/gc.md` says why it is safe.

mod collect;
mod indexes;
mod inventory;
mod mark;
mod pins;
mod repack;
pub(crate) mod roots;
mod survey;
mod usage;
mod verify;

pub(crate) use collect::{GcOptions, collect};
pub(crate) use usage::usage;
pub(crate) use verify::{VerifyOptions, verify};
