//! Takes the artifacts of a cache into the store.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;
use std::time::Duration;

use super::blobs::Blobs;
use super::cache::{Cache, LEGACY_REFS_DIR, REFS_DIR, if_present};
use super::found::Found;
use super::messages::{Digest, Named, digest_of};
use super::tree_in::{ImportedTree, TreeImporter, USUAL_MTIME, plain_entry};
use super::{MESSAGES_SUFFIX, ORIGIN_MESSAGE, ORIGIN_REFS, Report, TREE_SUFFIX, legacy};
use crate::base::parallel::{worker_count, worker_pool};
use crate::base::progress::Progress;
use crate::base::text::show;
use crate::base::units::Time;
use crate::facets::artifact::model::{Artifact, EMPTY_PUBLIC, Part};
use crate::facets::artifact::name::{ArtifactRef, Key};
use crate::facets::artifact::put::{OnSame, announce, assemble, place, small_parts};
use crate::facets::artifact::record::find_strong;
use crate::storage::cas::{self, Writer};
use crate::storage::host::Host;
use crate::storage::tree::{Body, Entry, FileName, Tree};
use crate::{Error, ErrorKind, Result};

/// This many artifacts share a writer, and so their packs. It also bounds what an interruption loses.
const ARTIFACTS_AT_ONCE: usize = 128;

/// Imports every artifact of the cache at `dir`.
pub(crate) fn import(host: &Host, dir: &Path, progress: &Progress, report: Report<'_>) -> Result<()> {
    let cache = Cache::open(dir)?;
    let mut wanted = Vec::new();
    for found in scan(&cache, report)? {
        let name = &found.facts.name;
        match find_imported(host, &cache, &found) {
            Ok(None) => wanted.push(found),
            Ok(Some(stored)) => report(announce(&host.store, &stored).map(|()| name.clone()))?,
            Err(error) => report(Err(cannot_import(name, error)))?,
        }
    }
    let pool = worker_pool(worker_count())?;
    for batch in wanted.chunks(ARTIFACTS_AT_ONCE) {
        let writer = Writer::new(&host.cas)?;
        let importer = TreeImporter::new(&cache, &writer, progress);
        let uploaded: Vec<_> = pool.install(|| batch.iter().map(|found| upload(&importer, found)).collect());
        for (found, trees) in batch.iter().zip(uploaded) {
            progress.check_stop()?;
            let artifact = trees.and_then(|trees| assemble(&writer, found.facts.clone(), trees));
            let placed = artifact.and_then(|artifact| place(&writer, &artifact, OnSame::Complete));
            let name = &found.facts.name;
            report(placed.map(|_| name.clone()).map_err(|error| cannot_import(name, error)))?;
        }
    }
    Ok(())
}

fn cannot_import(name: impl std::fmt::Display, error: Error) -> Error {
    let error = error.context(format_args!("cannot import {name}"));
    if error.kind() != ErrorKind::NotFound {
        return error;
    }
    error.with_kind(ErrorKind::Corrupt).hint("the cache has lost part of it: build or pull the element again")
}

/// One for each strong key, however many refs lead to it.
fn scan(cache: &Cache, report: Report<'_>) -> Result<Vec<Found>> {
    let mut all = BTreeMap::<ArtifactRef, Found>::new();
    let (refs, mut old_refs) = (cache.ref_names(REFS_DIR)?, cache.ref_names(LEGACY_REFS_DIR)?);
    // The older layout keeps sources there too, under `@sources`.
    let current: HashSet<_> = refs.iter().collect();
    old_refs.retain(|name| !name.starts_with('@') && !current.contains(name));
    for (dir, names) in [(REFS_DIR, &refs), (LEGACY_REFS_DIR, &old_refs)] {
        for text in names {
            let read = text.parse().and_then(|name| match cache.read_ref(dir, &name)? {
                Some(file) if dir == REFS_DIR => Found::read(&name, file).map(Some),
                Some(file) => legacy::read(cache, &name, &file).map(Some),
                None => Ok(None),
            });
            match read {
                Ok(found) => found.into_iter().for_each(|found| merge(&mut all, found)),
                Err(error) => report(Err(cannot_import(format_args!("{dir}/{text}"), error)))?,
            }
        }
    }
    let mut all: Vec<_> = all.into_values().collect();
    follow_weak_refs(&mut all);
    Ok(all)
}

/// Of two refs to one artifact, the newer layout is believed, and then the ref of the strong key.
fn merge(all: &mut BTreeMap<ArtifactRef, Found>, mut found: Found) {
    let rank = |found: &Found| (found.original.is_some(), found.refs.contains(&found.facts.name.key));
    if let Some(mut other) = all.remove(&found.facts.name) {
        if rank(&other) >= rank(&found) {
            std::mem::swap(&mut found, &mut other);
        }
        found.refs.append(&mut other.refs);
    }
    all.insert(found.facts.name.clone(), found);
}

/// A ref's mtime is its last use, so the artifact that a weak ref leads to is made the newest of its kind.
fn follow_weak_refs(all: &mut [Found]) {
    let is_followed =
        |found: &Found| found.facts.weak_key.as_ref().is_some_and(|key| found.refs.contains(key));
    let mut newest_rival = HashMap::<_, Time>::new();
    for found in all.iter().filter(|found| !is_followed(found)) {
        let time = newest_rival.entry(found.weak_name()).or_default();
        *time = found.facts.created.max(*time);
    }
    for found in all.iter_mut().filter(|found| is_followed(found)) {
        if let Some(rival) = newest_rival.get(&found.weak_name()) {
            found.facts.created = found.facts.created.max(*rival + Duration::from_nanos(1));
        }
    }
}

/// The stored artifact, if it came from this very message and the cache has nothing to add to it.
pub(super) fn find_imported(host: &Host, cache: &dyn Blobs, found: &Found) -> Result<Option<Artifact>> {
    let Some(stored) = find_strong(&host.store, &found.facts.name)? else { return Ok(None) };
    let (Some(origin), Some(original)) = (stored.part(Part::Origin), &found.original) else {
        return Ok(None);
    };
    let kept = origin.reader(&host.cas).lookup(&origin.tree.dir, ORIGIN_MESSAGE.as_bytes())?;
    let same = kept.and_then(|node| Some(node.body.as_file()?.digest)) == Some(cas::Digest::of(original));
    let message = &found.message;
    let offered = [
        (Part::Logs, message.logs.iter().any(|log| cache.has(&log.digest))),
        (Part::Buildtree, message.buildtree.iter().any(|tree| cache.has(tree))),
        (Part::BuildtreeOrigin, message.optional_trees().any(|tree| cache.has(tree))),
    ];
    let complete = offered.into_iter().all(|(part, offered)| !offered || stored.has(part));
    Ok((same && complete).then_some(stored))
}

pub(super) fn upload(importer: &TreeImporter<'_>, found: &Found) -> Result<BTreeMap<Part, Tree>> {
    let (message, writer) = (&found.message, importer.writer);
    let public = match &message.public_data {
        Some(digest) => importer.blob(digest)?,
        None => writer.put_bytes(EMPTY_PUBLIC.as_bytes())?,
    };
    let mut logs = Vec::new();
    for Named { name, digest } in &message.logs {
        match if_present(importer.blob(digest))? {
            Some(content) => logs.push((FileName::new(name)?, content)),
            None => tracing::warn!("the cache has lost the log {} of {}", show(name), found.facts.name),
        }
    }
    let mut trees = small_parts(writer, public, logs, USUAL_MTIME)?;

    // A build that failed may have no files at all, which is the same as the empty message.
    let files_digest = message.files.clone().unwrap_or_else(|| digest_of(&[]));
    let files = importer.tree(&files_digest)?;
    trees.insert(Part::Files, files.tree.clone());
    let mut optional = Vec::new();
    for digest in message.optional_trees() {
        let Some(imported) = if_present(importer.tree(digest))? else { continue };
        if Some(digest) == message.buildtree.as_ref() {
            trees.insert(Part::Buildtree, imported.tree.clone());
        }
        optional.extend(origin_entries(digest, imported)?);
    }

    let Some(original) = &found.original else { return Ok(trees) };
    let mut origin = Vec::from(origin_entries(&files_digest, files)?);
    for digest in message.detached_meta() {
        if let Some(content) = if_present(importer.blob(digest))? {
            origin.push(plain_entry(&digest.hash, Body::File(content))?);
        }
    }
    let is_other = |key: &&Key| **key != found.facts.name.key && Some(*key) != found.facts.weak_key.as_ref();
    let refs: String = found.refs.iter().filter(is_other).map(|key| format!("{key}\n")).collect();
    for (name, bytes) in [(ORIGIN_MESSAGE, &original[..]), (ORIGIN_REFS, refs.as_bytes())] {
        origin.push(plain_entry(name, Body::File(writer.put_bytes(bytes)?))?);
    }
    for (part, mut entries) in [(Part::Origin, origin), (Part::BuildtreeOrigin, optional)] {
        // Two fields may have one digest.
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.dedup();
        if !entries.is_empty() {
            trees.insert(part, importer.directory_of(entries)?);
        }
    }
    Ok(trees)
}

fn origin_entries(digest: &Digest, imported: ImportedTree) -> Result<[Entry; 2]> {
    Ok([
        plain_entry(&format!("{}{TREE_SUFFIX}", digest.hash), Body::Dir(imported.tree.dir))?,
        plain_entry(&format!("{}{MESSAGES_SUFFIX}", digest.hash), Body::Dir(imported.messages))?,
    ])
}
