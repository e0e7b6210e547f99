//! The process behind a mount: it starts it, keeps it tidy, answers commands, and ends it cleanly.

mod chores;
pub(crate) mod control;
mod detach;
mod handler;
mod metrics;
mod pins;
pub(crate) mod point;
pub(crate) mod protocol;
mod run;
mod running;
pub(crate) mod stats;
mod tunnel;

pub(crate) use detach::{Launcher, launch};
pub(crate) use run::{MountRequest, run};
