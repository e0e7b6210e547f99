//! Tells the errors that pass from those that need someone to act.

use crate::base::text::show;
use crate::{Error, ErrorKind};

const LOGIN_REFUSALS: [&str; 7] = [
    "authentication failed",
    "no password supplied",
    "pg_hba.conf",
    "not permitted to log in",
    "permission denied for database",
    "requires a valid client certificate",
    "no such user",
];
const TLS_REFUSALS: [&str; 5] =
    ["certificate", "unknown ca", "private key", "does not support SSL", "channel binding"];

fn one_line(message: &str) -> String {
    show(message.split_whitespace().collect::<Vec<_>>().join(" "))
}

/// Whether no server answered an attempt to connect, as after a typo.
pub(in crate::facets::job) fn found_no_server(error: &Error) -> bool {
    error.errno() == Some(libc::ENOTCONN)
}

pub(super) fn of_lost_connection(message: String) -> Error {
    Error::unreachable(one_line(&message))
}

/// libpq keeps no SQLSTATE of an attempt to connect, so this goes by its words. They are English,
/// because the process sets no locale. A refusal in the server's other language counts as an outage.
pub(super) fn of_connecting(message: String) -> Error {
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
    let error = |kind| Error::new(kind, one_line(&message));
    if says(&LOGIN_REFUSALS) {
        error(ErrorKind::Denied).hint("check the user, PGPASSWORD or ~/.pgpass, and the server's pg_hba.conf")
    } else if says(&TLS_REFUSALS) {
        error(ErrorKind::Other).hint("check sslmode, sslrootcert, sslcert and sslkey")
    } else if says(&["\" does not exist", "no such database", "unsupported startup parameter"]) {
        error(ErrorKind::Other)
    } else if says(&["invalid integer value", "invalid port number"])
        || !says(&["connection to server", "could not translate host name"])
    {
        error(ErrorKind::BadInput).hint("check --database, the PG variables and any service file")
    } else if says(&["FATAL:", "ERROR:", "session is ", "hot standby mode"]) {
        error(ErrorKind::Unreachable)
    } else {
        error(ErrorKind::Unreachable).with_errno(Some(libc::ENOTCONN))
    }
}

/// An error passes unless its SQLSTATE says that the same statement would fail the same way.
pub(super) fn of_statement(state: &str, message: &str) -> Error {
    let kind = match (state, state.get(..2).unwrap_or_default()) {
        ("XX001" | "XX002", _) => ErrorKind::Corrupt,
        ("42501", _) => ErrorKind::Denied,
        // Unsupported, cardinality, data, constraint, no schema, syntax or missing table, program limit.
        (_, "0A" | "21" | "22" | "23" | "3F" | "42" | "54") => ErrorKind::Other,
        _ => ErrorKind::Unreachable,
    };
    Error::new(kind, one_line(message))
}
