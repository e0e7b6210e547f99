//! Copies what is needed out of packs that are mostly dead, so that a later run can delete them.

use std::collections::BTreeSet;

use super::inventory::{by_pack, read_copies};
use super::survey::Survey;
use crate::storage::cas::{PackId, Writer};
use crate::{ErrorKind, Result};

/// Packs that are less than half dead are repacked too, the worst first, until the dead bytes that
/// are left are under this share of the live ones.
const TOLERATED_WASTE: f64 = 0.05;

pub(super) fn choose(survey: &Survey) -> BTreeSet<PackId> {
    let mut listed = std::collections::HashMap::<_, u64>::new();
    survey
        .inventory
        .copies
        .iter()
        .for_each(|copy| *listed.entry(copy.at.pack).or_default() += u64::from(copy.stored_len));
    let movable = survey
        .kept_bytes
        .iter()
        .filter(|(pack, _)| survey.unpinned.contains(pack) && !survey.ledger.may_delete(pack));
    let mut packs: Vec<_> = movable
        .map(|(pack, kept)| (*kept as f64 / listed[pack].max(1) as f64, listed[pack] - kept, *pack))
        .collect();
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

/// Copies the keepers of `packs` into new packs, and returns those in which one was bad.
pub(super) fn repack(writer: &Writer, survey: &Survey, packs: &BTreeSet<PackId>) -> Result<BTreeSet<PackId>> {
    let (cas, mut damaged) = (writer.cas(), BTreeSet::new());
    for (pack, copies) in by_pack(survey.keepers().filter(|copy| packs.contains(&copy.at.pack))) {
        let class = survey.inventory.indexed[&pack];
        let mut objects = Vec::new();
        let read = read_copies(cas.store(), &copies, &mut |copy, bytes| {
            // Another copy may be sound.
            let bytes = bytes.or_else(|_| cas.reader(&[]).object(class, copy.digest))?;
            objects.push((copy.digest, bytes));
            if objects.len() < 16 { Ok(()) } else { put(writer, class, &mut objects) }
        });
        match read {
            Err(error) if error.kind() == ErrorKind::Corrupt => drop(damaged.insert(pack)),
            read => read.and_then(|()| put(writer, class, &mut objects))?,
        }
    }
    writer.flush().map(|()| damaged)
}

fn put(
    writer: &Writer,
    class: crate::storage::cas::Class,
    objects: &mut Vec<(crate::storage::cas::Digest, bytes::Bytes)>,
) -> Result<()> {
    writer.put_objects(
        class,
        &std::mem::take(objects).iter().map(|(digest, bytes)| (*digest, &bytes[..])).collect::<Vec<_>>(),
    )
}
