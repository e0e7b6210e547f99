//! Where the database is, and how to speak of it without its password.

use std::fmt;
use std::path::{Path, PathBuf};

use url::Url;

use crate::base::error::IoContext;
use crate::base::text::show_path;
use crate::storage::host::Host;
use crate::storage::settings::Settings;
use crate::{Error, Result};

/// It has no `Debug`, which would show the password.
#[derive(Clone, PartialEq)]
pub(crate) enum Location {
    Sqlite(PathBuf),
    Postgres(Url),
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
        let refuse = || {
            Error::bad_input(
                "the database is not given as postgres://USER:PASSWORD@HOST/NAME, sqlite:PATH or a path",
            )
            .hint("check --database and FACETFS_DATABASE, and percent-encode any of @ / ? # in a password")
        };
        if text.starts_with("postgres://") || text.starts_with("postgresql://") {
            let url = Url::parse(text).map_err(|_| refuse())?;
            let spilled = url.fragment().is_some()
                || url.path().contains('@')
                || url.query().is_some_and(|it| it.contains('@'));
            return if spilled { Err(refuse()) } else { Ok(Self::Postgres(url)) };
        }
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

    pub(super) fn url(&self) -> String {
        match self {
            Self::Postgres(url) => url.to_string(),
            Self::Sqlite(path) => {
                format!("sqlite://{}?mode=rwc", Url::from_file_path(path).expect("it is absolute").path())
            }
        }
    }

    /// Whether it is a file that is not there.
    pub(crate) fn is_absent(&self) -> bool {
        matches!(self, Self::Sqlite(path) if matches!(path.try_exists(), Ok(false)))
    }

    pub(super) fn redact(&self, message: String) -> String {
        let Self::Postgres(url) = self else { return message };
        let in_query =
            url.query_pairs().filter(|(name, _)| name == "password").map(|(_, value)| value.into_owned());
        let secrets = url.password().map(str::to_owned).into_iter().chain(in_query);
        secrets
            .filter(|secret| !secret.is_empty())
            .fold(message, |text, secret| text.replace(&secret, "[redacted]"))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => f.write_str(&show_path(path)),
            Self::Postgres(url) => {
                let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
                write!(f, "postgres://{}{port}{}", url.host_str().unwrap_or_default(), url.path())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_way_of_writing_a_password_shows_it() {
        for text in [
            "postgres://me:hunter2@db/jobs",
            "postgres://db/jobs?password=hunter2",
            "postgres://me:12/hunter2@db/jobs",
            "postgres://me:12?hunter2@db/jobs",
            "postgres://me:hunter2#@db/jobs",
            "postgres:/me:hunter2@db/jobs",
            "mysql://me:hunter2@db/jobs",
            "host=db password=hunter2",
        ] {
            let shown = Location::parse(text).map_or_else(|error| error.to_string(), |it| it.to_string());
            assert!(!shown.contains("hunter2"), "{shown}");
        }
    }
}
