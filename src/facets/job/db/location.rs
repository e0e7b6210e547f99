//! Where the database is, and how to speak of it without its password.

use std::fmt;
use std::path::{Path, PathBuf};

use super::postgres::Address;
use crate::base::error::IoContext;
use crate::base::text::show_path;
use crate::storage::host::Host;
use crate::storage::settings::Settings;
use crate::{Error, Result};

/// It has no `Debug`, which would show the password.
#[derive(Clone, PartialEq)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(Address),
}

impl Location {
    /// From the flag, else from the settings, else this store's own file.
    pub(crate) fn of(host: &Host, flag: Option<&str>) -> Result<Self> {
        match flag.or(host.settings.database.as_deref()) {
            Some(text) => Self::parse(text),
            None => Ok(Self::Sqlite(
                Settings::data_dir()?.join(format!("jobs/{}.sqlite", host.store.format().id)),
            )),
        }
    }

    /// An error never quotes the text, because a malformed URL cannot be redacted.
    fn parse(text: &str) -> Result<Self> {
        if Address::is_meant_by(text) {
            return Address::parse(text).map(Self::Postgres);
        }
        let refuse = || {
            Error::bad_input(
                "the database is not given as postgres://USER@HOST/NAME, host=HOST dbname=NAME, sqlite:PATH or a path",
            )
            .hint("check --database and FACETFS_DATABASE")
        };
        let path = match text.strip_prefix("sqlite:") {
            Some(rest) => rest.strip_prefix("//").unwrap_or(rest).split('?').next().unwrap_or_default(),
            None if text.contains(':') || text.contains("password=") => return Err(refuse()),
            None => text,
        };
        if matches!(path, "" | ":memory:") {
            return Err(refuse());
        }
        std::path::absolute(path).at("resolve", Path::new(path)).map(Self::Sqlite)
    }

    /// Whether it is a file that is not there.
    pub(crate) fn is_absent(&self) -> bool {
        matches!(self, Self::Sqlite(path) if matches!(path.try_exists(), Ok(false)))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => f.write_str(&show_path(path)),
            Self::Postgres(address) => address.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        Location::parse(text).map_or_else(|error| error.to_string(), |it| it.to_string())
    }

    #[test]
    fn no_way_of_writing_a_password_shows_it() {
        for text in [
            "postgres://me:hunter2@db/jobs",
            "postgres://db/jobs?password=hunter2",
            "postgres://db/jobs?password=a&hunter2",
            "postgres://db/jobs?password=a&hunter2=b",
            "postgres://db/jobs?password=a@hunter2%",
            "postgres://db?password=a@hunter2",
            "postgres://me:12/hunter2@db/jobs",
            "postgres://me:12?hunter2@db/jobs",
            "postgres://me:12/a?hunter2@db/jobs",
            "postgres://me:hunter2#@db/jobs",
            "postgres://me:a@hunter2@db/jobs",
            "postgres://me:a@hunter2/b@db/jobs",
            "postgres://me:hunter2%@db/jobs",
            "postgres://me:hunter2@[::1/jobs",
            "postgres://me:hunter2/jobs",
            "postgres:/me:hunter2@db/jobs",
            "mysql://me:hunter2@db/jobs",
            "host=db password=hunter2",
            "host=db password=a hunter2",
            "host=db password=a hunter2=b",
            "host= password=hunter2",
            "host=db,password=hunter2",
            "dbname=postgres://me:hunter2@db/jobs",
            "Host=db;Password=hunter2",
        ] {
            assert!(!shown(text).contains("hunter2"), "{text}: {}", shown(text));
        }
    }

    #[test]
    fn keywords_are_told_from_paths() {
        assert_eq!(shown(" host = db port=5433 dbname='my jobs'"), "postgres://db:5433/my jobs");
        assert_eq!(shown("service=farm"), "postgres:///?service=farm");
        assert_eq!(shown("postgres://a:1,[::1]:2/jobs"), "postgres://a:1,[::1]:2/jobs");
        assert_eq!(shown("/data/run=1/jobs.sqlite"), "/data/run=1/jobs.sqlite");
        assert!(shown("hots=db").contains(r#"invalid connection option "hots""#));
        assert!(shown("postgres://me:secret@db/jobs?sslmod=require").contains("sslmod"));
    }
}
