//! The scheduler's state, in SQLite or PostgreSQL.
//!
//! Writers take turns under one lock, so each transaction sees and leaves a consistent whole. A job's
//! transition touches only its own row and its dependents', through indexes, which keeps turns short.

mod database;
mod dispatch;
mod groups;
mod location;
mod moves;
mod postgres;
pub(crate) mod report;
mod row;
mod sql;
mod sqlite;
#[cfg(test)]
mod tests;

pub(crate) use database::Database;
pub(super) use dispatch::{Claim, Materials, Outcome, Standing};
pub(super) use groups::Inputs;
pub(crate) use groups::Policy;
pub(crate) use location::Location;
pub(super) use postgres::found_no_server;
