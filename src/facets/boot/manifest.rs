//! What a snapshot is made from, and why: the input to the next one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::choose::Standing;
use super::machine::Machines;
use super::place::{Given, ItemName, Place};
use super::served::{Files, below};
use crate::storage::cas::{Cas, Content, Writer};
use crate::storage::tree::{Body, Draft, Meta, Node, Snapshot, Timestamp, TreePath};
use crate::{Error, Result};

const MANIFEST_FILE: &str = "manifest.json";
/// The first release would drop the fields that it does not know. So a manifest that needs them is in this
/// file, and the other holds [`REFUSAL`], which that release quotes as it fails.
const FULL_MANIFEST_FILE: &str = "manifest.2.json";
const REFUSAL: &str = "\"it needs a newer facetfs: upgrade this host\"";
/// Rises when the same manifest gives other files, so that the next sync makes them.
const LAYOUT: u32 = 1;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Fetched {
    File(Content),
    Archive(Files),
}

impl Fetched {
    pub(super) fn contents(&self) -> impl Iterator<Item = &Content> {
        let (one, many) = match self {
            Self::File(content) => (Some(content), None),
            Self::Archive(files) => (None, Some(files.values())),
        };
        one.into_iter().chain(many.into_iter().flatten())
    }
}

/// What the sources give a place.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Choice {
    pub(super) winner: Standing,
    pub(super) losers: Vec<Standing>,
    /// Each item's key in [`Manifest::downloads`].
    pub(super) items: BTreeMap<ItemName, String>,
}

impl Choice {
    pub(super) fn gives_the_same_as(&self, other: &Self) -> bool {
        self.items == other.items && self.winner.version == other.winner.version
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Published {
    pub(super) items: Files,
    /// Whether the sources still supply the other items.
    pub(super) overlay: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(super) synced: BTreeMap<Place, Choice>,
    pub(super) published: BTreeMap<Place, Published>,
    pub(super) downloads: BTreeMap<String, Fetched>,
    /// The triplets that each mask and selection matched at the last sync.
    #[serde(default)]
    pub(super) given: Given,
    #[serde(default)]
    pub(crate) put: Files,
    #[serde(default)]
    pub(crate) machines: Machines,
    #[serde(default)]
    layout: u32,
}

/// One place, as `list` and `--dry-run` show it.
#[derive(Serialize)]
pub(crate) struct Summary {
    pub(crate) id: Place,
    pub(crate) state: &'static str,
    pub(crate) version: Option<String>,
    pub(crate) product: Option<String>,
    pub(crate) source: Option<String>,
    pub(crate) items: BTreeSet<String>,
}

impl Manifest {
    /// Reads it from `stored`, which belongs to the boot snapshot `id`.
    pub(super) fn load(cas: &Arc<Cas>, stored: &Snapshot, id: &str) -> Result<Self> {
        let damaged = |why: String| Error::corrupt(format!("the manifest of boot snapshot {id} {why}"));
        let reader = stored.reader(cas);
        let find = |name: &str| reader.lookup(&stored.tree.dir, name.as_bytes());
        let node = find(FULL_MANIFEST_FILE)?.map_or_else(|| find(MANIFEST_FILE), |node| Ok(Some(node)))?;
        let content = node.as_ref().and_then(|node| node.body.as_file());
        let bytes = reader.read_all(content.ok_or_else(|| damaged("is missing".into()))?)?;
        serde_json::from_slice(&bytes).map_err(|cause| damaged(format!("is damaged: {cause}")))
    }

    /// Stores it in a tree that also holds every file it names, served or not, and adopts those files.
    pub(super) fn store(&self, writer: &Writer) -> Result<Snapshot> {
        let (meta, reader) = (Meta::plain(0o555, Timestamp::default()), writer.cas().reader(&[]));
        let json = serde_json::to_vec(self).map_err(|cause| Error::other(cause.to_string()))?;
        let mut files = Files::new();
        if self.needs_full_file() {
            files.insert(FULL_MANIFEST_FILE.into(), writer.put_bytes(&json)?);
            files.insert(MANIFEST_FILE.into(), writer.put_bytes(REFUSAL.as_bytes())?);
        } else {
            files.insert(MANIFEST_FILE.into(), writer.put_bytes(&json)?);
        }
        let published = self.published.values().map(|published| &published.items);
        let own = published.chain(self.machines.values().map(|machine| &machine.items)).chain([&self.put]);
        for content in self.downloads.values().flat_map(Fetched::contents).chain(own.flat_map(Files::values))
        {
            // Equal bytes that were cut differently are different objects.
            let name = content.chunks.map_or(content.digest, |list| list.root);
            if files.insert(format!("files/{name}"), *content).is_none() {
                writer.adopt_content(&reader, content)?;
            }
        }
        let mut draft = Draft::default();
        for (path, content) in files {
            draft.insert(&TreePath::parse(path)?, Node::new(meta.clone(), Body::File(content)))?;
        }
        Snapshot::of(writer, draft.store(writer, &meta)?)
    }

    fn needs_full_file(&self) -> bool {
        !self.put.is_empty() || !self.machines.is_empty()
    }

    /// Notes that its files are, or are about to be, those that this release makes.
    pub(super) fn renew_layout(&mut self) {
        self.layout = LAYOUT;
    }

    /// Whether the two differ at most in the candidates that are not served.
    pub(super) fn chooses_the_same_as(&self, other: &Self) -> bool {
        let same = |place: &Place| match (self.choice_in_use(place), other.choice_in_use(place)) {
            (Some(ours), Some(theirs)) => ours.gives_the_same_as(theirs),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        };
        (&self.published, &self.put, &self.machines, self.layout)
            == (&other.published, &other.put, &other.machines, other.layout)
            && self.synced.keys().chain(other.synced.keys()).all(same)
    }

    pub(super) fn places(&self) -> BTreeSet<&Place> {
        self.synced.keys().chain(self.published.keys()).collect()
    }

    pub(super) fn has(&self, place: &Place) -> bool {
        self.synced.contains_key(place) || self.published.contains_key(place)
    }

    /// Whether published files take the whole place, so that nothing is fetched for it.
    pub(super) fn hides(&self, place: &Place) -> bool {
        self.published.get(place).is_some_and(|published| !published.overlay)
    }

    fn choice_in_use(&self, place: &Place) -> Option<&Choice> {
        self.synced.get(place).filter(|_| !self.hides(place))
    }

    pub(super) fn items(&self, place: &Place) -> Result<Files> {
        let mut files = Files::new();
        for (name, key) in self.choice_in_use(place).iter().flat_map(|choice| &choice.items) {
            match self.downloads.get(key) {
                Some(Fetched::File(content)) => files.extend([(name.to_string(), *content)]),
                Some(Fetched::Archive(unpacked)) => files.extend(unpacked.clone()),
                None => return Err(Error::corrupt(format!("the manifest lacks item {name}"))),
            }
        }
        files.extend(self.published.get(place).into_iter().flat_map(|published| published.items.clone()));
        let dir = place.dir();
        files.extend(
            below(&self.put, &dir).map(|(path, content)| (path[dir.len() + 1..].to_owned(), *content)),
        );
        Ok(files)
    }

    /// Says which place an error is about.
    pub(super) fn naming(&self, place: &Place, error: Error) -> Error {
        match self.choice_in_use(place) {
            Some(choice) => error.context(format_args!("{place} from source {}", choice.winner.source)),
            None => error.context(place),
        }
    }

    pub(super) fn summary(&self, place: &Place) -> Summary {
        let (choice, published) = (self.choice_in_use(place), self.published.get(place));
        let synced = choice.iter().flat_map(|choice| choice.items.keys()).map(ToString::to_string);
        Summary {
            id: place.clone(),
            state: if published.is_some() { "published" } else { "synced" },
            version: choice.map(|choice| choice.winner.version.clone()),
            product: choice.map(|choice| choice.winner.product.clone()),
            source: choice.map(|choice| choice.winner.source.clone()),
            items: synced
                .chain(published.iter().flat_map(|published| published.items.keys().cloned()))
                .collect(),
        }
    }

    pub(crate) fn summaries(&self) -> Vec<Summary> {
        self.places().into_iter().map(|place| self.summary(place)).collect()
    }

    /// Every candidate for a place, best first, with `won`, `lost` or `overlaid`.
    pub(crate) fn explain(&self, place: &Place) -> Result<Vec<(&'static str, Standing)>> {
        let mut rows = Vec::new();
        let (choice, published) = (self.synced.get(place), self.published.get(place));
        let by_publishing = || choice.map(|_| "published".to_owned());
        rows.extend(published.map(|_| {
            let (source, product, version) = ("boot publish".into(), "-".into(), "-".into());
            ("won", Standing { source, product, version, subarches: 1, decided_by: by_publishing() })
        }));
        if let Some(Choice { winner, losers, .. }) = choice.cloned() {
            rows.push(match published {
                None => ("won", winner),
                Some(Published { overlay: true, .. }) => ("overlaid", winner),
                Some(_) => ("lost", Standing { decided_by: by_publishing(), ..winner }),
            });
            rows.extend(losers.into_iter().map(|loser| ("lost", loser)));
        }
        if rows.is_empty() {
            return Err(
                Error::not_found(format!("the boot tree has no {place}")).hint("see `facetfs boot list`")
            );
        }
        Ok(rows)
    }
}
