//! Which machine boots what.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::cmdline::Cmdline;
use super::place::Place;
use super::served::Files;
use crate::{Error, Result};

/// One machine, or all that have no assignment of their own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum Who {
    Default,
    Mac([u8; 6]),
}

/// Six pairs, three groups of four or two of six, or twelve digits. A pair may lack its leading zero, and
/// PXELINUX's `01-` may come first.
fn parse_mac(text: &str) -> Option<[u8; 6]> {
    let groups: Vec<_> = text.split([':', '-', '.', ' ']).collect();
    let digits: String = match &groups[..] {
        ["01", pairs @ ..] if pairs.len() == 6 && pairs.iter().all(|pair| pair.len() == 2) => pairs.concat(),
        pairs if pairs.len() == 6 && pairs.iter().all(|pair| matches!(pair.len(), 1 | 2)) => {
            pairs.iter().map(|pair| format!("{pair:0>2}")).collect()
        }
        groups if groups.len() <= 3 && groups.iter().all(|group| group.len() * groups.len() == 12) => {
            groups.concat()
        }
        _ => return None,
    };
    hex::decode(digits).ok()?.try_into().ok()
}

impl FromStr for Who {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text == "default" {
            return Ok(Self::Default);
        }
        parse_mac(text.trim()).map(Self::Mac).ok_or_else(|| {
            Error::bad_input(format!(
                "{text:?} is not a MAC address: write it like 52:54:00:12:34:56, or `default`"
            ))
        })
    }
}

impl Who {
    fn spelled(&self, separator: char) -> String {
        let Self::Mac(bytes) = self else { return "default".into() };
        let mut text = hex::encode(bytes);
        [10, 8, 6, 4, 2].into_iter().for_each(|at| text.insert(at, separator));
        text
    }

    /// As loaders spell it in a path.
    pub(super) fn file_name(&self) -> String {
        self.spelled('-')
    }

    /// Where its items are, from the top of the boot tree.
    pub(super) fn dir(&self) -> String {
        format!("machines/{}", self.file_name())
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.spelled(':'))
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum Target {
    Triplet(Place),
    LocalDisk,
    Menu,
}

impl FromStr for Target {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "local" => Ok(Self::LocalDisk),
            "menu" => Ok(Self::Menu),
            _ if text.contains('/') => text.parse().map(Self::Triplet),
            _ => Err(Error::bad_input(format!(
                "{text:?} is not `local`, `menu` or a triplet like amd64/generic/noble"
            ))),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Triplet(place) => place,
            Self::LocalDisk => "local",
            Self::Menu => "menu",
        })
    }
}

macro_rules! stored_as_text {
    ($($name:ident),*) => {$(
        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    )*};
}
stored_as_text!(Who, Target);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Machine {
    pub(crate) boot: Target,
    /// Follows the triplet's own.
    pub(crate) cmdline: Cmdline,
    pub(crate) items: Files,
}

impl Machine {
    pub(super) fn triplet(&self) -> Option<&Place> {
        if let Target::Triplet(place) = &self.boot { Some(place) } else { None }
    }
}

pub(super) type Machines = BTreeMap<Who, Machine>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_one_address() {
        let good = "52:54:00:0a:bc:01,52-54-00-0A-BC-01,5254.000a.bc01,5254-000a-bc01,525400-0abc01,5254000ABC01,\
                    52:54:0:a:bc:1,01-52-54-00-0a-bc-01, 52 54 00 0a bc 01";
        for text in good.split(',') {
            assert_eq!(text.parse::<Who>().unwrap().to_string(), "52:54:00:0a:bc:01", "{text}");
        }
        for bad in
            ["", "52:54:00:0a:bc", "02:52:54:00:0a:bc:01", "52:54::0a:bc:01", "525:4000abc01", "5254000abc0g"]
        {
            assert!(bad.parse::<Who>().is_err(), "{bad}");
        }
    }
}
