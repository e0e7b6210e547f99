//! PostgreSQL through libpq, so that an address, a variable or a file means what it means to `psql`.
//!
//! Nothing outlives a transaction, neither a setting nor a prepared statement, which is what a pooler needs.

mod address;
mod connection;
mod failure;
mod libpq;

pub(super) use address::Address;
pub(super) use connection::Connection;
pub(in crate::facets::job) use failure::found_no_server;
