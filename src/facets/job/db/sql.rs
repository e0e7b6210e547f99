//! A synchronous connection that speaks the SQL which SQLite and PostgreSQL share.

use std::time::{Duration, Instant};

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Connection as _, Row as _};
use tokio::runtime::Runtime;

use super::location::Location;
use crate::{Error, ErrorKind, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(120);
const SQLITE_SETUP: &str =
    "PRAGMA busy_timeout = 60000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL";
/// A client that stalls loses the lock. And every statement here has an index, which the planner must
/// use even before it has statistics of a new group. A bitmap scan would read the entry of every job
/// that has ever run again and again, because only a plain index scan marks dead entries.
const POSTGRES_SETUP: &str = "SET idle_in_transaction_session_timeout = '30s'; \
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off; SET jit = off";

#[derive(Clone)]
pub(super) enum Arg {
    Int(i64),
    Text(String),
}

impl From<i64> for Arg {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<usize> for Arg {
    fn from(number: usize) -> Self {
        Self::Int(number as i64)
    }
}

impl From<&str> for Arg {
    /// PostgreSQL's text cannot hold a NUL.
    fn from(text: &str) -> Self {
        Self::Text(text.replace('\0', "\u{fffd}"))
    }
}

/// The values of `$1`, `$2` and so on.
macro_rules! args {
    ($($value:expr),* $(,)?) => { &[$($crate::facets::job::db::sql::Arg::from($value)),*] };
}
pub(super) use args;

pub(super) struct Row(AnyRow);

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::corrupt(format!("a row of the job database is damaged: {cause}"))
}

impl Row {
    pub(super) fn int(&self, column: &str) -> Result<i64> {
        self.0.try_get(column).map_err(damaged)
    }

    pub(super) fn text(&self, column: &str) -> Result<String> {
        self.0.try_get(column).map_err(damaged)
    }

    /// `None` for the empty text.
    pub(super) fn optional(&self, column: &str) -> Result<Option<String>> {
        Ok(Some(self.text(column)?).filter(|text| !text.is_empty()))
    }

    pub(super) fn json<T: serde::de::DeserializeOwned>(&self, column: &str) -> Result<T> {
        serde_json::from_str(&self.text(column)?).map_err(damaged)
    }
}

pub(super) fn to_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|cause| Error::other(cause.to_string()))
}

pub(super) struct Connection {
    inner: AnyConnection,
    runtime: Runtime,
    location: Location,
}

fn wait<T>(
    runtime: &Runtime,
    location: &Location,
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T> {
    let result = runtime.block_on(async { tokio::time::timeout(limit, work).await });
    result.unwrap_or_else(|_| Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into())).map_err(
        |cause| {
            let (kind, message) = match cause.as_database_error() {
                Some(refusal) => {
                    (kind_of(location, &refusal.code().unwrap_or_default()), refusal.message().to_owned())
                }
                None if matches!(cause, sqlx::Error::Configuration(_)) => {
                    (ErrorKind::BadInput, cause.to_string())
                }
                None => (ErrorKind::Unreachable, cause.to_string()),
            };
            Error::new(kind, format!("database {location}: {}", location.redact(message)))
                .hint("check the database, and --database or FACETFS_DATABASE")
        },
    )
}

fn kind_of(location: &Location, code: &str) -> ErrorKind {
    match location {
        // The low byte is the primary code: busy, locked, I/O error; corrupt, not a database.
        Location::Sqlite(_) => match code.parse::<u32>().unwrap_or(0) & 0xff {
            5 | 6 | 10 => ErrorKind::Unreachable,
            11 | 26 => ErrorKind::Corrupt,
            _ => ErrorKind::Other,
        },
        // Connection, transaction state, rollback, resources, operator intervention.
        Location::Postgres(_) => match code.get(..2) {
            Some("08" | "25" | "40" | "53" | "57") => ErrorKind::Unreachable,
            _ => ErrorKind::Other,
        },
    }
}

impl Connection {
    pub(super) fn open(location: &Location) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::from_io)?;
        let inner = wait(&runtime, location, CONNECT_TIMEOUT, AnyConnection::connect(&location.url()))?;
        let mut connection = Self { inner, runtime, location: location.clone() };
        if connection.is_postgres() {
            return connection.script(POSTGRES_SETUP).map(|()| connection);
        }
        // SQLite does not wait for the lock that the first change to WAL needs.
        let started = Instant::now();
        while let Err(error) = connection.script(SQLITE_SETUP) {
            if error.kind() != ErrorKind::Unreachable || started.elapsed() > CONNECT_TIMEOUT {
                return Err(error);
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(1..20)));
        }
        Ok(connection)
    }

    pub(super) fn is_postgres(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    /// Statements without arguments.
    pub(super) fn script(&mut self, sql: &str) -> Result<()> {
        let work = sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut self.inner);
        wait(&self.runtime, &self.location, STATEMENT_TIMEOUT, work).map(drop)
    }

    /// `sql` is made of literals alone. All that comes from users is in `args`.
    pub(super) fn all(&mut self, sql: &str, args: &[Arg]) -> Result<Vec<Row>> {
        let query = args.iter().cloned().fold(sqlx::query(AssertSqlSafe(sql)), |query, arg| match arg {
            Arg::Int(number) => query.bind(number),
            Arg::Text(text) => query.bind(text),
        });
        let rows = wait(&self.runtime, &self.location, STATEMENT_TIMEOUT, query.fetch_all(&mut self.inner))?;
        Ok(rows.into_iter().map(Row).collect())
    }

    pub(super) fn first(&mut self, sql: &str, args: &[Arg]) -> Result<Option<Row>> {
        Ok(self.all(sql, args)?.into_iter().next())
    }

    pub(super) fn one(&mut self, sql: &str, args: &[Arg]) -> Result<Row> {
        self.first(sql, args)?.ok_or_else(|| damaged("it is missing"))
    }

    pub(super) fn run(&mut self, sql: &str, args: &[Arg]) -> Result<()> {
        self.all(sql, args).map(drop)
    }

    /// `into` is a table with its list of columns.
    pub(super) fn insert<const N: usize>(&mut self, into: &str, rows: &[[Arg; N]]) -> Result<()> {
        for rows in rows.chunks(500 / N) {
            let row =
                |row| (1..=N).map(|column| format!("${}", row * N + column)).collect::<Vec<_>>().join(", ");
            let values = (0..rows.len()).map(row).collect::<Vec<_>>().join("), (");
            self.run(&format!("INSERT INTO {into} VALUES ({values})"), rows.as_flattened())?;
        }
        Ok(())
    }
}
