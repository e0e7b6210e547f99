//! A URL or a string of keywords, as libpq reads it, and how to speak of it without its password.

use std::ffi::CString;
use std::fmt;

use super::libpq::{self, Options};
use crate::base::text::show;
use crate::{Error, Result};

/// It has no `Debug`, which would show the password.
#[derive(Clone, PartialEq)]
pub(crate) struct Address {
    pub(super) options: Options,
}

/// What follows the scheme, if it is a URL.
fn after_scheme(text: &str) -> Option<&str> {
    text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://"))
}

fn refusal(cause: &str) -> Error {
    Error::bad_input(format!("the database's address is not valid: {}", show(cause.trim_end()))).hint(
        "check --database and FACETFS_DATABASE; percent-encode any of @ / ? & % in a URL's password, \
         and quote a keyword's value that is empty or has spaces",
    )
}

/// libpq ends the credentials at their first `@`, and would show the rest as a host, which has none.
fn with_credentials_escaped(rest: &str) -> String {
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    let inner_count = authority.matches('@').count().saturating_sub(1);
    format!("postgres://{}", rest.replacen('@', "%40", inner_count))
}

/// Whether a password with a `/` in it may have run on into the database's name.
fn has_spilled(rest: &str) -> bool {
    let Some((authority, path)) = rest.split_once('/') else { return false };
    let name = path.split('?').next().unwrap_or_default();
    authority.contains(':') && name.contains('@')
}

fn parse_options(text: &str) -> libpq::Result<Options> {
    libpq::parse(&CString::new(text).map_err(|_| "it has a NUL in it")?)
}

/// libpq's complaint, without the part of the text that it quotes unless that cannot be a password.
fn safe_complaint(text: &str, complaint: &str) -> String {
    if !text.to_ascii_lowercase().contains("password") {
        let Some((_, public)) = text.rsplit_once('@') else { return complaint.to_owned() };
        if after_scheme(text).is_some()
            && parse_options(&format!("postgres://{public}")).err().as_deref() == Some(complaint)
        {
            return complaint.to_owned();
        }
    }
    let complaint = complaint.replacen("\"=\"", "=", 1).replacen("\"]\"", "]", 1);
    let (cause, quoted) = complaint.split_once('"').unwrap_or((&complaint, ""));
    if quoted.is_empty() { cause.to_owned() } else { format!("{cause}[redacted]") }
}

impl Address {
    /// Whether `text` is a URL of PostgreSQL's, or begins with a keyword.
    pub(in crate::facets::job::db) fn is_meant_by(text: &str) -> bool {
        let is_word = |word: &str| word.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
        after_scheme(text).is_some() || text.split_once('=').is_some_and(|(first, _)| is_word(first.trim()))
    }

    pub(in crate::facets::job::db) fn parse(text: &str) -> Result<Self> {
        let text = match after_scheme(text) {
            Some(rest) if has_spilled(rest) => return Err(refusal("it has an @ after the first /")),
            Some(rest) => with_credentials_escaped(rest),
            None => text.to_owned(),
        };
        let options =
            parse_options(&text).map_err(|complaint| refusal(&safe_complaint(&text, &complaint)))?;
        let address = Self { options };
        address.check_public_parts()?;
        Ok(address)
    }

    /// Messages quote these values, so a password that has slipped into one must stop here.
    fn check_public_parts(&self) -> Result<()> {
        for keyword in self.options.keys().filter(|keyword| !keyword.ends_with("password")) {
            let value = self.value(keyword).to_ascii_lowercase();
            if value.contains("password=") || after_scheme(&value).is_some() {
                return Err(refusal(&format!("its {keyword} holds a password or a URL")));
            }
        }
        if !self.value("port").chars().all(|c| c.is_ascii_digit() || ", +".contains(c)) {
            return Err(refusal("its port is not a number"));
        }
        Ok(())
    }

    fn value(&self, keyword: &str) -> String {
        self.options.get(keyword).map(|value| show(value.as_bytes())).unwrap_or_default()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [hosts, ports, name, service] = ["host", "port", "dbname", "service"].map(|it| self.value(it));
        let mut servers = Vec::new();
        // A single port is for all hosts.
        for (host, port) in hosts.split(',').zip(ports.split(',').cycle()) {
            let host = if host.contains(':') { format!("[{host}]") } else { host.replace('/', "%2F") };
            servers.push(if port.is_empty() { host } else { format!("{host}:{port}") });
        }
        write!(f, "postgres://{}/{name}", servers.join(","))?;
        if !service.is_empty() {
            write!(f, "?service={service}")?;
        }
        Ok(())
    }
}
