//! Notices a sync that would drop all that a source, a mask or a selection gave, as after a typo or on an
//! emptied mirror.

use std::collections::{BTreeMap, BTreeSet};

use super::manifest::Manifest;
use super::place::{Given, Place};
use crate::{Error, Result};

/// `offered` has the places that each source is a candidate for.
pub(super) fn check_drops(before: &Manifest, after: &Manifest, offered: &Given) -> Result<()> {
    let is_dropped = |place: &Place| {
        before.synced.contains_key(place) && !after.synced.contains_key(place) && !before.hides(place)
    };
    let dropped: Vec<_> = before.synced.iter().filter(|(place, _)| is_dropped(place)).collect();
    let Some((first, _)) = dropped.first() else { return Ok(()) };

    let was_idle = |filter: &String| before.given.get(filter).is_some_and(BTreeSet::is_empty);
    let idle = after.given.iter().find(|(filter, places)| places.is_empty() && !was_idle(filter));
    let idle = idle.map(|(filter, _)| format!("{filter} matches nothing"));

    // Bootloaders pass most filters, and must not hide that the triplets are gone.
    let kinds: BTreeMap<_, BTreeSet<_>> = offered
        .iter()
        .map(|(source, places)| (source, places.iter().map(Place::is_bootloader).collect()))
        .collect();
    let dry = dropped.iter().find_map(|(place, choice)| {
        let (source, kind) =
            (&choice.winner.source, if place.is_bootloader() { "bootloader" } else { "triplet" });
        match kinds.get(source) {
            None => Some(format!("source {source} is no longer in the config")),
            Some(kinds) => {
                (!kinds.contains(&place.is_bootloader())).then(|| format!("source {source} gives no {kind}"))
            }
        }
    });

    let is_wholly_lost = |places: &BTreeSet<Place>| !places.is_empty() && places.iter().all(is_dropped);
    let gone = before
        .given
        .iter()
        .find(|(filter, places)| !after.given.contains_key(*filter) && is_wholly_lost(places));
    let gone = gone.map(|(filter, _)| format!("{filter} is no longer in the config"));

    let Some(cause) = idle.or(dry).or(gone) else { return Ok(()) };
    let more = if dropped.len() > 1 { format!(" and {} more", dropped.len() - 1) } else { String::new() };
    Err(Error::conflict(format!("{cause}, and the sync would drop {first}{more}"))
        .hint("check the config and the mirror, or sync with --force"))
}
