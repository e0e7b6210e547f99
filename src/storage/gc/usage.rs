//! How much each repo, stream and project takes.

use std::collections::BTreeMap;

use serde::Serialize;

use super::inventory::Inventory;
use super::mark::Marker;
use super::roots::all_roots;
use super::survey::despite_collectors;
use crate::Result;
use crate::storage::facet::Facets;
use crate::storage::host::Host;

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
}

/// The size of each account that `facets` have.
pub(crate) fn usage(host: &Host, facets: Facets) -> Result<Vec<Usage>> {
    despite_collectors(&host.store, || measure(host, facets), |_| false)
}

fn measure(host: &Host, facets: Facets) -> Result<Vec<Usage>> {
    let mut accounts = BTreeMap::<_, Vec<_>>::new();
    all_roots(&host.store, facets)?
        .into_iter()
        .for_each(|root| accounts.entry(root.account.clone()).or_default().push(root));
    let inventory = Inventory::read(&host.store)?;
    let (mut marker, mut usages) = (Marker::new(&inventory), Vec::<Usage>::new());
    // For each object, the last account that reached it, and whether an earlier one did too.
    let mut users = vec![None::<(u32, bool)>; inventory.copies.len()];
    for (account, (id, roots)) in (0..).zip(accounts) {
        let mut usage = Usage { id, ..Usage::default() };
        for root in roots {
            usage.logical_bytes += root.snapshot.tree.dir.bytes;
            let mut reach = |object: usize| {
                if users[object].is_none_or(|(last, _)| last != account) {
                    usage.stored_bytes += u64::from(inventory.copies[object].stored_len);
                    users[object] = Some((account, users[object].is_some()));
                }
            };
            marker
                .walk(&root.snapshot.reader(&host.cas), &root.snapshot.tree.dir, &mut reach)
                .map_err(|error| error.context(&root.name).hint("run `facetfs verify`"))?;
        }
        marker.next_pass();
        usages.push(usage);
    }
    for (copy, user) in inventory.copies.iter().zip(users) {
        if let Some((account, false)) = user {
            usages[account as usize].exclusive_bytes += u64::from(copy.stored_len);
        }
    }
    Ok(usages)
}
