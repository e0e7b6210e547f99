//! The scheduler's state, in SQLite or PostgreSQL.
//!
//! Writers take turns under one lock, so each transaction sees and leaves a consistent whole. A job's
//! transition touches only its own row and its dependents', through indexes, which keeps turns short.

mod database;
mod dispatch;
mod good;
mod groups;
mod location;
mod moves;
mod pieces;
mod postgres;
pub(crate) mod report;
mod row;
mod sql;
mod sqlite;
#[cfg(test)]
mod tests;

pub(crate) use database::Database;
pub(crate) use dispatch::Scope;
pub(super) use dispatch::{Claim, Materials, Outcome, Standing};
pub(crate) use groups::Policy;
pub(crate) use location::Location;
pub(super) use pieces::LogNews;
pub(super) use postgres::found_no_server;
