//! The record through which collectors and `verify` tell writers which packs not to rely on.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::ids::PackId;
use crate::Result;
use crate::base::id::Token;
use crate::base::process::ProcessId;
use crate::base::units::Time;
use crate::storage::store::{Change, Store};

pub(crate) const LEDGER_KEY: &str = "gc/ledger.yaml";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub(crate) packs: BTreeMap<PackId, Fate>,
    /// Packs with a bad chunk. Writers store their content again, which heals what they hurt.
    pub(crate) damaged: BTreeSet<PackId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) claimant: Option<Claimant>,
}

/// The run that made the last claim. Others leave it its claim while it shows life; safety does not need that.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Claimant {
    pub(crate) run: Token,
    pub(crate) process: Option<ProcessId>,
    pub(crate) renewed: Time,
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

impl Fate {
    pub(crate) fn is_claimed_by(&self, collector: Token) -> bool {
        matches!(self, Self::Deleting { run, .. } if *run == collector)
    }
}

impl Ledger {
    /// Applies `edit` by compare-and-swap, and returns the ledger as it was left.
    pub(crate) fn change(store: &Store, edit: impl Fn(&mut Self)) -> Result<Self> {
        let slot = store.update::<Self>(LEDGER_KEY, |slot| {
            let before = slot.get().cloned().unwrap_or_default();
            let mut after = before.clone();
            edit(&mut after);
            Ok(if after == before { Change::Keep } else { Change::Put(after) })
        })?;
        Ok(slot.into_record().unwrap_or_default())
    }

    pub(crate) fn read(store: &Store) -> Result<Self> {
        Ok(store.read(LEDGER_KEY)?.unwrap_or_default())
    }

    pub(super) fn discourages(&self, pack: &PackId) -> bool {
        self.packs.contains_key(pack) || self.damaged.contains(pack)
    }

    pub(super) fn discouraged(&self) -> impl Iterator<Item = PackId> {
        self.packs.keys().chain(&self.damaged).copied()
    }

    pub(crate) fn may_delete(&self, pack: &PackId) -> bool {
        matches!(self.packs.get(pack), Some(Fate::Deleting { .. } | Fate::Doomed))
    }
}
