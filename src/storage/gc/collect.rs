//! One run of the collector: delete what earlier runs condemned, and condemn what is dead now.
//!
//! It takes no lock. A pack goes from condemned to claimed to doomed in the ledger, each by one swap,
//! and only a doomed pack is deleted. `docs/gc.md` says why that is safe.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use serde::Serialize;

use super::claim::Claim;
use super::copies::bad_entries;
use super::survey::Survey;
use super::{indexes, pins, repack};
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::parallel::map_requests;
use crate::base::units::{age, now};
use crate::storage::cas::ledger::{Fate, Ledger};
use crate::storage::cas::{PackId, Writer};
use crate::storage::facet::Facets;
use crate::storage::host::Host;
use crate::storage::store::Store;

/// Every writer reads the ledger. Dead packs beyond this many wait for a later run.
const MAX_LEDGER_PACKS: usize = 50_000;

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
    let (store, mut report) = (&host.store, GcReport::default());
    let claim = Claim::make(store, options.grace, options.pin_timeout)?;
    failpoint("gc.claimed")?;
    let mut survey = match Survey::take(host, facets) {
        Ok(survey) => survey,
        Err(error) => {
            let _ = claim.settle(&BTreeSet::new());
            let (is_damage, error) =
                (error.kind() == crate::ErrorKind::Corrupt, error.context("nothing was deleted"));
            let hint = "run `facetfs verify`, then repair or delete what it names";
            return Err(if is_damage { error.hint(hint) } else { error });
        }
    };
    failpoint("gc.surveyed")?;

    let is_unneeded = |pack: &&PackId| survey.is_dead(pack) || !survey.inventory.packs.contains_key(pack);
    let (dead, claimed) = (claim.packs.iter().filter(is_unneeded).copied().collect(), claim.packs.len());
    let doomed = claim.settle(&without_last_good_copies(store, &survey, dead)?)?;
    failpoint("gc.doomed")?;
    report.replaced_indexes = delete_doomed(store, &survey, &doomed)?;
    (report.deleted_packs, report.freed_bytes) = (doomed.len(), survey.size_of(&doomed));

    let timeout = options.pin_timeout.max(options.grace);
    let cleaned: Vec<_> =
        facets.iter().map(|facet| facet.clean(store, options.grace)).collect::<Result<_>>()?;
    let revoked = map_requests(&survey.listings.pins, |pin| pins::revoke(store, facets, pin, timeout))?;
    (report.cleaned, report.revoked_pins) =
        (cleaned.iter().sum(), revoked.iter().filter(|revoked| **revoked).count());
    pins::delete_temporary_files(store, timeout)?;
    if report.revoked_pins > 0 {
        // Their writers may have published since the roots were listed.
        drop(survey);
        survey = Survey::take(host, facets)?;
    } else if report.cleaned + report.replaced_indexes + claimed > 0 {
        survey = survey.again(host, facets, cleaned.iter().take_while(|count| **count == 0).count())?;
    }
    condemn(host, survey, &mut report)?;
    for dir in facets.iter().flat_map(|facet| facet.directories()) {
        unless_full(store.summarize(dir), "a summary of the records")?;
    }
    Ok(report)
}

/// A full disk must not stop the steps that free it.
fn unless_full<T>(result: Result<T>, what: &str) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_full_disk() => {
            tracing::warn!("the store has no room for {what}, which a later run will write");
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// Takes packs out of the index files, deletes them, and only then strikes them from the ledger.
/// Returns how many index files were replaced.
fn delete_doomed(store: &Store, survey: &Survey, doomed: &BTreeSet<PackId>) -> Result<usize> {
    let compact = || indexes::compact(&survey.inventory, doomed);
    let delete = || map_requests(&Vec::from_iter(doomed), |pack| store.objects().delete(&pack.key()));
    let replaced = match compact() {
        // Writers keep away from the packs for as long as the ledger has them.
        Err(error) if error.is_full_disk() => {
            delete().and_then(|_| unless_full(compact(), "new index files"))?
        }
        replaced => Some(replaced.and_then(|replaced| delete().map(|_| replaced))?),
    };
    failpoint("gc.deleted")?;
    let Some(replaced) = replaced else { return Ok(0) };
    // A damaged pack that was missing is in no index file either.
    let was_missing =
        |pack| survey.ledger.damaged.contains(&pack) && !survey.inventory.packs.contains_key(&pack);
    let strike = |ledger: &mut Ledger| {
        ledger.packs.retain(|pack, _| !doomed.contains(pack));
        ledger.damaged.retain(|pack| !doomed.contains(pack) && !was_missing(*pack));
    };
    Ledger::change(store, strike).map(|_| replaced)
}

/// Where a dead pack has a second copy of something live, reads the copy that is to stay. Unless that is
/// sound, the dead pack is spared, and the next survey prefers it to a damaged one.
fn without_last_good_copies(
    store: &Store,
    survey: &Survey,
    mut dead: BTreeSet<PackId>,
) -> Result<BTreeSet<PackId>> {
    let inventory = &survey.inventory;
    let pack_at = |at: usize| inventory.pack_of(&inventory.copies[at]);
    let (mut is_unproven, mut packs) = (vec![false; inventory.copies.len()], HashSet::new());
    for copies in inventory.objects().filter(|copies| copies.clone().any(|at| dead.contains(&pack_at(at)))) {
        for keeper in copies.filter(|at| survey.is_keeper[*at]) {
            is_unproven[keeper] = true;
            packs.insert(pack_at(keeper));
        }
    }
    let mut damaged = BTreeSet::new();
    inventory.visit_entries(&inventory.indexes, packs, |mut contents| {
        for entries in &mut contents {
            entries
                .retain(|(digest, at)| inventory.position(digest, at.pack).is_some_and(|at| is_unproven[at]));
        }
        let bad = map_requests(&contents, |entries| bad_entries(store, entries))?.concat();
        for (entries, verdict) in [(contents.concat(), false), (bad.clone(), true)] {
            let positions = entries.iter().filter_map(|(digest, at)| inventory.position(digest, at.pack));
            positions.for_each(|at| is_unproven[at] = verdict);
        }
        damaged.extend(bad.iter().map(|(_, at)| at.pack));
        Ok(())
    })?;
    if !damaged.is_empty() {
        Ledger::change(store, |ledger| ledger.damaged.extend(&damaged))?;
    }
    for copy in inventory.objects().filter(|copies| is_unproven[copies.clone()].contains(&true)).flatten() {
        dead.remove(&pack_at(copy));
    }
    Ok(dead)
}

/// The packs that are dead, largest first, and those to repack.
fn plan(survey: &Survey) -> (Vec<PackId>, Vec<PackId>) {
    let mut dead: Vec<_> = survey.unpinned.iter().filter(|pack| survey.is_dead(pack)).copied().collect();
    dead.sort_by_key(|pack| Reverse(survey.size_of([pack])));
    let moving = repack::choose(survey, MAX_LEDGER_PACKS.saturating_sub(dead.len()));
    (dead, moving)
}

/// Condemns the dead packs first, so that a repack that fails or finds no room holds nothing up.
fn condemn(host: &Host, mut survey: Survey, report: &mut GcReport) -> Result<()> {
    let (store, (dead, moving)) = (&host.store, plan(&survey));
    let is_live = |pack: &PackId| survey.kept_bytes.contains_key(pack);
    let mut condemned = enter_in_ledger(store, &dead, |ledger| {
        ledger.packs.retain(|pack, fate| !matches!(fate, Fate::Condemned { .. }) || !is_live(pack));
    })?;

    let (is_moving, is_keeper) = (HashSet::<_>::from_iter(&moving), std::mem::take(&mut survey.is_keeper));
    survey.inventory.retain(|at, pack| is_keeper[at] && is_moving.contains(&pack));
    // The writer's pin covers the new packs until the old ones are condemned.
    let writer = Writer::without_reuse(&host.cas);
    let repacked = unless_full(repack::repack(&writer, &survey.inventory, &moving), "repacked packs")?;
    let repack::Repacked { emptied, damaged } = repacked.unwrap_or_default();
    failpoint("gc.repacked")?;
    for pack in &damaged {
        tracing::warn!("pack {} is damaged, and stays; `facetfs verify` names what is hurt", pack.key());
    }
    let moved: Vec<_> = moving.iter().copied().filter(|pack| emptied.contains(pack)).collect();
    if !moving.is_empty() {
        condemned.extend(enter_in_ledger(store, &moved, |ledger| ledger.damaged.extend(&damaged))?);
    }
    report.note_plan(&survey, &condemned, &moved);
    Ok(())
}

/// Condemns as many of `packs` as the ledger and the disk have room for, and returns those.
fn enter_in_ledger(store: &Store, mut packs: &[PackId], also: impl Fn(&mut Ledger)) -> Result<Vec<PackId>> {
    let since = now();
    loop {
        let changed = Ledger::change(store, |ledger| {
            also(ledger);
            for pack in packs {
                if ledger.packs.len() < MAX_LEDGER_PACKS {
                    ledger.packs.entry(*pack).or_insert(Fate::Condemned { since });
                }
            }
        });
        match changed {
            Err(error) if error.is_full_disk() && packs.len() > 1 => packs = &packs[..packs.len() / 2],
            changed => {
                let ledger = changed?;
                return Ok(packs.iter().copied().filter(|pack| ledger.packs.contains_key(pack)).collect());
            }
        }
    }
}

impl GcReport {
    fn note_plan(&mut self, survey: &Survey, condemned: &[PackId], moved: &[PackId]) {
        (self.condemned_packs, self.condemned_bytes) = (condemned.len(), survey.size_of(condemned));
        self.repacked_packs = moved.len();
        self.repacked_bytes = moved.iter().map(|pack| survey.kept_bytes[pack]).sum();
        self.live_bytes = survey.kept_bytes.values().sum();
    }
}

fn dry_run(host: &Host, facets: Facets, options: &GcOptions) -> Result<GcReport> {
    let (survey, mut report) =
        (Survey::take(host, facets)?, GcReport { dry_run: true, ..GcReport::default() });
    let (dead, moving) = plan(&survey);
    report.note_plan(&survey, &[&dead[..], &moving].concat(), &moving);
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
    for pin in &survey.listings.pins {
        report.revoked_pins += usize::from(pins::is_abandoned(
            &host.store,
            facets,
            pin,
            options.pin_timeout.max(options.grace),
        )?);
    }
    Ok(report)
}
