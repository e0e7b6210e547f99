//! A connection to an SQLite file.

use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rusqlite::types::ValueRef;
use rusqlite::{ErrorCode, Statement};

use super::row::{Arg, Row};
use crate::{Error, ErrorKind, Result};

const SETUP: &str = "PRAGMA busy_timeout = 60000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; \
    PRAGMA foreign_keys = ON";
const SETUP_TIMEOUT: Duration = Duration::from_secs(10);
const CACHED_STATEMENTS: usize = 100;

pub(super) struct Connection(rusqlite::Connection);

fn failure(cause: rusqlite::Error) -> Error {
    let kind = match cause.sqlite_error_code() {
        Some(
            ErrorCode::DatabaseBusy
            | ErrorCode::DatabaseLocked
            | ErrorCode::SystemIoFailure
            | ErrorCode::DiskFull
            | ErrorCode::OutOfMemory
            | ErrorCode::FileLockingProtocolFailed,
        ) => ErrorKind::Unreachable,
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => ErrorKind::Corrupt,
        _ => ErrorKind::Other,
    };
    Error::new(kind, cause.to_string())
}

fn value_of(stored: ValueRef<'_>) -> Option<Arg> {
    match stored {
        ValueRef::Integer(number) => Some(Arg::Int(number)),
        ValueRef::Text(bytes) => String::from_utf8(bytes.to_vec()).ok().map(Arg::Text),
        _ => None,
    }
}

fn execute(statement: &mut Statement<'_>, args: &[Arg]) -> rusqlite::Result<Vec<Row>> {
    // To SQLite `$2` is a name, whose place is where it first appears.
    for (number, arg) in (1..).zip(args) {
        let name = format!("${number}");
        match arg {
            Arg::Int(value) => statement.raw_bind_parameter(name.as_str(), value)?,
            Arg::Text(value) => statement.raw_bind_parameter(name.as_str(), value)?,
        }
    }
    let columns: Rc<[String]> = statement.column_names().map(String::from).collect();
    let (mut cursor, mut rows) = (statement.raw_query(), Vec::new());
    while let Some(row) = cursor.next()? {
        let values = (0..columns.len()).map(|column| row.get_ref(column).ok().and_then(value_of)).collect();
        rows.push(Row { columns: columns.clone(), values });
    }
    Ok(rows)
}

impl Connection {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let mut connection = Self(rusqlite::Connection::open(path).map_err(failure)?);
        connection.0.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        // SQLite does not wait for the lock that the first change to WAL needs.
        let started = Instant::now();
        while let Err(error) = connection.script(SETUP) {
            if error.kind() != ErrorKind::Unreachable || started.elapsed() > SETUP_TIMEOUT {
                return Err(error);
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(1..20)));
        }
        Ok(connection)
    }

    pub(super) fn script(&mut self, sql: &str) -> Result<()> {
        self.0.execute_batch(sql).map_err(failure)
    }

    pub(super) fn query(&mut self, sql: &str, args: &[Arg]) -> Result<Vec<Row>> {
        let mut statement = self.0.prepare_cached(sql).map_err(failure)?;
        execute(&mut statement, args).map_err(failure)
    }
}
