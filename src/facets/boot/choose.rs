//! Gathers the candidates for each place, and ranks them.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::config::Source;
use super::place::{Given, Place};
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
        Rule::GenericFlavor => b.is_generic_flavor.cmp(&a.is_generic_flavor),
        Rule::ClosestSubarch => a.claim.cmp(&b.claim),
    }
}

/// Why a product is a candidate for a subarch, strongest first. This is MAAS's order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    /// On `generic`, by the kernel that an Ubuntu release shipped with.
    Shipped,
    Own,
    Listed,
}

impl Claim {
    fn of(item: &Item, subarch: &str) -> Self {
        let Some(own) = item.field("subarch") else {
            return if item.field("subarches").is_some() { Self::Listed } else { Self::Own };
        };
        let is_ubuntu = item.field("os").is_none_or(|os| os.eq_ignore_ascii_case("ubuntu"));
        let shipped =
            [("ga-", item.field("version")), ("hwe-", item.release().and_then(|name| name.get(..1)))];
        let is_shipped =
            shipped.iter().any(|&(prefix, rest)| rest.is_some() && own.strip_prefix(prefix) == rest);
        if subarch == "generic" && is_ubuntu && is_shipped {
            Self::Shipped
        } else if own == subarch {
            Self::Own
        } else {
            Self::Listed
        }
    }
}

/// The greatest version that one source has of one product, for one place.
pub(super) struct Candidate {
    pub(super) source: usize,
    product: Arc<str>,
    version: Arc<str>,
    subarches: usize,
    is_generic_flavor: bool,
    claim: Claim,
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
    /// The triplets that were matched, by the positions of a source and of a part of its filter.
    matched: BTreeMap<(usize, usize), BTreeSet<Place>>,
}

/// A place that an item is offered for, and that the config wants.
struct Wanted {
    place: Place,
    claim: Claim,
    /// The parts of the source's filter that match.
    parts: Vec<usize>,
}

/// Where an item is wanted, and how many subarches it claims. `None` if it does not say where it belongs.
fn places_of(item: &Item, source: &Source) -> Result<Option<(Vec<Wanted>, usize)>> {
    let mut wanted = Vec::new();
    if let Some(kind) = item.field("bootloader-type") {
        let arches = item.list(["arches", "arch"]);
        for arch in arches.iter().filter(|arch| source.filter.wants_bootloader(arch)) {
            wanted.push(Wanted {
                place: Place::bootloader(kind, arch)?,
                claim: Claim::Own,
                parts: Vec::new(),
            });
        }
        return Ok((!arches.is_empty()).then_some((wanted, 0)));
    }
    let (Some(arch), Some(distro)) = (item.field("arch"), item.distro()) else { return Ok(None) };
    let mut subarches = item.list(["subarches", "subarch"]);
    if subarches.is_empty() {
        subarches.insert("generic");
    }
    for subarch in &subarches {
        if let Some(parts) = source.filter.parts_wanting(item, [arch, subarch, &distro]) {
            let place = Place::triplet(arch, subarch, &distro)?;
            wanted.push(Wanted { place, claim: Claim::of(item, subarch), parts });
        }
    }
    Ok(Some((wanted, subarches.len())))
}

impl Offers {
    /// `position` is that of `source` in the config.
    pub(super) fn add(&mut self, position: usize, source: &Source, item: Item) -> Result<()> {
        let item = Arc::new(item);
        let (product, version) = (&item.product, &item.version);
        let places =
            places_of(&item, source).map_err(|error| error.context(format_args!("product {product}")))?;
        let Some((places, subarches)) = places else {
            if self.unplaced.insert(product.clone()) {
                tracing::warn!("leaving out product {product}, which has no arch or no release");
            }
            return Ok(());
        };
        let fresh = |claim| Candidate {
            source: position,
            product: product.clone(),
            version: version.clone(),
            subarches,
            is_generic_flavor: item.kflavor() == "generic",
            claim,
            items: Vec::new(),
        };
        for Wanted { place, claim, parts } in places {
            for part in parts {
                self.matched.entry((position, part)).or_default().insert(place.clone());
            }
            let rivals = self.by_place.entry(place).or_default();
            let candidate = rivals.entry((position, product.clone())).or_insert_with(|| fresh(claim));
            if candidate.version < *version {
                *candidate = fresh(claim);
            }
            if candidate.version == *version {
                candidate.subarches = candidate.subarches.max(subarches);
                // A version may hold items of several flavors.
                candidate.is_generic_flavor |= item.kflavor() == "generic";
                candidate.claim = candidate.claim.min(claim);
                candidate.items.push(item.clone());
            }
        }
        if self.by_place.len() > MAX_PLACES {
            return Err(Error::bad_input(format!("the sources pass the limit of {MAX_PLACES} triplets"))
                .hint("narrow them with `mask`"));
        }
        Ok(())
    }

    /// The places that each source is a candidate for.
    pub(super) fn by_source(&self, sources: &[Source]) -> Given {
        let names: Vec<_> = sources.iter().map(|source| source.mirror.to_string()).collect();
        let mut given: Given = names.iter().map(|name| (name.clone(), BTreeSet::new())).collect();
        for (place, rivals) in &self.by_place {
            for (position, _) in rivals.keys() {
                given.entry(names[*position].clone()).or_default().insert(place.clone());
            }
        }
        given
    }

    /// The triplets that each mask and selection matches.
    pub(super) fn by_filter(&self, sources: &[Source]) -> Given {
        let mut given = Given::new();
        for (position, source) in sources.iter().enumerate() {
            for (part, name) in source.filter.parts().enumerate() {
                let places = self.matched.get(&(position, part)).into_iter().flatten().cloned();
                given.entry(format!("{name} of source {}", source.mirror)).or_default().extend(places);
            }
        }
        given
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
