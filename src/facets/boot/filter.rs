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
    #[serde(alias = "kflavor")]
    kflavors: OneOrMany<Pattern>,
    #[serde(alias = "variant")]
    variants: OneOrMany<Pattern>,
}

fn joined(patterns: &[Pattern], separator: &str) -> String {
    patterns.iter().map(|pattern| pattern.0.glob().glob()).collect::<Vec<_>>().join(separator)
}

impl Mask {
    fn matches(&self, triplet: [&str; 3]) -> bool {
        self.0.iter().zip(triplet).all(|(pattern, part)| pattern.0.is_match(part))
    }
}

impl Selection {
    fn matches(&self, item: &Item, [arch, subarch, distro]: [&str; 3]) -> bool {
        let release = item.release().unwrap_or_default();
        allows(self.os.as_slice(), item.field("os").unwrap_or("ubuntu"))
            && [release, distro].iter().any(|name| allows(self.release.as_slice(), name))
            && allows(&self.arches.0, arch)
            && allows(&self.subarches.0, subarch)
            && allows(&self.labels.0, item.field("label").unwrap_or_default())
            && allows(&self.kflavors.0, item.kflavor())
            && allows(&self.variants.0, item.field("variant").unwrap_or_default())
    }

    fn describe(&self) -> String {
        let fields = [
            ("os", self.os.as_slice()),
            ("release", self.release.as_slice()),
            ("arches", self.arches.0.as_slice()),
            ("subarches", self.subarches.0.as_slice()),
            ("labels", self.labels.0.as_slice()),
            ("kflavors", self.kflavors.0.as_slice()),
            ("variants", self.variants.0.as_slice()),
        ];
        let given = fields.into_iter().filter(|(_, patterns)| !patterns.is_empty());
        let given: Vec<_> =
            given.map(|(key, patterns)| format!("{key}: {}", joined(patterns, " "))).collect();
        format!("the selection {{{}}}", given.join(", "))
    }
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
    /// Each mask and then each selection, as a message names it.
    pub(super) fn parts(&self) -> impl Iterator<Item = String> {
        let masks = self.masks.iter().map(|mask| format!("the mask {}", joined(&mask.0, "/")));
        masks.chain(self.selections.iter().map(Selection::describe))
    }

    /// The positions of the [`Self::parts`] that match an image, or `None` if it is not wanted.
    pub(super) fn parts_wanting(&self, item: &Item, triplet: [&str; 3]) -> Option<Vec<usize>> {
        let masks = self.masks.iter().map(|mask| mask.matches(triplet));
        let selections = self.selections.iter().map(|selection| selection.matches(item, triplet));
        let matches: Vec<_> = masks.chain(selections).collect();
        let (masks, selections) = matches.split_at(self.masks.len());
        let is_wanted = any(masks, |matches| *matches) && any(selections, |matches| *matches);
        is_wanted.then(|| (0..matches.len()).filter(|&at| matches[at]).collect())
    }

    /// A bootloader serves every subarch and distro, so only its arch is asked about.
    pub(super) fn wants_bootloader(&self, arch: &str) -> bool {
        any(&self.masks, |mask| mask.0[0].0.is_match(arch))
            && any(&self.selections, |selection| allows(&selection.arches.0, arch))
    }
}
