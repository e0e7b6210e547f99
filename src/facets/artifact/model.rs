//! The one type that knows what an artifact is made of, and which of its parts may be absent.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::name::{ArtifactRef, Key};
use super::usage::Usage;
use crate::base::units::Time;
use crate::storage::cas::Cas;
use crate::storage::tree::{Entry, Node, Snapshot};
use crate::{Error, Result};

pub(super) const PUBLIC_FILE: &str = "public.yaml";
/// The public data of an artifact that was given none.
pub(super) const EMPTY_PUBLIC: &str = "{}\n";

/// How a build ended.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Outcome {
    pub(crate) success: bool,
    /// One line.
    pub(crate) description: String,
    /// Any text, such as the build host or the end of a log.
    pub(crate) details: String,
}

impl Outcome {
    pub(crate) fn new(success: bool, details: impl Into<String>) -> Self {
        let description = if success { "succeeded" } else { "failed" }.into();
        Self { success, description, details: details.into() }
    }
}

/// An artifact that another was built against. These are plain text, because BuildStream names an
/// element by its path here, and the artifact need not be in this store.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Dependency {
    pub(crate) project: String,
    pub(crate) element: String,
    pub(crate) key: String,
    pub(crate) workspaced: bool,
}

impl From<&Artifact> for Dependency {
    fn from(artifact: &Artifact) -> Self {
        let ArtifactRef { project, element, key } = artifact.name();
        let (project, element, key) = (project.to_string(), element.to_string(), key.to_string());
        Self { project, element, key, workspaced: artifact.is_workspaced() }
    }
}

/// A tree of an artifact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Part {
    Files,
    /// Holds `public.yaml`.
    Public,
    /// One file for each log.
    Logs,
    Buildtree,
    /// What a BuildStream cache needs to get an imported artifact back unchanged.
    Origin,
    /// The same for the build tree, with the sources and the build root that BuildStream keeps beside it.
    BuildtreeOrigin,
}

impl Part {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Files => "files",
            Self::Public => "public",
            Self::Logs => "logs",
            Self::Buildtree => "buildtree",
            Self::Origin => "origin",
            Self::BuildtreeOrigin => "buildtree-origin",
        }
    }

    /// The part that this one comes and goes with.
    fn leader(self) -> Self {
        if self == Self::BuildtreeOrigin { Self::Buildtree } else { self }
    }

    fn is_required(self) -> bool {
        matches!(self, Self::Files | Self::Public)
    }
}

/// All that is known of a build without reading a tree.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Facts {
    /// With the strong key.
    pub(super) name: ArtifactRef,
    pub(super) weak_key: Option<Key>,
    pub(super) outcome: Outcome,
    pub(super) workspaced: bool,
    pub(super) dependencies: Vec<Dependency>,
    pub(super) created: Time,
}

/// A loaded record. Its trees are references, and are read only when asked for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Artifact {
    pub(super) facts: Facts,
    /// In the store that it was read from.
    pub(super) usage: Usage,
    parts: BTreeMap<Part, Snapshot>,
}

impl Artifact {
    pub(super) fn new(facts: Facts, parts: BTreeMap<Part, Snapshot>) -> Result<Self> {
        if let Some(part) = [Part::Files, Part::Public].iter().find(|part| !parts.contains_key(part)) {
            return Err(Error::corrupt(format!("it has no {} tree", part.name())));
        }
        Ok(Self { facts, usage: Usage::fresh(), parts })
    }

    /// Its name by strong key.
    pub(crate) fn name(&self) -> &ArtifactRef {
        &self.facts.name
    }

    pub(crate) fn weak_key(&self) -> Option<&Key> {
        self.facts.weak_key.as_ref()
    }

    pub(crate) fn outcome(&self) -> &Outcome {
        &self.facts.outcome
    }

    pub(crate) fn succeeded(&self) -> bool {
        self.facts.outcome.success
    }

    pub(crate) fn is_workspaced(&self) -> bool {
        self.facts.workspaced
    }

    pub(crate) fn dependencies(&self) -> &[Dependency] {
        &self.facts.dependencies
    }

    pub(crate) fn created(&self) -> Time {
        self.facts.created
    }

    /// When it was last read in this store, or else when it came here.
    pub(crate) fn last_used(&self) -> Time {
        self.usage.last()
    }

    /// What the build made. `tree.dir.shape` is the digest that ignores times and owners.
    pub(crate) fn files(&self) -> &Snapshot {
        &self.parts[&Part::Files]
    }

    pub(crate) fn part(&self, part: Part) -> Option<&Snapshot> {
        self.parts.get(&part)
    }

    pub(crate) fn has(&self, part: Part) -> bool {
        self.parts.contains_key(&part)
    }

    /// Like [`Self::part`], where absence is an error.
    pub(crate) fn require(&self, part: Part) -> Result<&Snapshot> {
        self.part(part).ok_or_else(|| {
            let pull = if part == Part::Buildtree { "pull --with-buildtree" } else { "pull" };
            Error::not_found(format!("artifact {} has no {}", self.name(), part.name()))
                .hint(format!("if another store has that part, run `facetfs artifact {pull}`"))
        })
    }

    pub(super) fn parts(&self) -> &BTreeMap<Part, Snapshot> {
        &self.parts
    }

    /// The logs in name order. Each is a file of [`Part::Logs`].
    pub(crate) fn logs(&self, cas: &Arc<Cas>) -> Result<Vec<Entry>> {
        self.part(Part::Logs)
            .map_or(Ok(Vec::new()), |logs| logs.reader(cas).entries(&logs.tree.dir).collect())
    }

    /// The file of public data, and the tree that it is in.
    pub(crate) fn public_file(&self, cas: &Arc<Cas>) -> Result<(Node, &Snapshot)> {
        let public = &self.parts[&Part::Public];
        let node = public.reader(cas).lookup(&public.tree.dir, PUBLIC_FILE.as_bytes())?;
        let lost = || Error::corrupt(format!("artifact {} has no {PUBLIC_FILE}", self.name()));
        Ok((node.ok_or_else(lost)?, public))
    }

    /// The public data, as YAML.
    pub(crate) fn public_data(&self, cas: &Arc<Cas>) -> Result<Vec<u8>> {
        let (node, public) = self.public_file(cas)?;
        node.body.as_file().map_or(Ok(Vec::new()), |content| public.reader(cas).read_all(content))
    }

    /// The bytes of its files, logs and build tree, before compression and sharing.
    pub(crate) fn size(&self) -> u64 {
        let counted =
            [Part::Files, Part::Logs, Part::Buildtree].into_iter().filter_map(|part| self.part(part));
        counted.fold(0, |sum, snapshot| sum.saturating_add(snapshot.tree.dir.bytes))
    }

    /// The same artifact, still valid, without those of `dropped` that are optional.
    pub(super) fn without(mut self, dropped: &[Part]) -> Self {
        self.parts.retain(|part, _| part.is_required() || !dropped.contains(&part.leader()));
        self
    }

    /// The optional parts of `other`, which has the same content, that this artifact could take on.
    pub(super) fn lacks(&self, other: &Self) -> Vec<Part> {
        let fits = |part: &Part| match part {
            Part::Origin => false,
            Part::BuildtreeOrigin => self.has(Part::Origin) && self.agrees_on(Part::Origin, other),
            _ => true,
        };
        other.parts.keys().copied().filter(|part| !self.has(*part) && fits(part)).collect()
    }

    /// The same artifact with these trees in place of its own, or in addition to them.
    pub(super) fn with(mut self, parts: impl IntoIterator<Item = (Part, Snapshot)>) -> Self {
        self.parts.extend(parts);
        self
    }

    fn agrees_on(&self, part: Part, other: &Self) -> bool {
        let shape = |artifact: &Self| artifact.part(part).map(|snapshot| snapshot.tree.dir.shape);
        shape(self) == shape(other)
    }

    /// What sets `other` apart under one strong key, if anything does.
    ///
    /// For a success that is what a consumer sees. Two runs of one build differ in their logs, times and
    /// hosts, and are still the same artifact. A failure is kept for its logs and details, so those count.
    pub(super) fn difference(&self, other: &Self) -> Option<&'static str> {
        let same_run = || {
            self.created() == other.created()
                || (self.outcome() == other.outcome()
                    && self.weak_key() == other.weak_key()
                    && self.dependencies() == other.dependencies()
                    && self.agrees_on(Part::Logs, other)
                    && self.agrees_on(Part::Buildtree, other))
        };
        let checks = [
            (self.succeeded() == other.succeeded(), "another result"),
            (self.agrees_on(Part::Files, other), "other files"),
            (self.agrees_on(Part::Public, other), "other public data"),
            (self.succeeded() || same_run(), "another failure"),
        ];
        checks.into_iter().find(|(same, _)| !same).map(|(_, what)| what)
    }
}
