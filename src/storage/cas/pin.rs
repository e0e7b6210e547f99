//! The writer's half of the collection protocol.
//!
//! A pin is stored before a writer's first pack, and covers every pack named after that writer and
//! the packs that it lists as reused. To publish, the writer reads the target record, names that
//! record in its pin, and only then swaps it. Whoever revokes a pin fences the records named in it
//! before deleting it, so a writer that stalled between those steps can no longer publish.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::ids::{PackId, WriterId};
use super::ledger::Ledger;
use crate::base::failpoint::failpoint;
use crate::base::parallel::map_requests;
use crate::base::process::ProcessId;
use crate::base::units::{Time, now};
use crate::storage::store::{Change, Store};
use crate::{Error, Result};

pub(crate) const PINS_DIR: &str = "pins";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PinRecord {
    pub(crate) writer: WriterId,
    /// The key of the split that this pin lasts for. Other pins last while they are renewed.
    pub(crate) owner: Option<String>,
    pub(crate) process: Option<ProcessId>,
    pub(crate) renewed: Time,
    pub(crate) reused: BTreeSet<PackId>,
    /// The records that the writer may be about to swap.
    pub(crate) publishing: BTreeSet<String>,
    pub(crate) revoked: bool,
}

impl PinRecord {
    pub(crate) fn key(writer: WriterId) -> String {
        format!("{PINS_DIR}/{writer}.yaml")
    }
}

pub(super) struct Pin {
    store: Store,
    writer: WriterId,
    owner: Option<String>,
    state: Mutex<PinState>,
}

#[derive(Default)]
struct PinState {
    /// Whether a write was tried, whatever came of it.
    tried: bool,
    /// From here on, a missing record means that the pin was revoked.
    stored: bool,
    confirmed: BTreeSet<PackId>,
    publishing: BTreeSet<String>,
}

impl Pin {
    pub(super) fn new(store: Store, writer: WriterId, owner: Option<String>) -> Self {
        Self { store, writer, owner, state: Mutex::default() }
    }

    pub(super) fn ensure_stored(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.stored { Ok(()) } else { self.write(&mut state, &BTreeSet::new()) }
    }

    pub(super) fn renew(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.stored { self.write(&mut state, &BTreeSet::new()) } else { Ok(()) }
    }

    pub(super) fn has_confirmed(&self, reused: &BTreeSet<PackId>) -> bool {
        reused.is_subset(&self.state.lock().confirmed)
    }

    /// Pins `reused`, and then makes sure that no collector got to those packs first.
    pub(super) fn confirm(&self, reused: &BTreeSet<PackId>, publishing: Option<&str>) -> Result<()> {
        let mut state = self.state.lock();
        let unconfirmed: Vec<_> = reused.difference(&state.confirmed).copied().collect();
        state.publishing.extend(publishing.map(str::to_owned));
        failpoint("writer.before-pin")?;
        self.write(&mut state, reused)?;
        failpoint("writer.pinned")?;
        self.check_not_collected(&unconfirmed)?;
        state.confirmed.extend(unconfirmed);
        failpoint("writer.confirmed")
    }

    /// The ledger first: a collector deletes a pack before it strikes it from there.
    fn check_not_collected(&self, packs: &[PackId]) -> Result<()> {
        if packs.is_empty() {
            return Ok(());
        }
        let ledger = Ledger::read(&self.store)?;
        let is_gone = |pack: &PackId| Ok(self.store.objects().size(&pack.key())?.is_none().then_some(*pack));
        let gone: Vec<_> = map_requests(packs, is_gone)?.into_iter().flatten().collect();
        if !gone.is_empty() {
            // An index file may still list them, and the next try must not choose them again.
            let _ = Ledger::change(&self.store, |ledger| ledger.damaged.extend(&gone));
        }
        packs.iter().find(|pack| ledger.may_delete(pack)).or(gone.first()).map_or(Ok(()), |pack| {
            Err(Error::conflict(format!(
                "pack {pack}, which this upload reuses, is being deleted or is gone"
            ))
            .hint("run the command again"))
        })
    }

    /// The swap of `key` has ended, one way or the other.
    pub(super) fn settled(&self, key: &str) {
        self.state.lock().publishing.remove(key);
    }

    fn write(&self, state: &mut PinState, reused: &BTreeSet<PackId>) -> Result<()> {
        state.tried = true;
        self.store.update(
            &PinRecord::key(self.writer),
            |slot: &crate::storage::store::Slot<PinRecord>| {
                if slot.get().map_or(state.stored, |pin| pin.revoked) {
                    return Err(Error::conflict(
                        "a collector took this upload for abandoned, and revoked its pin",
                    )
                    .hint("run the command again"));
                }
                Ok(Change::Put(PinRecord {
                    writer: self.writer,
                    owner: self.owner.clone(),
                    process: ProcessId::current(),
                    renewed: now(),
                    reused: reused.union(&state.confirmed).copied().collect(),
                    publishing: state.publishing.clone(),
                    revoked: false,
                }))
            },
        )?;
        state.stored = true;
        Ok(())
    }

    /// Best effort: a writer may lack the right to delete, and `gc` clears what is left.
    pub(super) fn drop_record(&self) {
        let state = self.state.lock();
        // A swap that timed out may still land, and then needs the pin.
        if state.tried && state.publishing.is_empty() {
            let _ = self.store.objects().delete(&PinRecord::key(self.writer));
        }
    }
}
