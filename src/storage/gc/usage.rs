//! How much each repo, stream and project takes.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use serde::Serialize;

use super::inventory::{Inventory, list_packs};
use super::kept::Kept;
use super::mark::Marker;
use super::pins;
use super::roots::all_roots;
use super::survey::despite_collectors;
use crate::Result;
use crate::base::parallel::map_requests;
use crate::base::units::Time;
use crate::storage::cas::PackId;
use crate::storage::facet::Facets;
use crate::storage::host::Host;
use crate::storage::store::Store;

/// In the table of an object's users, beside the number of the last account that reached it.
const UNUSED: u32 = u32::MAX;
const SHARED: u32 = 1 << 31;

#[derive(Default, Serialize)]
pub(crate) struct Usage {
    /// Such as `repos/demo`.
    pub(crate) id: String,
    /// The sizes of the files in all its snapshots, added up.
    pub(crate) logical_bytes: u64,
    /// What they take in the store, deduplicated and compressed.
    pub(crate) stored_bytes: u64,
    /// The part of that which nothing else uses, and which deleting it would free.
    pub(crate) exclusive_bytes: u64,
    /// For an unsealed split, the host that is writing it and when that began.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) held_since: Option<Time>,
}

/// The size of each account that `facets` have, and then of what their pins hold.
pub(crate) fn usage(host: &Host, facets: Facets) -> Result<Vec<Usage>> {
    despite_collectors(&host.store, || measure(host, facets), |_| false)
}

fn measure(host: &Host, facets: Facets) -> Result<Vec<Usage>> {
    let store = &host.store.asking_once();
    let mut roots: Vec<_> = all_roots(store, facets)?.into_iter().flatten().collect();
    let inventory = Inventory::read(Kept::on(host))?;
    roots.sort_by(|a, b| a.account.cmp(&b.account));
    let (mut marker, mut usages) = (Marker::new(&inventory, roots.iter())?, Vec::<Usage>::new());
    let mut users = vec![UNUSED; inventory.copies.len()];
    for (account, roots) in (0..).zip(roots.chunk_by(|a, b| a.account == b.account)) {
        let mut usage = Usage { id: roots[0].account.clone(), ..Usage::default() };
        for root in roots {
            usage.logical_bytes += root.snapshot.tree.dir.bytes;
            let mut reach = |object: usize| {
                if users[object] & !SHARED != account {
                    usage.stored_bytes += u64::from(inventory.copies[object].stored_len);
                    users[object] = if users[object] == UNUSED { account } else { account | SHARED };
                }
            };
            marker
                .walk(&root.snapshot.reader(&host.cas), &root.snapshot.tree.dir, &mut reach)
                .map_err(|error| error.context(&root.name).hint("run `facetfs verify`"))?;
        }
        marker.next_pass();
        usages.push(usage);
    }
    let mut used_packs = HashSet::new();
    for (copy, user) in inventory.copies.iter().zip(users).filter(|(_, user)| *user != UNUSED) {
        used_packs.insert(inventory.pack_of(copy));
        if user & SHARED == 0 {
            usages[user as usize].exclusive_bytes += u64::from(copy.stored_len);
        }
    }
    for facet in facets {
        facet.unpacked_bytes(store)?.into_iter().for_each(|unpacked| add_unpacked(&mut usages, unpacked));
    }
    usages.extend(holdings(store, facets, &inventory.packs, &used_packs)?);
    Ok(usages)
}

/// `usages` are in the order of their ids.
fn add_unpacked(usages: &mut Vec<Usage>, (id, bytes): (String, u64)) {
    let usage = match usages.binary_search_by(|usage| usage.id.cmp(&id)) {
        Ok(at) => &mut usages[at],
        Err(at) => usages.insert_mut(at, Usage { id, ..Usage::default() }),
    };
    usage.logical_bytes += bytes;
    usage.stored_bytes += bytes;
    usage.exclusive_bytes += bytes;
}

fn holdings(
    store: &Store,
    facets: Facets,
    packs: &BTreeMap<PackId, u64>,
    used_by_roots: &HashSet<PackId>,
) -> Result<Vec<Usage>> {
    let held = Vec::from_iter(held_packs(store, packs)?);
    let mut holders = HashMap::<_, usize>::new();
    held.iter().flat_map(|(_, held)| held).for_each(|pack| *holders.entry(pack).or_default() += 1);
    let usage = |(owner, held): &(String, BTreeSet<PackId>)| {
        let holder = pins::facet_of(facets, owner).map_or(Ok(None), |facet| facet.holder(store, owner))?;
        let exclusive = held.iter().filter(|pack| holders[pack] == 1 && !used_by_roots.contains(pack));
        Ok(holder.map(|holder| Usage {
            id: holder.name,
            logical_bytes: 0,
            stored_bytes: held.iter().map(|pack| packs[pack]).sum(),
            exclusive_bytes: exclusive.map(|pack| packs[pack]).sum(),
            host: Some(holder.host),
            held_since: Some(holder.since),
        }))
    };
    Ok(map_requests(&held, usage)?.into_iter().flatten().collect())
}

/// Those of `packs` that pins hold, by the key of the record that the pins last for.
fn held_packs(store: &Store, packs: &BTreeMap<PackId, u64>) -> Result<BTreeMap<String, BTreeSet<PackId>>> {
    let (mut held, mut owners) = (BTreeMap::<_, BTreeSet<_>>::new(), HashMap::new());
    for pin in pins::read(store)? {
        let Some(owner) = pin.owner else { continue };
        held.entry(owner.clone())
            .or_default()
            .extend(pin.reused.into_iter().filter(|pack| packs.contains_key(pack)));
        owners.insert(pin.writer, owner);
    }
    for pack in packs.keys() {
        if let Some(held) = owners.get(&pack.writer()).and_then(|owner| held.get_mut(owner)) {
            held.insert(*pack);
        }
    }
    Ok(held)
}

/// The bytes that pins hold, by the key of the record that they last for.
pub(crate) fn held_bytes(store: &Store) -> Result<HashMap<String, u64>> {
    let packs = list_packs(store)?;
    let sum = |(owner, held): (_, BTreeSet<_>)| (owner, held.iter().map(|pack| packs[pack]).sum());
    Ok(held_packs(store, &packs)?.into_iter().map(sum).collect())
}
