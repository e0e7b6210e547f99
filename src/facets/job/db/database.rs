//! Opens the database, keeps its schema current, and runs transactions.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::location::Location;
use super::moves::Turn;
use super::row::args;
use super::sql::Connection;
use crate::base::files::create_private_dir;
use crate::base::process::hostname;
use crate::base::units::now;
use crate::storage::store::StoreId;
use crate::{Error, ErrorKind, Result};

pub(super) const MIGRATIONS: &[&str] = &[
    include_str!("../migrations/0001_groups_and_jobs.sql"),
    include_str!("../migrations/0002_last_good_by_submission.sql"),
];

/// Behind a pooler each transaction may get another session, so these last for one transaction.
///
/// A client that stalls loses the lock. And every statement here has an index, which the planner must
/// use even before it has statistics of a new group. A bitmap scan would read the entry of every job
/// that has ever run again and again, because only a plain index scan marks dead entries.
const POSTGRES_SETTINGS: &str = "SET LOCAL idle_in_transaction_session_timeout = '30s'; \
    SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off; \
    SET LOCAL jit = off";
/// The number spells "facetfs".
const POSTGRES_LOCK: &str = "SELECT 1 FROM pg_advisory_xact_lock(28817726883784307)";

/// Milliseconds since 1970.
type Clock = Arc<dyn Fn() -> i64 + Send + Sync>;

pub(crate) struct Database {
    pub(super) location: Location,
    /// `None` after a failure, until the next use.
    pub(super) connection: Mutex<Option<Connection>>,
    has_connected: AtomicBool,
    /// Who this process is, in the history.
    pub(super) actor: String,
    /// Stands in for the database's own clock.
    pub(super) clock: Option<Clock>,
}

pub(super) fn millis(duration: Duration) -> i64 {
    duration.as_millis().min(1 << 48) as i64
}

pub(super) fn schema_version(sql: &mut Connection) -> Result<usize> {
    let exists = if sql.is_postgres() {
        "SELECT 1 WHERE to_regclass('schema_versions') IS NOT NULL"
    } else {
        "SELECT 1 FROM sqlite_master WHERE name = 'schema_versions'"
    };
    if sql.first(exists, &[])?.is_none() {
        return Ok(0);
    }
    Ok(sql.one("SELECT COALESCE(MAX(version), 0) AS version FROM schema_versions", &[])?.int("version")?
        as usize)
}

impl Database {
    /// Opens the database of a store, and makes or upgrades it if need be.
    pub(crate) fn create(location: Location, store: StoreId) -> Result<Self> {
        if let Location::Sqlite(path) = &location {
            path.parent().map(create_private_dir).transpose()?;
        }
        Self::at(location).prepare(store, MIGRATIONS)
    }

    /// Like [`Self::create`], but gives `None` where nothing was ever submitted.
    pub(crate) fn open(location: Location, store: StoreId) -> Result<Option<Self>> {
        let database = Self::at(location);
        if database.location.is_absent() || database.read(schema_version)? == 0 {
            return Ok(None);
        }
        database.prepare(store, MIGRATIONS).map(Some)
    }

    pub(super) fn at(location: Location) -> Self {
        let actor = format!("{}:{}", hostname(), std::process::id());
        Self {
            location,
            connection: Mutex::default(),
            has_connected: AtomicBool::new(false),
            actor,
            clock: None,
        }
    }

    pub(crate) fn location(&self) -> &Location {
        &self.location
    }

    /// A newer schema is fine: it has all that this release knows.
    pub(super) fn prepare(self, store: StoreId, migrations: &[&str]) -> Result<Self> {
        let store = store.to_string();
        if self.read(schema_version)? < migrations.len() {
            self.write(|Turn { sql, now, .. }| {
                sql.script(
                    "CREATE TABLE IF NOT EXISTS schema_versions (version BIGINT PRIMARY KEY, applied BIGINT NOT NULL)",
                )?;
                let serial = if sql.is_postgres() { "BIGSERIAL PRIMARY KEY" } else { "INTEGER PRIMARY KEY" };
                for (version, migration) in (1_usize..).zip(migrations).skip(schema_version(sql)?) {
                    sql.script(&migration.replace("$SERIAL", serial))?;
                    sql.run("INSERT INTO schema_versions (version, applied) VALUES ($1, $2)", args![version, *now])?;
                }
                sql.run("INSERT INTO settings (name, value) VALUES ('store', $1) ON CONFLICT DO NOTHING", args![&*store])
            })?;
        }
        let owner =
            self.read(|sql| sql.one("SELECT value FROM settings WHERE name = 'store'", &[])?.text("value"))?;
        if owner != store {
            return Err(Error::conflict(format!(
                "database {} serves the store {owner}, and not {store}",
                self.location
            ))
            .hint("pass the --store that goes with it, or another --database"));
        }
        Ok(self)
    }

    /// Reads from one consistent snapshot, and holds up no writer.
    pub(super) fn read<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        let postgres = format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {POSTGRES_SETTINGS}");
        self.transaction("BEGIN", &postgres, work)
    }

    pub(super) fn write<T>(&self, work: impl FnOnce(&mut Turn<'_>) -> Result<T>) -> Result<T> {
        let postgres = format!("BEGIN ISOLATION LEVEL READ COMMITTED; {POSTGRES_SETTINGS}; {POSTGRES_LOCK}");
        self.transaction("BEGIN IMMEDIATE", &postgres, |sql| {
            let now = match &self.clock {
                Some(clock) => clock(),
                // One clock for the whole fleet, so that a worker's own cannot end a lease.
                None if sql.is_postgres() => sql
                    .one("SELECT (EXTRACT(EPOCH FROM clock_timestamp()) * 1000)::BIGINT AS ms", &[])?
                    .int("ms")?,
                None => now().timestamp_millis(),
            };
            work(&mut Turn { sql, now, actor: &self.actor })
        })
    }

    /// Once an address has worked, no refusal is a typo: a login comes back when a password has been
    /// changed on both sides, and a database when it has been restored.
    fn connect(&self) -> Result<Connection> {
        match Connection::open(&self.location) {
            Ok(connection) => {
                self.has_connected.store(true, Relaxed);
                Ok(connection)
            }
            Err(error) if self.has_connected.load(Relaxed) && error.kind() != ErrorKind::Corrupt => {
                Err(error.with_kind(ErrorKind::Unreachable))
            }
            Err(error) => Err(error),
        }
    }

    fn transaction<T>(
        &self,
        sqlite: &str,
        postgres: &str,
        work: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let mut kept = self.connection.lock();
        let begin =
            |mut sql: Connection| sql.script(if sql.is_postgres() { postgres } else { sqlite }).map(|()| sql);
        // The server may have closed a connection that was idle.
        let reused = kept.take().and_then(|sql| begin(sql).ok());
        let mut sql = reused.map_or_else(|| self.connect().and_then(begin), Ok)?;
        let result = work(&mut sql).and_then(|value| sql.script("COMMIT").map(|()| value));
        let usable = match &result {
            Ok(_) => true,
            Err(error) => error.kind() != ErrorKind::Unreachable && sql.script("ROLLBACK").is_ok(),
        };
        *kept = usable.then_some(sql);
        result
    }
}
