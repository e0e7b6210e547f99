//! Gathers the candidates for each place, and ranks them.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::config::Source;
use super::place::Place;
use super::rule::Rule;
use super::stream::Item;
use crate::{Error, Result};

const MAX_PLACES: usize = 100_000;

/// The better candidate is the lesser.
fn compare(rule: Rule, a: &Candidate, b: &Candidate) -> Ordering {
    match rule {
        Rule::SourcesOrder => a.source.cmp(&b.source),
        Rule::FewerSubarches => a.subarches.cmp(&b.subarches),
        Rule::MoreSubarches => b.subarches.cmp(&a.subarches),
        Rule::Newest => b.version.cmp(&a.version),
    }
}

/// The greatest version that one source has of one product, for one place.
pub(super) struct Candidate {
    pub(super) source: usize,
    product: Arc<str>,
    version: Arc<str>,
    subarches: usize,
    pub(super) items: Vec<Arc<Item>>,
}

/// How a candidate fared.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(crate) source: String,
    pub(crate) product: String,
    pub(crate) version: String,
    pub(crate) subarches: usize,
    /// The rule by which it lost to the winner or, for the winner, beat the second.
    pub(crate) decided_by: Option<String>,
}

#[derive(Default)]
pub(super) struct Offers {
    by_place: BTreeMap<Place, BTreeMap<(usize, Arc<str>), Candidate>>,
    /// Products with files but no place, each of which is warned about once.
    unplaced: BTreeSet<Arc<str>>,
}

/// The wanted places that an item is offered for, and how many subarches it claims.
fn places_of(item: &Item, source: &Source) -> Option<(Result<Vec<Place>>, usize)> {
    if let Some(kind) = item.field("bootloader-type") {
        let arches = item.list(["arches", "arch"]);
        let wanted = arches.iter().filter(|arch| source.filter.wants_bootloader(arch));
        return (!arches.is_empty()).then(|| (wanted.map(|arch| Place::bootloader(kind, arch)).collect(), 0));
    }
    let (arch, distro) = (item.field("arch")?, item.distro()?);
    let mut subarches = item.list(["subarches", "subarch"]);
    if subarches.is_empty() {
        subarches.insert("generic");
    }
    let wanted = subarches.iter().filter(|subarch| source.filter.wants_image(item, [arch, subarch, &distro]));
    Some((wanted.map(|subarch| Place::triplet(arch, subarch, &distro)).collect(), subarches.len()))
}

impl Offers {
    /// `position` is that of `source` in the config.
    pub(super) fn add(&mut self, position: usize, source: &Source, item: Item) -> Result<()> {
        let item = Arc::new(item);
        let (product, version) = (&item.product, &item.version);
        let Some((places, subarches)) = places_of(&item, source) else {
            if self.unplaced.insert(product.clone()) {
                tracing::warn!("leaving out product {product}, which has no arch or no release");
            }
            return Ok(());
        };
        let fresh = || Candidate {
            source: position,
            product: product.clone(),
            version: version.clone(),
            subarches,
            items: Vec::new(),
        };
        for place in places.map_err(|error| error.context(format_args!("product {product}")))? {
            let rivals = self.by_place.entry(place).or_default();
            let candidate = rivals.entry((position, product.clone())).or_insert_with(fresh);
            if candidate.version < *version {
                *candidate = fresh();
            }
            if candidate.version == *version {
                candidate.subarches = candidate.subarches.max(subarches);
                candidate.items.push(item.clone());
            }
        }
        if self.by_place.len() > MAX_PLACES {
            return Err(Error::bad_input(format!("the sources pass the limit of {MAX_PLACES} triplets"))
                .hint("narrow them with `mask`"));
        }
        Ok(())
    }

    /// For each place the winner, and the standing of every candidate, best first.
    pub(super) fn rank(
        self,
        rules: &[Rule],
        sources: &[Source],
    ) -> impl Iterator<Item = (Place, Candidate, Vec<Standing>)> {
        self.by_place.into_iter().map(move |(place, rivals)| {
            let mut ranked: Vec<_> = rivals.into_values().collect();
            ranked.sort_by(|a, b| decide(rules, a, b).0);
            let standing = |(at, candidate): (usize, &Candidate)| Standing {
                source: sources[candidate.source].mirror.to_string(),
                product: candidate.product.to_string(),
                version: candidate.version.to_string(),
                subarches: candidate.subarches,
                decided_by: ranked.get(at.max(1)).map(|loser| decide(rules, &ranked[0], loser).1.to_owned()),
            };
            let standings = ranked.iter().enumerate().map(standing).collect();
            (place, ranked.swap_remove(0), standings)
        })
    }
}

/// The first rule that tells two candidates apart, and what it says.
fn decide(rules: &[Rule], a: &Candidate, b: &Candidate) -> (Ordering, &'static str) {
    let verdict = |rule: Rule| (compare(rule, a, b), rule.name());
    let verdicts = rules.iter().copied().map(verdict);
    let mut verdicts = verdicts.chain([(a.product.cmp(&b.product), "product_name")]);
    verdicts.find(|(order, _)| order.is_ne()).unwrap_or(verdict(Rule::SourcesOrder))
}
