//! A run's claim on the packs whose grace is over, and its verdict on them.
//!
//! A claim takes over every earlier one, and a verdict needs an unbroken claim. So a run that dooms a pack
//! knows that no other has doomed anything since it claimed.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::Result;
use crate::base::id::Token;
use crate::base::parallel::Ticker;
use crate::base::process::ProcessId;
use crate::base::units::{age, now};
use crate::storage::cas::PackId;
use crate::storage::cas::ledger::{Claimant, Fate, Ledger};
use crate::storage::store::Store;

const RENEW_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Claim {
    store: Store,
    run: Token,
    pub(super) packs: BTreeSet<PackId>,
    _renewal: Option<Ticker>,
}

/// Taking over from every run that is only slow would let none of them free anything.
fn is_held_by_another(ledger: &Ledger, timeout: Duration) -> bool {
    ledger.claimant.as_ref().is_some_and(|Claimant { run, process, renewed }| {
        ledger.packs.values().any(|fate| fate.is_claimed_by(*run))
            && age(*renewed) < timeout
            && !process.as_ref().is_some_and(ProcessId::is_gone)
    })
}

impl Claim {
    /// Claims nothing while another run that has shown life within `timeout` has a claim.
    pub(super) fn make(store: &Store, grace: Duration, timeout: Duration) -> Result<Self> {
        let run = Token::random();
        let ledger = Ledger::change(store, |ledger| {
            if is_held_by_another(ledger, timeout) {
                return;
            }
            for fate in ledger.packs.values_mut() {
                match *fate {
                    Fate::Condemned { since } if age(since) < grace => {}
                    Fate::Condemned { since } | Fate::Deleting { since, .. } => {
                        *fate = Fate::Deleting { since, run };
                        ledger.claimant =
                            Some(Claimant { run, process: ProcessId::current(), renewed: now() });
                    }
                    Fate::Doomed => {}
                }
            }
        })?;
        if ledger.claimant.as_ref().is_some_and(|claimant| claimant.run != run)
            && is_held_by_another(&ledger, timeout)
        {
            tracing::warn!("another gc is at work, so this one leaves the deleting to it");
        }
        let claimed = ledger.packs.into_iter().filter(|(_, fate)| fate.is_claimed_by(run));
        let (packs, renewing): (BTreeSet<_>, _) = (claimed.map(|(pack, _)| pack).collect(), store.clone());
        let renew = move |ledger: &mut Ledger| {
            ledger
                .claimant
                .iter_mut()
                .filter(|claimant| claimant.run == run)
                .for_each(|own| own.renewed = now());
        };
        let renewal = (!packs.is_empty())
            .then(|| Ticker::start("claim", RENEW_INTERVAL, move || drop(Ledger::change(&renewing, renew))));
        Ok(Self { store: store.clone(), run, packs, _renewal: renewal })
    }

    /// Dooms `dead` and reprieves the rest of the claim, unless another run has taken it over.
    /// Returns every doomed pack, also those that a killed run left.
    pub(super) fn settle(self, dead: &BTreeSet<PackId>) -> Result<BTreeSet<PackId>> {
        let ledger = Ledger::change(&self.store, |ledger| {
            let is_own =
                |pack| ledger.packs.get(pack).is_some_and(|fate: &Fate| fate.is_claimed_by(self.run));
            if !self.packs.iter().all(is_own) {
                return;
            }
            for pack in &self.packs {
                if let Some(&Fate::Deleting { since, .. }) = ledger.packs.get(pack) {
                    ledger.packs.insert(
                        *pack,
                        if dead.contains(pack) { Fate::Doomed } else { Fate::Condemned { since } },
                    );
                    ledger.claimant = None;
                }
            }
        })?;
        Ok(ledger.packs.into_iter().filter(|(_, fate)| *fate == Fate::Doomed).map(|(pack, _)| pack).collect())
    }
}
