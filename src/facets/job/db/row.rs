//! The values that go into a statement, and the rows that come out.

use std::rc::Rc;

use crate::{Error, Result};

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
    ($($value:expr),* $(,)?) => { &[$($crate::facets::job::db::row::Arg::from($value)),*] };
}
pub(super) use args;

pub(super) struct Row {
    pub(super) columns: Rc<[String]>,
    /// `None` for what the schema never holds, such as NULL.
    pub(super) values: Vec<Option<Arg>>,
}

pub(super) fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::corrupt(format!("a row of the job database is damaged: {cause}"))
}

impl Row {
    fn value(&self, column: &str) -> Option<&Arg> {
        let place = self.columns.iter().position(|name| name == column)?;
        self.values[place].as_ref()
    }

    pub(super) fn int(&self, column: &str) -> Result<i64> {
        match self.value(column) {
            Some(Arg::Int(number)) => Ok(*number),
            _ => Err(damaged(format_args!("its {column} is no number"))),
        }
    }

    pub(super) fn text(&self, column: &str) -> Result<String> {
        match self.value(column) {
            Some(Arg::Text(text)) => Ok(text.clone()),
            _ => Err(damaged(format_args!("its {column} is no text"))),
        }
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
