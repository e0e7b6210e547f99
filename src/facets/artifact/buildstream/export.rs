//! Writes artifacts into a cache: blobs, then the ref of the strong key, then the other refs.

use std::path::Path;

use prost::Message;

use super::cache::{Cache, REFS_DIR, RefFile};
use super::messages::{self, ARTIFACT_VERSION, Named, decode, retain_fields};
use super::tree_out::{TreeExporter, origin_dir, origin_file};
use super::{MESSAGES_SUFFIX, ORIGIN_MESSAGE, ORIGIN_REFS, Report, TREE_SUFFIX};
use crate::base::failpoint::failpoint;
use crate::base::progress::Progress;
use crate::base::text::to_text;
use crate::facets::artifact::model::{Artifact, Part};
use crate::facets::artifact::name::{ArtifactRef, Key};
use crate::storage::host::Host;
use crate::storage::tree::{Body, Entry, Snapshot, TreePath};
use crate::{Error, Result};

/// BuildStream takes an artifact for cached only if it has these two documents. One that was not built by
/// BuildStream has no sandbox, environment or variables to record, so it gets the least that loads.
const LOW_DIVERSITY_META: &str = "environment: {}\nsandbox-config:\n  build-os: linux\n  build-arch: ";
const HIGH_DIVERSITY_META: &str = "variables: {}\n";

/// Exports `artifacts` to the cache at `dir`, which is made if need be.
pub(crate) fn export(
    host: &Host,
    artifacts: Vec<Artifact>,
    dir: &Path,
    progress: &Progress,
    report: Report<'_>,
) -> Result<()> {
    let cache = Cache::create(dir)?;
    let mut exporter = Exporter { host, cache: &cache, trees: TreeExporter::new(&cache, progress) };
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
    host: &'a Host,
    cache: &'a Cache,
    trees: TreeExporter<'a>,
}

impl Exporter<'_> {
    fn export(&mut self, artifact: &Artifact) -> Result<()> {
        let logs = self.logs(artifact)?;
        let public = self.cache.write(&artifact.public_data(&self.host.cas)?)?;
        let (bytes, other_refs) = match artifact.part(Part::Origin) {
            Some(origin) => self.restore(artifact, origin, &logs)?,
            None => (self.describe(artifact, public, logs)?.encode_to_vec(), Vec::new()),
        };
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

    fn logs(&self, artifact: &Artifact) -> Result<Vec<Named>> {
        let Some(logs) = artifact.part(Part::Logs) else { return Ok(Vec::new()) };
        let (reader, mut written) = (logs.reader(&self.host.cas), Vec::new());
        for Entry { name, node } in artifact.logs(&self.host.cas)? {
            if let Body::File(content) = node.body {
                written.push(Named {
                    name: to_text(name.as_bytes()),
                    digest: self.trees.blob(&reader, &content)?,
                });
            }
        }
        Ok(written)
    }

    /// The message that an artifact was imported from, and its other refs. A trimmed build tree dangles in
    /// it, which BuildStream allows. A trimmed log may not, and is struck out.
    fn restore(
        &mut self,
        artifact: &Artifact,
        origin: &Snapshot,
        logs: &[Named],
    ) -> Result<(Vec<u8>, Vec<Key>)> {
        for kept in [origin].into_iter().chain(artifact.part(Part::BuildtreeOrigin)) {
            let (reader, top) = (kept.reader(&self.host.cas), &kept.tree.dir);
            for entry in reader.entries(top) {
                let Entry { name, node } = entry?;
                let name = name.to_string();
                match (node.body, name.strip_suffix(TREE_SUFFIX)) {
                    (Body::Dir(dir), Some(hash)) => {
                        let messages = origin_dir(&reader, top, &format!("{hash}{MESSAGES_SUFFIX}"))?;
                        self.trees.restore(&reader, &dir, &messages, &mut TreePath::default())?;
                    }
                    (Body::File(blob), _) if name != ORIGIN_MESSAGE && name != ORIGIN_REFS => {
                        self.trees.blob(&reader, &blob)?;
                    }
                    _ => {}
                }
            }
        }
        let reader = origin.reader(&self.host.cas);
        let read = |name| reader.read_all(&origin_file(&reader, &origin.tree.dir, name)?);
        let refs = to_text(&read(ORIGIN_REFS)?).lines().map(str::parse).collect::<Result<_>>()?;
        Ok((
            retain_fields(&read(ORIGIN_MESSAGE)?, |field| field.logs.iter().all(|log| logs.contains(log)))?,
            refs,
        ))
    }

    /// A message for an artifact that never had one.
    fn describe(
        &mut self,
        artifact: &Artifact,
        public: messages::Digest,
        logs: Vec<Named>,
    ) -> Result<messages::Artifact> {
        let mut tree = |part| {
            let describe = |snapshot: &Snapshot| {
                self.trees.describe(
                    &snapshot.reader(&self.host.cas),
                    &snapshot.tree,
                    &mut TreePath::default(),
                )
            };
            artifact.part(part).map(describe).transpose()
        };
        let (outcome, strong_key) = (artifact.outcome(), &artifact.name().key);
        let low_diversity_meta = format!("{LOW_DIVERSITY_META}{}\n", std::env::consts::ARCH);
        Ok(messages::Artifact {
            version: ARTIFACT_VERSION,
            build_success: outcome.success,
            build_error: outcome.description.clone(),
            build_error_details: outcome.details.clone(),
            strong_key: strong_key.to_string(),
            strict_key: strong_key.to_string(),
            weak_key: artifact.weak_key().unwrap_or(strong_key).to_string(),
            was_workspaced: artifact.is_workspaced(),
            files: tree(Part::Files)?,
            buildtree: tree(Part::Buildtree)?,
            build_deps: artifact.dependencies().iter().cloned().map(Into::into).collect(),
            public_data: Some(public),
            logs,
            low_diversity_meta: Some(self.cache.write(low_diversity_meta.as_bytes())?),
            high_diversity_meta: Some(self.cache.write(HIGH_DIVERSITY_META.as_bytes())?),
            ..Default::default()
        })
    }
}
