//! The rules that a config may name for choosing between candidates.

use serde::Deserialize;

use crate::{Error, Result};

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(super) enum Rule {
    SourcesOrder,
    FewerSubarches,
    MoreSubarches,
    Newest,
    /// This and the next always apply, so a config cannot name them.
    GenericFlavor,
    ClosestSubarch,
}

impl Rule {
    pub(super) const DEFAULT: [Self; 2] = [Self::SourcesOrder, Self::FewerSubarches];
    const ALL: [Self; 4] = [Self::SourcesOrder, Self::FewerSubarches, Self::MoreSubarches, Self::Newest];

    /// A config's rules with those that always apply, which only a leading `sources_order` outranks.
    pub(super) fn completed(mut rules: Vec<Self>) -> Vec<Self> {
        let at = usize::from(rules.first() == Some(&Self::SourcesOrder));
        rules.splice(at..at, [Self::GenericFlavor, Self::ClosestSubarch]);
        rules
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::SourcesOrder => "sources_order",
            Self::FewerSubarches => "num_subarches(less)",
            Self::MoreSubarches => "num_subarches(more)",
            Self::Newest => "newest",
            Self::GenericFlavor => "kflavor",
            Self::ClosestSubarch => "subarch",
        }
    }
}

impl TryFrom<String> for Rule {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::ALL.into_iter().find(|rule| rule.name() == text.replace(' ', "")).ok_or_else(|| {
            let known = Self::ALL.map(Self::name).join(", ");
            Error::bad_input(format!("unknown rule `{text}`, expected one of {known}"))
        })
    }
}
