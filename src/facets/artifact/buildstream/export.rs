//! Writes artifacts into a cache: blobs, then the ref of the strong key, then the other refs.

use std::path::Path;

use super::Report;
use super::blobs::Blobs;
use super::blobs_out::{BlobExporter, Exported};
use super::cache::{Cache, REFS_DIR, RefFile};
use super::messages::{self, decode, retain_fields};
use crate::base::failpoint::failpoint;
use crate::base::progress::Progress;
use crate::facets::artifact::model::Artifact;
use crate::facets::artifact::name::ArtifactRef;
use crate::storage::host::Host;
use crate::{Error, Result};

/// Exports `artifacts` to the cache at `dir`, which is made if need be.
pub(crate) fn export(
    host: &Host,
    artifacts: Vec<Artifact>,
    dir: &Path,
    progress: &Progress,
    report: Report<'_>,
) -> Result<()> {
    let cache = Cache::create(dir)?;
    let mut exporter = Exporter { cache: &cache, blobs: BlobExporter::new(host, &cache, progress) };
    for artifact in artifacts.into_iter().filter_map(|artifact| artifact.anchored(&host.store)) {
        let (exported, name) = (exporter.export(&artifact), artifact.name());
        progress.check_stop()?;
        report(
            exported
                .map(|()| name.clone())
                .map_err(|error| error.context(format_args!("cannot export {name}"))),
        )?;
    }
    Ok(())
}

struct Exporter<'a> {
    cache: &'a Cache,
    blobs: BlobExporter<'a>,
}

impl Exporter<'_> {
    fn export(&mut self, artifact: &Artifact) -> Result<()> {
        let Exported { message: bytes, other_refs, .. } = self.blobs.export(artifact)?;
        failpoint("artifact-export.blobs")?;
        let (name, modified) = (artifact.name(), artifact.created());
        let file = RefFile { bytes: self.settle_strong(name, RefFile { bytes, modified })?, modified };
        for key in artifact.weak_key().into_iter().chain(&other_refs).filter(|key| **key != name.key) {
            let alias = name.with_key(key);
            // A ref that is some artifact's strong key is not ours to move.
            let moves = |(there, theirs): (RefFile, messages::Artifact)| {
                theirs.strong_key != **key && there.modified <= file.modified
            };
            if self.existing(&alias)?.is_none_or(moves) {
                self.cache.write_ref(&alias, &file)?;
            }
        }
        self.cache.sync()
    }

    /// A ref that BuildStream could use. One that is damaged, or has lost a blob, may be replaced.
    fn existing(&self, name: &ArtifactRef) -> Result<Option<(RefFile, messages::Artifact)>> {
        Ok(self.cache.read_ref(REFS_DIR, name)?.and_then(|file| {
            let message: messages::Artifact = decode(&file.bytes).ok()?;
            let logs = message.logs.iter().map(|log| &log.digest);
            let mut needed =
                message.detached_meta().chain(&message.public_data).chain(&message.files).chain(logs);
            let usable = !message.strong_key.is_empty()
                && needed.all(|blob| blob.size_bytes == 0 || self.cache.has(blob));
            drop(needed);
            usable.then_some((file, message))
        }))
    }

    /// Writes the ref of a strong key, and gives the message that it ends up with. The store's rule holds
    /// in the cache too: a success stays as it is, though it may gain logs or a build tree.
    fn settle_strong(&self, name: &ArtifactRef, file: RefFile) -> Result<Vec<u8>> {
        let ours: messages::Artifact = decode(&file.bytes)?;
        if let Some((there, theirs)) = self.existing(name)?
            && theirs.build_success
            && theirs.strong_key == ours.strong_key
        {
            if !ours.build_success || theirs.files != ours.files {
                return Err(Error::conflict("the cache has other content under that strong key")
                    .hint(format!("run `bst artifact delete {name}` first, or export to another cache")));
            }
            let is_no_gain = |field: &messages::Artifact| {
                field.logs.iter().all(|log| theirs.logs.contains(log))
                    && (field.buildtree.is_none() || theirs.buildtree.is_some())
            };
            if file.bytes == there.bytes || retain_fields(&file.bytes, is_no_gain)? != there.bytes {
                return Ok(there.bytes);
            }
        }
        self.cache.write_ref(name, &file).map(|()| file.bytes)
    }
}
