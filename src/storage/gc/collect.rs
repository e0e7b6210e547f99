//! One run of the collector: delete what earlier runs condemned, and condemn what is dead now.
//!
//! It takes no lock. A pack goes from condemned to claimed to doomed in the ledger, each by one swap,
//! and only a doomed pack is deleted. `docs/gc.md` says why that is safe.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use serde::Serialize;

use super::inventory::{bad_copies, by_pack};
use super::survey::Survey;
use super::{indexes, pins, repack};
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::id::Token;
use crate::base::parallel::map_requests;
use crate::base::units::{age, now};
use crate::storage::cas::ledger::{Fate, Ledger};
use crate::storage::cas::{PackId, Writer};
use crate::storage::facet::Facets;
use crate::storage::host::Host;
use crate::storage::store::Store;

pub(crate) struct GcOptions {
    pub(crate) grace: Duration,
    /// How long a pin may go without renewal, if that is longer than the grace period.
    pub(crate) pin_timeout: Duration,
    pub(crate) dry_run: bool,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct GcReport {
    pub(crate) dry_run: bool,
    pub(crate) deleted_packs: usize,
    pub(crate) freed_bytes: u64,
    /// What a run after the grace period will delete, repacked packs included.
    pub(crate) condemned_packs: usize,
    pub(crate) condemned_bytes: u64,
    pub(crate) repacked_packs: usize,
    /// The live bytes that were copied out of them.
    pub(crate) repacked_bytes: u64,
    pub(crate) live_bytes: u64,
    pub(crate) replaced_indexes: usize,
    pub(crate) revoked_pins: usize,
    /// What the facets cleaned away. Only diamonds have anything.
    #[serde(rename = "cleaned_diamonds")]
    pub(crate) cleaned: usize,
}

/// Deletes what earlier runs condemned, and condemns what no root of `facets` needs now.
pub(crate) fn collect(host: &Host, facets: Facets, options: &GcOptions) -> Result<GcReport> {
    if options.dry_run {
        return dry_run(host, facets, options);
    }
    let (store, run, mut report) = (&host.store, Token::random(), GcReport::default());
    let claimed = claim(store, run, options.grace)?;
    failpoint("gc.claimed")?;
    let mut survey = Survey::take(host, facets).map_err(|error| {
        let _ = settle(store, run, &claimed, &BTreeSet::new());
        let error = error.context("nothing was deleted");
        if error.kind() == crate::ErrorKind::Corrupt {
            error.hint("run `facetfs verify`, then repair or delete what it names")
        } else {
            error
        }
    })?;
    failpoint("gc.surveyed")?;

    let is_unneeded = |pack: &&PackId| survey.is_dead(pack) || !survey.inventory.packs.contains_key(pack);
    let dead = claimed.iter().filter(is_unneeded).copied().collect();
    let doomed = settle(store, run, &claimed, &without_last_good_copies(store, &survey, dead)?)?;
    failpoint("gc.doomed")?;
    report.replaced_indexes = indexes::compact(host, &survey.inventory, &doomed, options.grace)?;
    delete_doomed(store, &survey, &doomed)?;
    (report.deleted_packs, report.freed_bytes) = (doomed.len(), survey.size_of(&doomed));

    let timeout = options.pin_timeout.max(options.grace);
    for facet in facets {
        report.cleaned += facet.clean(store, options.grace)?;
    }
    report.revoked_pins = map_requests(&survey.pins, |pin| pins::revoke(store, facets, pin, timeout))?
        .into_iter()
        .filter(|revoked| *revoked)
        .count();
    pins::delete_temporary_files(store, timeout)?;
    if report.cleaned + report.revoked_pins + claimed.len() > 0 {
        drop(survey);
        survey = Survey::take(host, facets)?;
    }
    condemn(host, &survey, &mut report).map(|()| report)
}

/// Deletes packs that no index file lists any more, and only then strikes them from the ledger.
fn delete_doomed(store: &Store, survey: &Survey, doomed: &BTreeSet<PackId>) -> Result<()> {
    map_requests(&Vec::from_iter(doomed), |pack| store.objects().delete(&pack.key()))?;
    failpoint("gc.deleted")?;
    // A damaged pack that was missing is in no index file either.
    let was_missing =
        |pack| survey.ledger.damaged.contains(&pack) && !survey.inventory.packs.contains_key(&pack);
    let strike = |ledger: &mut Ledger| {
        ledger.packs.retain(|pack, _| !doomed.contains(pack));
        ledger.damaged.retain(|pack| !doomed.contains(pack) && !was_missing(*pack));
    };
    Ledger::change(store, strike).map(drop)
}

/// Moves the packs whose grace is over to `Deleting`, and takes over every pack that is there already.
/// So a run whose claim still stands knows that no other has doomed anything since it claimed.
fn claim(store: &Store, run: Token, grace: Duration) -> Result<BTreeSet<PackId>> {
    let ledger = Ledger::change(store, |ledger| {
        for fate in ledger.packs.values_mut() {
            match *fate {
                Fate::Condemned { since } if age(since) < grace => {}
                Fate::Condemned { since } | Fate::Deleting { since, .. } => {
                    *fate = Fate::Deleting { since, run }
                }
                Fate::Doomed => {}
            }
        }
    })?;
    Ok(ledger.packs.into_iter().filter(|(_, fate)| fate.is_claimed_by(run)).map(|(pack, _)| pack).collect())
}

/// Dooms `dead` and reprieves the rest of the claim, unless another run has taken it over.
/// Returns every doomed pack, also those that a killed run left.
fn settle(
    store: &Store,
    run: Token,
    claimed: &BTreeSet<PackId>,
    dead: &BTreeSet<PackId>,
) -> Result<BTreeSet<PackId>> {
    let ledger = Ledger::change(store, |ledger| {
        if !claimed.iter().all(|pack| ledger.packs.get(pack).is_some_and(|fate| fate.is_claimed_by(run))) {
            return;
        }
        for (pack, fate) in &mut ledger.packs {
            if let Fate::Deleting { since, .. } = *fate {
                *fate = if dead.contains(pack) { Fate::Doomed } else { Fate::Condemned { since } };
            }
        }
    })?;
    Ok(ledger.packs.into_iter().filter(|(_, fate)| *fate == Fate::Doomed).map(|(pack, _)| pack).collect())
}

/// Where a dead pack has a second copy of something live, reads the copy that is to stay. If that is
/// bad, the dead pack is spared, and the next survey prefers it.
fn without_last_good_copies(
    store: &Store,
    survey: &Survey,
    mut dead: BTreeSet<PackId>,
) -> Result<BTreeSet<PackId>> {
    let copies = || survey.inventory.copies.iter();
    let duplicated: HashSet<_> =
        copies().filter(|copy| dead.contains(&copy.at.pack)).map(|copy| &copy.digest).collect();
    let keepers = by_pack(survey.keepers().filter(|keeper| duplicated.contains(&keeper.digest)));
    let bad = map_requests(&keepers, |(_, keepers)| bad_copies(store, keepers))?.concat();
    if !bad.is_empty() {
        Ledger::change(store, |ledger| ledger.damaged.extend(bad.iter().map(|keeper| keeper.at.pack)))?;
    }
    for copy in bad.iter().flat_map(|keeper| &survey.inventory.copies[survey.inventory.find(&keeper.digest)])
    {
        dead.remove(&copy.at.pack);
    }
    Ok(dead)
}

fn condemn(host: &Host, survey: &Survey, report: &mut GcReport) -> Result<()> {
    // The writer's pin covers the new packs until the old ones are condemned.
    let (writer, mut moved) = (Writer::without_reuse(&host.cas), repack::choose(survey));
    let damaged = repack::repack(&writer, survey, &moved)?;
    failpoint("gc.repacked")?;
    for pack in &damaged {
        tracing::warn!("pack {} is damaged, and stays; `facetfs verify` names what is hurt", pack.key());
        moved.remove(pack);
    }
    let (dead, since) = (plan(survey, &moved, report), now());
    let change = |ledger: &mut Ledger| {
        ledger.packs.retain(|pack, fate| {
            !matches!(fate, Fate::Condemned { .. })
                || moved.contains(pack)
                || !survey.kept_bytes.contains_key(pack)
        });
        dead.iter().for_each(|pack| _ = ledger.packs.entry(*pack).or_insert(Fate::Condemned { since }));
        ledger.damaged.extend(&damaged);
    };
    Ledger::change(&host.store, change).map(drop)
}

/// The packs to condemn, given those whose keepers move. Notes them in `report`.
fn plan(survey: &Survey, moved: &BTreeSet<PackId>, report: &mut GcReport) -> BTreeSet<PackId> {
    let dead: BTreeSet<_> =
        survey.unpinned.iter().filter(|pack| survey.is_dead(pack)).chain(moved).copied().collect();
    (report.condemned_packs, report.condemned_bytes) = (dead.len(), survey.size_of(&dead));
    (report.repacked_packs, report.repacked_bytes) =
        (moved.len(), moved.iter().map(|pack| survey.kept_bytes[pack]).sum());
    report.live_bytes = survey.kept_bytes.values().sum();
    dead
}

fn dry_run(host: &Host, facets: Facets, options: &GcOptions) -> Result<GcReport> {
    let (survey, mut report) =
        (Survey::take(host, facets)?, GcReport { dry_run: true, ..GcReport::default() });
    let dead = plan(&survey, &repack::choose(&survey), &mut report);
    let is_ripe =
        |pack: &&PackId| {
            survey.is_dead(pack)
                && survey.ledger.packs.get(pack).is_some_and(
                    |fate| !matches!(fate, Fate::Condemned { since } if age(*since) < options.grace),
                )
        };
    let ripe: Vec<_> = dead.iter().filter(is_ripe).collect();
    (report.deleted_packs, report.freed_bytes) = (ripe.len(), survey.size_of(ripe));
    report.condemned_packs -= report.deleted_packs;
    report.condemned_bytes -= report.freed_bytes;
    for pin in &survey.pins {
        report.revoked_pins += usize::from(pins::is_abandoned(
            &host.store,
            facets,
            pin,
            options.pin_timeout.max(options.grace),
        )?);
    }
    Ok(report)
}
