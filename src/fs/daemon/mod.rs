//! The process behind a mount: it starts it, keeps it tidy, answers commands, reloads it, and ends it cleanly.

mod admission;
mod chores;
pub(crate) mod control;
mod detach;
mod handler;
mod handover;
mod image;
mod metrics;
mod pins;
pub(crate) mod point;
pub(crate) mod protocol;
mod reload;
mod resume;
mod run;
mod running;
mod signals;
pub(crate) mod stats;
mod tunnel;
pub(crate) mod upgrade;

pub(crate) use detach::{Launcher, launch};
pub(crate) use handover::Role;
pub(crate) use resume::resume;
pub(crate) use run::{MountRequest, run};
