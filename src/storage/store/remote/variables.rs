//! A provider's environment variables, as people really set them.

use std::time::Duration;

use url::Url;

use crate::base::units::parse_duration;
use crate::{Error, Result};

/// Those with one prefix, such as `AWS_`. An empty one counts as unset.
#[derive(Default)]
pub(super) struct Variables {
    prefix: &'static str,
    /// Sorted by name.
    values: Vec<(String, String)>,
}

/// No message shows the value, which may be a secret.
pub(super) fn malformed(name: &str, why: impl std::fmt::Display) -> Error {
    Error::bad_input(format!("{name} {why}")).hint(format!("correct {name}, or unset it"))
}

/// Without the line end or the quotes that a file of variables may have left on it.
fn tidied(value: &str) -> &str {
    let value = value.trim();
    ['"', '\''].iter().find_map(|quote| value.strip_prefix(*quote)?.strip_suffix(*quote)).unwrap_or(value)
}

pub(super) fn check_url(name: &str, value: &str) -> Result<()> {
    let is_plain = |url: Url| {
        matches!(url.scheme(), "http" | "https") && url.query().is_none() && url.fragment().is_none()
    };
    if Url::parse(value).is_ok_and(is_plain) && value.parse::<http::Uri>().is_ok() {
        return Ok(());
    }
    Err(malformed(name, "is not a URL such as https://host:port"))
}

/// For what becomes part of a host's name.
pub(super) fn check_label(name: &str, value: &str) -> Result<()> {
    if value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Ok(());
    }
    Err(malformed(name, "may hold only letters, digits and hyphens"))
}

/// For what becomes part of a header.
pub(super) fn check_word(name: &str, value: &str) -> Result<()> {
    if value.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(());
    }
    Err(malformed(name, "has a line end, a space or another character that cannot be sent"))
}

/// Other programs share the prefixes, so only the variables that are used here are judged.
fn check(name: &str, value: &str) -> Result<()> {
    match name.split_once('_').unwrap_or_default() {
        ("AWS", "REGION" | "DEFAULT_REGION") | ("AZURE", "STORAGE_ACCOUNT_NAME" | "TENANT_ID") => {
            check_label(name, value)
        }
        ("AWS", "ACCESS_KEY_ID" | "SESSION_TOKEN" | "TOKEN" | "SSE_KMS_KEY_ID")
        | ("AZURE", "STORAGE_TOKEN") => check_word(name, value),
        (
            _,
            "ENDPOINT" | "ENDPOINT_URL" | "ENDPOINT_URL_S3" | "ENDPOINT_URL_STS" | "STORAGE_ENDPOINT"
            | "BASE_URL",
        )
        | (_, "METADATA_ENDPOINT" | "EC2_METADATA_SERVICE_ENDPOINT" | "AUTHORITY_HOST") => {
            check_url(name, value)
        }
        _ => Ok(()),
    }
}

impl Variables {
    /// Refuses one that could not be put into a request.
    pub(super) fn read(prefix: &'static str) -> Result<Self> {
        let mut values = Vec::new();
        for (name, value) in std::env::vars_os() {
            let Some(name) = name.to_str().filter(|name| name.starts_with(prefix)) else { continue };
            let value = value.to_string_lossy();
            let value = tidied(&value);
            if !value.is_empty() {
                check(name, value)?;
                values.push((name.to_owned(), value.to_owned()));
            }
        }
        values.sort();
        Ok(Self { prefix, values })
    }

    /// By its name after the prefix.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let found = self.values.iter().find(|(known, _)| known[self.prefix.len()..] == *name);
        found.map(|(_, value)| value.as_str())
    }

    pub(super) fn flag(&self, name: &str) -> Result<Option<bool>> {
        match self.get(name).map(str::to_ascii_lowercase).as_deref() {
            None => Ok(None),
            Some("1" | "true" | "on" | "yes" | "y") => Ok(Some(true)),
            Some("0" | "false" | "off" | "no" | "n") => Ok(Some(false)),
            Some(_) => Err(self.malformed(name, "is neither true nor false")),
        }
    }

    pub(super) fn duration(&self, name: &str) -> Result<Option<Duration>> {
        let parse =
            |text| parse_duration(text).map_err(|_| self.malformed(name, "is not a time such as 60s"));
        self.get(name).map(parse).transpose()
    }

    pub(super) fn malformed(&self, name: &str, why: impl std::fmt::Display) -> Error {
        malformed(&format!("{}{name}", self.prefix), why)
    }

    /// Those that `object_store` knows, each with its key there.
    pub(super) fn known<Key: std::str::FromStr>(&self) -> impl Iterator<Item = (Key, &str)> {
        self.values.iter().filter_map(|(name, value)| Some((name.to_lowercase().parse().ok()?, &**value)))
    }

    /// The name of the one whose value `message` quotes.
    pub(super) fn quoted_in(&self, message: &str) -> Option<&str> {
        let quoted = self.values.iter().find(|(_, value)| message.contains(&format!("\"{value}\"")));
        quoted.map(|(name, _)| name.as_str())
    }
}
