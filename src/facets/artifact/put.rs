//! Stores an artifact: content, then its record, then the names that follow it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use super::alias::Alias;
use super::model::{Artifact, Dependency, EMPTY_PUBLIC, Facts, Outcome, PUBLIC_FILE, Part};
use super::name::{ArtifactRef, Key};
use super::record::ArtifactRecord;
use super::usage::Usage;
use crate::base::failpoint::failpoint;
use crate::base::input::parse_yaml;
use crate::base::progress::Progress;
use crate::base::units::now;
use crate::storage::cas::{Content, Writer};
use crate::storage::host::Host;
use crate::storage::store::{Change, Store};
use crate::storage::transfer::{Source, UploadOptions, upload_file};
use crate::storage::tree::{Body, Entry, FileName, Meta, Node, Snapshot, Timestamp, Tree, build_dir};
use crate::{Error, Result};

/// What a build left on this host.
pub(crate) struct NewArtifact {
    /// With the strong key.
    pub(crate) name: ArtifactRef,
    pub(crate) weak_key: Option<Key>,
    pub(crate) outcome: Outcome,
    pub(crate) workspaced: bool,
    pub(crate) dependencies: Vec<Dependency>,
    /// A directory. `None` stores an empty tree.
    pub(crate) files: Option<PathBuf>,
    pub(crate) buildtree: Option<PathBuf>,
    /// Each log's name, and the file that holds it.
    pub(crate) logs: Vec<(FileName, PathBuf)>,
    /// YAML text.
    pub(crate) public: Option<String>,
}

impl NewArtifact {
    /// An artifact with nothing in it, for `..` to complete.
    pub(crate) fn new(name: ArtifactRef, outcome: Outcome) -> Self {
        Self {
            name,
            weak_key: None,
            outcome,
            workspaced: false,
            dependencies: Vec::new(),
            files: None,
            buildtree: None,
            logs: Vec::new(),
            public: None,
        }
    }

    fn check(&self) -> Result<()> {
        let mut names: Vec<_> = self.logs.iter().map(|(name, _)| name).collect();
        names.sort_unstable();
        if let Some(pair) = names.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(
                Error::bad_input(format!("two logs are named {}", pair[0])).hint("rename one of them")
            );
        }
        let parsed = self.public.as_deref().map(parse_yaml::<serde::de::IgnoredAny>).transpose();
        parsed.map(drop).map_err(|error| error.context("the public data is not YAML"))
    }
}

/// What a strong key holds after a write.
pub(crate) struct Placed {
    pub(crate) artifact: Artifact,
    /// False if it held the same content already.
    pub(crate) changed: bool,
}

/// Stores an artifact. It is a conflict if the strong key has a success with other content. The same
/// content changes nothing, and anything replaces a failure.
pub(crate) fn put(host: &Host, new: &NewArtifact, progress: &Progress) -> Result<Placed> {
    let (writer, mut artifact) = upload(host, new, progress)?;
    // It is the newest, whatever the clock of the host before it said.
    for alias in Alias::all_of(&artifact).collect::<Vec<_>>() {
        if let Some(earlier) = alias.resolve(&host.store)? {
            artifact.facts.created = artifact.created().max(earlier.created() + Duration::from_nanos(1));
        }
    }
    place(&writer, &artifact, OnSame::Keep)
}

/// Like [`put`], for an artifact that only its strong key should lead to for now.
pub(crate) fn put_unannounced(host: &Host, new: &NewArtifact, progress: &Progress) -> Result<Placed> {
    let (writer, artifact) = upload(host, new, progress)?;
    record(&writer, &artifact, OnSame::Keep)
}

fn upload(host: &Host, new: &NewArtifact, progress: &Progress) -> Result<(Writer, Artifact)> {
    new.check()?;
    let open = |dir: &Option<PathBuf>| dir.as_deref().map(Source::open).transpose();
    let (files, buildtree) = (open(&new.files)?, open(&new.buildtree)?);
    let (writer, time) = (Writer::new(&host.cas)?, Timestamp::now());
    let options = UploadOptions { progress: progress.clone(), ..Default::default() };

    let mut logs = Vec::new();
    for (name, path) in &new.logs {
        logs.push((name.clone(), upload_file(&writer, path, progress)?.1));
    }
    let public = writer.put_bytes(new.public.as_deref().unwrap_or(EMPTY_PUBLIC).as_bytes())?;
    let mut trees = small_parts(&writer, public, logs, time)?;
    let files = match files {
        Some(source) => source.upload(&writer, &options)?.tree,
        None => flat_tree(&writer, Vec::new(), time)?,
    };
    trees.insert(Part::Files, files);
    if let Some(source) = buildtree {
        trees.insert(Part::Buildtree, source.upload(&writer, &options)?.tree);
    }

    let facts = Facts {
        name: new.name.clone(),
        weak_key: new.weak_key.clone(),
        outcome: new.outcome.clone(),
        workspaced: new.workspaced,
        dependencies: new.dependencies.clone(),
        created: now(),
    };
    assemble(&writer, facts, trees).map(|artifact| (writer, artifact))
}

/// A directory of plain files.
pub(super) fn flat_tree(writer: &Writer, files: Vec<(FileName, Content)>, time: Timestamp) -> Result<Tree> {
    let entry =
        |(name, content)| Entry { name, node: Node::new(Meta::plain(0o644, time), Body::File(content)) };
    Ok(Tree {
        dir: build_dir(writer, files.into_iter().map(entry).collect())?,
        meta: Meta::plain(0o755, time),
    })
}

/// The trees of the public data and, if there are any, of the logs.
pub(super) fn small_parts(
    writer: &Writer,
    public: Content,
    logs: Vec<(FileName, Content)>,
    time: Timestamp,
) -> Result<BTreeMap<Part, Tree>> {
    let public = flat_tree(writer, vec![(FileName::new(PUBLIC_FILE)?, public)], time)?;
    let logs = (!logs.is_empty()).then(|| flat_tree(writer, logs, time)).transpose()?;
    Ok([(Part::Public, public)].into_iter().chain(logs.map(|logs| (Part::Logs, logs))).collect())
}

/// An artifact of trees that have all passed through `writer`.
pub(super) fn assemble(writer: &Writer, facts: Facts, trees: BTreeMap<Part, Tree>) -> Result<Artifact> {
    let hints = writer.hints()?;
    let parts = trees.into_iter().map(|(part, tree)| (part, Snapshot { tree, hints: hints.clone() }));
    Artifact::new(facts, parts.collect())
}

/// What to do where the strong key has the same content already.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnSame {
    Keep,
    /// Add the optional parts that it lacks.
    Complete,
}

/// What a strong key that has `stored` should have after `new` is offered. `None` leaves it as it is.
pub(super) fn successor(
    stored: Option<&Artifact>,
    new: &Artifact,
    on_same: OnSame,
) -> Result<Option<Artifact>> {
    match stored.map(|stored| (stored, stored.difference(new))) {
        Some((stored, None)) => {
            let lacking = if on_same == OnSame::Complete { stored.lacks(new) } else { Vec::new() };
            let added = lacking.iter().map(|part| (*part, new.parts()[part].clone()));
            Ok((!lacking.is_empty()).then(|| stored.clone().with(added)))
        }
        Some((stored, Some(difference))) if stored.succeeded() => Err(Error::conflict(format!(
            "artifact {} exists with {difference}, and a strong key never changes content",
            new.name()
        ))
        .hint("use another strong key, or delete that artifact first")),
        _ => {
            let mut new = new.clone();
            new.usage = Usage::fresh();
            Ok(Some(new))
        }
    }
}

/// Publishes an artifact whose trees have all passed through `writer`.
pub(super) fn place(writer: &Writer, new: &Artifact, on_same: OnSame) -> Result<Placed> {
    let placed = record(writer, new, on_same)?;
    announce(writer.cas().store(), &placed.artifact).map(|()| placed)
}

fn record(writer: &Writer, new: &Artifact, on_same: OnSame) -> Result<Placed> {
    failpoint("artifact.uploaded")?;
    let mut placed = None;
    writer.publish::<ArtifactRecord>(&new.name().record_key(), |slot| {
        let stored = ArtifactRecord::artifact_in(slot)?;
        let next = successor(stored.as_ref(), new, on_same)?;
        let change =
            next.as_ref().map_or(Change::Keep, |next| ArtifactRecord::change(slot.get(), Some(next)));
        let changed = next.is_some();
        placed = next.or(stored).map(|artifact| Placed { artifact, changed });
        Ok(change)
    })?;
    let placed = placed.expect("a key that is left as it is holds an artifact");
    failpoint("artifact.recorded").map(|()| placed)
}

/// Also for an artifact that was there already, whose first writer may have died before this step.
pub(super) fn announce(store: &Store, artifact: &Artifact) -> Result<()> {
    Alias::all_of(artifact).try_for_each(|alias| alias.settle(store, Some(artifact))).map_err(|error| {
        error.context(format_args!("artifact {} is stored, but its other names are not set", artifact.name()))
    })
}
