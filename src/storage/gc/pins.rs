//! Clears what crashed writers left: their pins and their temporary files.

use std::time::Duration;

use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::id::Token;
use crate::base::parallel::map_requests;
use crate::base::units::age;
use crate::storage::cas::pin::{PINS_DIR, PinRecord};
use crate::storage::facet::{Facet, Facets};
use crate::storage::store::{Change, Store, TEMPORARY_DIR};

pub(super) fn read(store: &Store) -> Result<Vec<PinRecord>> {
    store.records_under(PINS_DIR, |_| true)
}

pub(super) fn is_abandoned(
    store: &Store,
    facets: Facets,
    pin: &PinRecord,
    timeout: Duration,
) -> Result<bool> {
    Ok(pin.revoked
        || match &pin.owner {
            Some(owner) => !is_needed_by(store, facets, owner)?,
            None => {
                age(pin.renewed) >= timeout || pin.process.as_ref().is_some_and(|process| process.is_gone())
            }
        })
}

/// The facet that has the record with this key.
pub(super) fn facet_of(facets: Facets, key: &str) -> Option<&'static dyn Facet> {
    let dir = key.split('/').next().unwrap_or_default();
    facets.iter().copied().find(|facet| facet.directories().contains(&dir))
}

fn is_needed_by(store: &Store, facets: Facets, owner: &str) -> Result<bool> {
    facet_of(facets, owner).map_or(Ok(true), |facet| Ok(facet.holder(store, owner)?.is_some()))
}

/// Revokes a pin if it is abandoned, and tells whether it did. Judging wrongly costs its writer an
/// error, and nothing else: once the pin is gone, that writer has either published or cannot.
pub(super) fn revoke(store: &Store, facets: Facets, seen: &PinRecord, timeout: Duration) -> Result<bool> {
    let key = PinRecord::key(seen.writer);
    let slot = store.update::<PinRecord>(&key, |slot| {
        Ok(match slot.get() {
            Some(pin) if !pin.revoked && is_abandoned(store, facets, pin, timeout)? => {
                Change::Put(PinRecord { revoked: true, ..pin.clone() })
            }
            _ => Change::Keep,
        })
    })?;
    let Some(pin) = slot.get().filter(|pin| pin.revoked) else { return Ok(false) };
    failpoint("gc.revoked")?;
    pin.publishing.iter().try_for_each(|record| store.fence(record))?;
    store.objects().delete(&key).map(|()| true)
}

pub(super) fn delete_temporary_files(store: &Store, timeout: Duration) -> Result<()> {
    let mut files = store.objects().list(TEMPORARY_DIR)?;
    // The directory may have had a `tmp` of its own before it became a store.
    let is_ours = |key: &str| {
        key.strip_prefix(TEMPORARY_DIR)
            .and_then(|name| name.strip_prefix('/'))
            .is_some_and(|name| name.parse::<Token>().is_ok())
    };
    files.retain(|file| is_ours(&file.key) && age(file.modified) >= timeout);
    map_requests(&files, |file| store.objects().delete(&file.key)).map(drop)
}
