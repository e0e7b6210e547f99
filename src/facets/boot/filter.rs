//! Which of a source's offers are wanted: masks, and MAAS's selections.

use std::fmt;
use std::marker::PhantomData;

use globset::{Glob, GlobMatcher};
use serde::Deserialize;
use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{Deserializer, SeqAccess, Visitor};

use super::stream::Item;
use crate::{Error, Result};

/// A YAML list, whose brackets may be left off a single value.
pub(super) struct OneOrMany<T>(pub(super) Vec<T>);

impl<T> Default for OneOrMany<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string or a list of strings")
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                T::deserialize(StrDeserializer::new(text)).map(|one| vec![one])
            }

            fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(list))
            }
        }

        from.deserialize_any(Either(PhantomData)).map(Self)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Pattern(GlobMatcher);

impl TryFrom<String> for Pattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let glob = Glob::new(text.trim()).map_err(|cause| Error::bad_input(cause.to_string()))?;
        Ok(Self(glob.compile_matcher()))
    }
}

/// A glob each for the arch, the subarch and the distro.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Mask([Pattern; 3]);

impl TryFrom<String> for Mask {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let bad = || Error::bad_input(format!("the mask {text:?} is not three globs like amd64/*/noble"));
        let whole = if text == "*" { "*/*/*" } else { &text };
        let pattern = |part: &str| if part.is_empty() { Err(bad()) } else { part.to_owned().try_into() };
        let parts: Vec<Pattern> = whole.split('/').map(pattern).collect::<Result<_>>()?;
        parts.try_into().map(Self).map_err(|_| bad())
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Selection {
    os: Option<Pattern>,
    release: Option<Pattern>,
    arches: OneOrMany<Pattern>,
    subarches: OneOrMany<Pattern>,
    labels: OneOrMany<Pattern>,
}

pub(super) struct Filter {
    pub(super) masks: Vec<Mask>,
    pub(super) selections: Vec<Selection>,
}

/// An empty list sets no condition.
fn any<T>(conditions: &[T], holds: impl Fn(&T) -> bool) -> bool {
    conditions.is_empty() || conditions.iter().any(holds)
}

fn allows(patterns: &[Pattern], value: &str) -> bool {
    any(patterns, |pattern| pattern.0.is_match(value))
}

impl Filter {
    pub(super) fn wants_image(&self, item: &Item, triplet: [&str; 3]) -> bool {
        let [arch, subarch, distro] = triplet;
        let release = item.release().unwrap_or_default();
        any(&self.masks, |mask| mask.0.iter().zip(triplet).all(|(pattern, part)| pattern.0.is_match(part)))
            && any(&self.selections, |selection| {
                allows(selection.os.as_slice(), item.field("os").unwrap_or("ubuntu"))
                    && [release, distro].iter().any(|name| allows(selection.release.as_slice(), name))
                    && allows(&selection.arches.0, arch)
                    && allows(&selection.subarches.0, subarch)
                    && allows(&selection.labels.0, item.field("label").unwrap_or_default())
            })
    }

    /// A bootloader serves every subarch and distro, so only its arch is asked about.
    pub(super) fn wants_bootloader(&self, arch: &str) -> bool {
        any(&self.masks, |mask| mask.0[0].0.is_match(arch))
            && any(&self.selections, |selection| allows(&selection.arches.0, arch))
    }
}
