//! A connection that speaks the SQL which SQLite and PostgreSQL share.

use super::location::Location;
use super::row::{Arg, Row, damaged};
use super::{postgres, sqlite};
use crate::{Error, Result};

enum Driver {
    Sqlite(sqlite::Connection),
    Postgres(postgres::Connection),
}

pub(super) struct Connection {
    driver: Driver,
    location: Location,
}

fn at(location: &Location, error: Error) -> Error {
    let error = error.context(format_args!("database {location}"));
    match error.next_step() {
        Some(_) => error,
        None => error.hint("check the database, and --database or FACETFS_DATABASE"),
    }
}

impl Connection {
    pub(super) fn open(location: &Location) -> Result<Self> {
        let driver = match location {
            Location::Sqlite(path) => sqlite::Connection::open(path).map(Driver::Sqlite),
            Location::Postgres(address) => postgres::Connection::open(address).map(Driver::Postgres),
        };
        Ok(Self { driver: driver.map_err(|error| at(location, error))?, location: location.clone() })
    }

    pub(super) fn is_postgres(&self) -> bool {
        matches!(self.driver, Driver::Postgres(_))
    }

    /// Statements without arguments.
    pub(super) fn script(&mut self, sql: &str) -> Result<()> {
        let done = match &mut self.driver {
            Driver::Sqlite(connection) => connection.script(sql),
            Driver::Postgres(connection) => connection.script(sql),
        };
        done.map_err(|error| at(&self.location, error))
    }

    /// `sql` is made of literals alone. All that comes from users is in `args`.
    pub(super) fn all(&mut self, sql: &str, args: &[Arg]) -> Result<Vec<Row>> {
        let rows = match &mut self.driver {
            Driver::Sqlite(connection) => connection.query(sql, args),
            Driver::Postgres(connection) => connection.query(sql, args),
        };
        rows.map_err(|error| at(&self.location, error))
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
