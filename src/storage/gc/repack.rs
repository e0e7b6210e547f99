//! Copies what is needed out of packs that are mostly dead or small, so that a later run can delete them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;

use super::copies::{Entry, Span, batches};
use super::inventory::{IndexedPack, Inventory};
use super::survey::Survey;
use crate::base::parallel::map_requests;
use crate::storage::cas::{Class, Digest, PackId, Writer};
use crate::{ErrorKind, Result};

/// Packs that are less than half dead are repacked too, the worst first, until the dead bytes that
/// are left are under this share of the live ones.
const TOLERATED_WASTE: f64 = 0.05;
/// Packs below both bounds are combined once a class has enough of them. Every host has to learn anew
/// where a moved object is, so a pack of many is left alone.
const SMALL_BYTES: u64 = 4 << 20;
const SMALL_ENTRIES: usize = 16 << 10;
const MIN_SMALL_PACKS: usize = 16;
const OBJECTS_AT_ONCE: usize = 16;

/// The packs to empty, at most `max_sparse` of them for their waste, as far as the store has room.
pub(super) fn choose(survey: &Survey, max_sparse: usize) -> Vec<PackId> {
    let inventory = &survey.inventory;
    let is_movable = |pack: &PackId| survey.unpinned.contains(pack) && !survey.ledger.may_delete(pack);
    let movable: BTreeMap<_, _> = survey.kept_bytes.iter().filter(|(pack, _)| is_movable(pack)).collect();
    let mut chosen = sparse(survey, &movable);
    chosen.truncate(max_sparse);
    let sparse: BTreeSet<_> = chosen.iter().copied().collect();
    for class in [Class::Tree, Class::Data] {
        let is_small = |pack: &&IndexedPack| {
            let is_candidate = pack.class == class && movable.contains_key(&pack.id);
            is_candidate && pack.entries < SMALL_ENTRIES && inventory.packs[&pack.id] < SMALL_BYTES
        };
        let small: Vec<_> = inventory.indexed.iter().filter(is_small).map(|pack| pack.id).collect();
        if small.len() >= MIN_SMALL_PACKS {
            chosen.extend(small.into_iter().filter(|pack| !sparse.contains(pack)));
        }
    }
    // Copies that filled the disk would be garbage, made anew by every run.
    let mut room = inventory.source.store.objects().room().map_or(u64::MAX, |room| room / 2);
    chosen.retain(|pack| room.checked_sub(survey.kept_bytes[pack]).map(|left| room = left).is_some());
    chosen
}

/// The worst first.
fn sparse(survey: &Survey, movable: &BTreeMap<&PackId, &u64>) -> Vec<PackId> {
    let mut listed = HashMap::<_, u64>::new();
    for copy in &survey.inventory.copies {
        *listed.entry(survey.inventory.pack_of(copy)).or_default() += u64::from(copy.stored_len);
    }
    let share = |(pack, kept): (&&PackId, &&u64)| {
        (**kept as f64 / listed[*pack].max(1) as f64, listed[*pack] - **kept, **pack)
    };
    let mut packs: Vec<_> = movable.iter().map(share).collect();
    packs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let tolerated = (survey.kept_bytes.values().sum::<u64>() as f64 * TOLERATED_WASTE) as u64;
    let mut waste: u64 = packs.iter().map(|(_, dead, _)| dead).sum();
    let worthwhile = |(live_share, dead, pack): &(f64, u64, PackId)| {
        let chosen = *live_share < 0.5 || waste > tolerated || survey.ledger.damaged.contains(pack);
        waste -= if chosen { *dead } else { 0 };
        chosen
    };
    packs.into_iter().filter(worthwhile).map(|(.., pack)| pack).collect()
}

#[derive(Default)]
pub(super) struct Repacked {
    pub(super) emptied: BTreeSet<PackId>,
    /// Those in which a keeper was bad.
    pub(super) damaged: BTreeSet<PackId>,
}

/// Copies the keepers of `packs` into new packs. They must be all the copies that `inventory` still has.
pub(super) fn repack(writer: &Writer, inventory: &Inventory, packs: &[PackId]) -> Result<Repacked> {
    let (store, mut repacked) = (writer.cas().store(), Repacked::default());
    inventory.visit_entries(&inventory.indexes, packs.iter().copied().collect(), |mut contents| {
        for entries in &mut contents {
            entries.retain(|(digest, at)| inventory.position(digest, at.pack).is_some());
        }
        contents.retain(|entries| !entries.is_empty());
        for batch in batches(&contents, |entries| Span::len(entries)) {
            let batch: Vec<&[Entry]> = batch.iter().map(Vec::as_slice).collect();
            for (entries, span) in
                batch.iter().zip(map_requests(&batch, |entries| Span::fetch(store, entries))?)
            {
                let pack = entries[0].1.pack;
                match copy(writer, inventory.class_of(&pack).unwrap_or(Class::Data), &span) {
                    Err(error) if error.kind() == ErrorKind::Corrupt => repacked.damaged.insert(pack),
                    copied => copied.map(|()| repacked.emptied.insert(pack))?,
                };
            }
        }
        Ok(())
    })?;
    writer.flush().map(|()| repacked)
}

fn copy(writer: &Writer, class: Class, span: &Span<'_>) -> Result<()> {
    let put = |objects: Vec<(Digest, Bytes)>| {
        writer.put_objects(
            class,
            &objects.iter().map(|(digest, bytes)| (*digest, &bytes[..])).collect::<Vec<_>>(),
        )
    };
    let mut objects = Vec::new();
    span.decode(|(digest, _), bytes| {
        // Another copy may be sound.
        objects.push((*digest, bytes.or_else(|_| writer.cas().reader(&[]).object(class, *digest))?));
        if objects.len() < OBJECTS_AT_ONCE { Ok(()) } else { put(std::mem::take(&mut objects)) }
    })?;
    put(objects)
}
