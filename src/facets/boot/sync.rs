//! Reads the sources, plans, fetches the winners and switches.

use std::collections::{BTreeMap, BTreeSet};

use super::choose::Offers;
use super::config::{Source, SyncConfig};
use super::fetch::{Download, fetch_all, subject_of};
use super::guard::check_drops;
use super::head::Head;
use super::images::Images;
use super::machine::Machine;
use super::manifest::{Choice, Fetched, Manifest, Summary};
use super::place::{Given, Place};
use super::signature::{unverified_text, verified_text};
use super::snapshot::{Outcome, commit};
use super::staging::Staging;
use super::stream::{self, Document, Item};
use crate::base::failpoint::failpoint;
use crate::base::id::Token;
use crate::base::parallel::map_requests;
use crate::base::progress::Progress;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::{Error, Result};

/// How often a sync starts over because another finished first.
const ROUNDS: usize = 5;
/// How many snapshots beside the current one are searched for an item before it is downloaded.
const SNAPSHOTS_SEARCHED: usize = 4;

fn read_document(source: &Source, path: &str, progress: &Progress) -> Result<Option<Document>> {
    let read = || {
        let Some(bytes) = source.mirror.read(path, progress)? else { return Ok(None) };
        let text = match &source.keyring {
            Some(keyring) => {
                verified_text(&bytes, keyring, || source.mirror.read(&format!("{path}.gpg"), progress))
            }
            None => unverified_text(&bytes),
        };
        stream::parse(&text?).map(Some)
    };
    read().map_err(|error: Error| error.context(path))
}

fn read_items(source: &Source, progress: &Progress) -> Result<Vec<Item>> {
    let tried = source.mirror.index_paths();
    let top = tried.iter().find_map(|path| read_document(source, path, progress).transpose());
    let paths = match top.transpose()? {
        Some(Document::Index(paths)) => paths,
        Some(Document::Products(items)) => return Ok(items),
        None => {
            return Err(Error::not_found(format!("it has no {}, or forbids reading it", tried.join(" or ")))
                .hint("set `url` to the mirror's root or to its index file"));
        }
    };
    let files = map_requests(&paths, |path| match read_document(source, path, progress)? {
        Some(Document::Products(items)) => Ok(items),
        Some(Document::Index(_)) => Err(Error::bad_input(format!("{path} is an index, not a products file"))),
        None => Err(Error::not_found(format!("its index names {path}, which is missing"))),
    })?;
    Ok(files.into_iter().flatten().collect())
}

/// What the sources offer now: the winner of each place, and the downloads that those need.
pub(crate) struct Plan<'a> {
    choices: BTreeMap<Place, Choice>,
    downloads: BTreeMap<String, Download<'a>>,
    keep_items: bool,
    by_source: Given,
    by_filter: Given,
}

impl<'a> Plan<'a> {
    /// Reads stream files, and no item.
    pub(crate) fn make(config: &'a SyncConfig, progress: &Progress) -> Result<Self> {
        let mut offers = Offers::default();
        for (position, source) in config.sources.iter().enumerate() {
            read_items(source, progress)
                .and_then(|items| items.into_iter().try_for_each(|item| offers.add(position, source, item)))
                .map_err(|error| error.context(format_args!("source {}", source.mirror)))?;
        }
        let mut plan = Self {
            choices: BTreeMap::new(),
            downloads: BTreeMap::new(),
            keep_items: config.keep_items,
            by_source: offers.by_source(&config.sources),
            by_filter: offers.by_filter(&config.sources),
        };
        for (place, winner, mut standings) in offers.rank(&config.sorting, &config.sources) {
            let (source, mut items) = (&config.sources[winner.source], BTreeMap::new());
            for item in &winner.items {
                let naming = |error: Error| error.context(subject_of(source, item));
                let download = Download::of(source, item, place.is_bootloader()).map_err(naming)?;
                items.insert(item.name.parse().map_err(naming)?, download.key.clone());
                let size = download.size;
                let first = plan.downloads.entry(download.key.clone()).or_insert(download);
                if let Some((listed, size)) = first.size.zip(size).filter(|(listed, size)| listed != size) {
                    return Err(naming(Error::corrupt(format!(
                        "its size is {size}, but another item with its checksum has {listed}"
                    ))));
                }
                first.size = first.size.or(size);
            }
            plan.choices.insert(place, Choice { winner: standings.remove(0), losers: standings, items });
        }
        for (filter, _) in plan.by_filter.iter().filter(|(_, places)| places.is_empty()) {
            tracing::warn!("{filter} matches no triplet");
        }
        if plan.choices.is_empty() {
            tracing::warn!("the sources offer nothing that their masks and selections want");
        }
        Ok(plan)
    }

    /// The manifest that follows `before`, with those of its downloads that `before` or `fetched` has.
    fn apply(&self, before: &Manifest, fetched: &BTreeMap<String, Fetched>) -> Manifest {
        let assigned: BTreeSet<_> = before.machines.values().filter_map(Machine::triplet).collect();
        let mut synced = before.synced.clone();
        synced.retain(|place, _| self.keep_items || assigned.contains(place));
        synced.extend(self.choices.clone());
        let keys: BTreeSet<_> = synced.values().flat_map(|choice| choice.items.values()).collect();
        let known =
            |key: &String| Some((key.clone(), before.downloads.get(key).or(fetched.get(key))?.clone()));
        let downloads = keys.into_iter().filter_map(known).collect();
        let mut after = before.clone();
        (after.synced, after.downloads) = (synced, downloads);
        if !after.synced.is_empty() {
            after.given = self.by_filter.clone();
            after.renew_layout();
        }
        after
    }

    /// Refuses to drop all that a source, a mask or a selection gave `before`.
    pub(crate) fn check_drops(&self, before: &Manifest) -> Result<()> {
        let mut after = self.preview(before);
        after.given = self.by_filter.clone();
        check_drops(before, &after, &self.by_source)
    }

    /// Says which triplets of the synced tree are not what a user would expect.
    fn warn_of_oddities(&self, after: &Manifest) {
        for place in after.synced.keys().filter(|place| !place.is_bootloader() && !after.hides(place)) {
            if !self.keep_items && !self.choices.contains_key(place) {
                tracing::warn!(
                    "keeping {place}, which no source offers, because machines are assigned to it"
                );
            }
            if let Ok(Err(fault)) = after.items(place).map(|items| Images::among(&items)) {
                tracing::warn!("no config is generated for {place}: {fault}");
            }
        }
    }

    /// The choices that a sync would leave, for explaining.
    pub(crate) fn preview(&self, before: &Manifest) -> Manifest {
        self.apply(before, &BTreeMap::new())
    }

    /// Each place with what a sync would do to it as its state.
    pub(crate) fn changes(&self, before: &Manifest) -> Vec<Summary> {
        let after = self.preview(before);
        let change = |place: &Place| {
            let state = match (before.synced.get(place), after.synced.get(place)) {
                _ if after.published.contains_key(place) => return after.summary(place),
                (_, None) => return Summary { state: "remove", ..before.summary(place) },
                (None, _) => "add",
                (Some(old), Some(new)) if old.gives_the_same_as(new) => "keep",
                _ => "update",
            };
            Summary { state, ..after.summary(place) }
        };
        before.places().union(&after.places()).copied().map(change).collect()
    }

    /// How many downloads `before` lacks, and their bytes.
    pub(crate) fn cost(&self, before: &Manifest) -> (usize, u64) {
        let missing = self.missing(before, &before.downloads);
        (missing.len(), missing.iter().filter_map(|download| download.size).fold(0, u64::saturating_add))
    }

    /// The downloads that `known` lacks, for the places that `manifest` leaves to the sources.
    fn missing(&self, manifest: &Manifest, known: &BTreeMap<String, Fetched>) -> Vec<&Download<'a>> {
        let served = self.choices.iter().filter(|(place, _)| !manifest.hides(place));
        let keys: BTreeSet<_> = served.flat_map(|(_, choice)| choice.items.values()).collect();
        let is_known =
            |download: &Download<'_>| known.get(&download.key).is_some_and(|had| download.is_met_by(had));
        keys.into_iter().map(|key| &self.downloads[key]).filter(|download| !is_known(download)).collect()
    }
}

/// Fetches what the sources' winners need, and switches to them in one step. With `force` it drops
/// whatever they no longer offer.
pub(crate) fn sync(host: &Host, config: &SyncConfig, force: bool, progress: &Progress) -> Result<Outcome> {
    let staging = Staging::new(host.state_dir());
    for _ in 0..ROUNDS {
        let head = Head::read(&host.store)?;
        if head.held {
            return Ok(Outcome::Held(head.current));
        }
        if let Some(outcome) =
            sync_from(host, head, &Plan::make(config, progress)?, force, &staging, progress)?
        {
            staging.clear();
            return Ok(outcome);
        }
    }
    Err(Error::conflict("other syncs keep changing the boot tree").hint("give each store one boot config"))
}

/// `None` if a rollback, an `unpublish` or another sync has come since `seen` was read. That sync may
/// have seen newer streams than `plan` did.
fn sync_from(
    host: &Host,
    seen: Head,
    plan: &Plan<'_>,
    force: bool,
    staging: &Staging,
    progress: &Progress,
) -> Result<Option<Outcome>> {
    let before = seen.manifest(&host.cas)?;
    if !force {
        plan.check_drops(&before)?;
    }
    if plan.preview(&before) == before && plan.missing(&before, &before.downloads).is_empty() {
        return Ok(Some(Outcome::Unchanged(seen.current)));
    }
    let (writer, mut known) = (Writer::new(&host.cas)?, before.downloads.clone());
    let others = seen.snapshots.iter().rev().filter(|kept| Some(&kept.id) != seen.current.as_ref());
    for kept in others.take(SNAPSHOTS_SEARCHED) {
        // One that cannot be read may have been pruned since, and only costs a download.
        if !plan.missing(&before, &known).is_empty()
            && let Ok(Manifest { mut downloads, .. }) = Manifest::load(&host.cas, &kept.manifest, &kept.id)
        {
            downloads.retain(|key, fetched| {
                plan.downloads.contains_key(key)
                    && !known.contains_key(key)
                    && fetched.contents().all(|content| writer.reuse_content(content))
            });
            known.extend(downloads);
        }
    }
    known.extend(fetch_all(&writer, staging, &plan.missing(&before, &known), progress)?);
    failpoint("boot.fetched")?;
    let mut synced = None;
    let outcome = commit(&writer, "sync", |head, manifest| {
        progress.check_stop()?;
        let lacks_items = !plan.missing(manifest, &known).is_empty();
        synced = None;
        if !(head.held || head.last_sync != seen.last_sync || lacks_items) {
            head.last_sync = Some(Token::random());
            *manifest = plan.apply(manifest, &known);
            synced = Some(manifest.clone());
        }
        Ok(())
    })?;
    Ok(synced.inspect(|after| plan.warn_of_oddities(after)).map(|_| outcome))
}
