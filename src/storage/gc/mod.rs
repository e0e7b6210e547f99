//! Reclaims space, checks the store, and accounts for its size. `docs/gc.md` says why it is safe.

mod claim;
mod collect;
mod copies;
mod indexes;
mod inventory;
mod kept;
mod mark;
mod pages;
mod pins;
mod repack;
pub(crate) mod roots;
mod survey;
mod usage;
mod verify;

pub(crate) use collect::{GcOptions, collect};
pub(crate) use usage::{held_bytes, usage};
pub(crate) use verify::{VerifyOptions, verify};
