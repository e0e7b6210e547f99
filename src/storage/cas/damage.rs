//! The packs that reads on this host have found damaged.
//!
//! A reader may have no right to write the store, so it leaves a note here. The host's next writer takes
//! that to the ledger, and stores the pack's content again when it is given any.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use super::ids::PackId;
use super::ledger::Ledger;
use crate::Result;
use crate::base::files::{entries_of, replace_file};
use crate::storage::store::Store;

pub(super) struct DamageNotes(pub(super) PathBuf);

impl DamageNotes {
    /// Best effort: `verify` finds the same.
    pub(super) fn note(&self, pack: PackId) {
        let _ = replace_file(&self.0.join(pack.to_string()), &[]);
    }

    /// Reads the ledger, with this host's notes in it even if they cannot be stored.
    pub(super) fn ledger_with_notes(&self, store: &Store) -> Result<Ledger> {
        let noted: BTreeSet<_> =
            entries_of(&self.0).filter_map(|note| PackId::from_key(note.file_name().to_str()?)).collect();
        if !noted.is_empty()
            && let Ok(ledger) = Ledger::change(store, |ledger| ledger.damaged.extend(&noted))
        {
            noted.iter().for_each(|pack| drop(fs::remove_file(self.0.join(pack.to_string()))));
            return Ok(ledger);
        }
        let mut ledger = Ledger::read(store)?;
        ledger.damaged.extend(noted);
        Ok(ledger)
    }
}
