//! The record through which collectors and `verify` tell writers which packs not to rely on.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::ids::PackId;
use crate::Result;
use crate::base::id::Token;
use crate::base::units::Time;
use crate::store::Store;

pub(crate) const LEDGER_KEY: &str = "gc/ledger.yaml";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub(crate) packs: BTreeMap<PackId, Fate>,
    /// Packs with a bad chunk. Writers store their content again, which heals what they hurt.
    pub(crate) damaged: BTreeSet<PackId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub(crate) enum Fate {
    /// Still readable, and safe to pin, but writers stop choosing it.
    Condemned { since: Time },
    /// The collector `run` is reading pins and roots. A pin made from now on may come too late.
    Deleting { since: Time, run: Token },
    /// That run found no use for it. This is never undone, so a stalled run may still delete it.
    Doomed,
}

impl Ledger {
    pub(crate) fn read(store: &Store) -> Result<Self> {
        Ok(store.read(LEDGER_KEY)?.unwrap_or_default())
    }

    pub(super) fn discourages(&self, pack: &PackId) -> bool {
        self.packs.contains_key(pack) || self.damaged.contains(pack)
    }

    pub(crate) fn may_delete(&self, pack: &PackId) -> bool {
        matches!(self.packs.get(pack), Some(Fate::Deleting { .. } | Fate::Doomed))
    }
}
