//! Writes the blobs of an artifact, and gives the message that names them.

use std::collections::HashSet;

use prost::Message;

use super::blobs::Blobs;
use super::messages::{self, ARTIFACT_VERSION, Named, retain_fields};
use super::tree_out::{TreeExporter, origin_dir, origin_file};
use super::{MESSAGES_SUFFIX, ORIGIN_MESSAGE, ORIGIN_REFS, TREE_SUFFIX};
use crate::Result;
use crate::base::progress::Progress;
use crate::base::text::to_text;
use crate::facets::artifact::model::{Artifact, Part};
use crate::facets::artifact::name::Key;
use crate::storage::host::Host;
use crate::storage::tree::{Body, Entry, Snapshot, TreePath};

/// BuildStream takes an artifact for cached only if it has these two documents. One that was not built by
/// BuildStream has no sandbox, environment or variables to record, so it gets the least that loads.
const LOW_DIVERSITY_META: &str = "environment: {}\nsandbox-config:\n  build-os: linux\n  build-arch: ";
const HIGH_DIVERSITY_META: &str = "variables: {}\n";

pub(super) struct Exported {
    pub(super) message: Vec<u8>,
    /// Its refs other than the strong and the weak key.
    pub(super) other_refs: Vec<Key>,
    /// The hashes of the trees and documents that its origin has. `None` if it has no origin.
    held: Option<HashSet<String>>,
}

impl Exported {
    /// The message less the fields that name what was trimmed, or never came.
    pub(super) fn without_dangling(self) -> Result<Vec<u8>> {
        let Some(held) = self.held else { return Ok(self.message) };
        retain_fields(&self.message, |field| {
            field.optional_trees().chain(field.detached_meta()).all(|digest| held.contains(&digest.hash))
        })
    }
}

pub(super) struct BlobExporter<'a> {
    host: &'a Host,
    trees: TreeExporter<'a>,
}

impl<'a> BlobExporter<'a> {
    pub(super) fn new(host: &'a Host, cache: &'a dyn Blobs, progress: &'a Progress) -> Self {
        Self { host, trees: TreeExporter::new(cache, progress) }
    }

    pub(super) fn export(&mut self, artifact: &Artifact) -> Result<Exported> {
        let logs = self.logs(artifact)?;
        let public = self.trees.cache.write(&artifact.public_data(&self.host.cas)?)?;
        if let Some(origin) = artifact.part(Part::Origin) {
            return self.restore(artifact, origin, &logs);
        }
        let message = self.describe(artifact, public, logs)?.encode_to_vec();
        Ok(Exported { message, other_refs: Vec::new(), held: None })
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
    fn restore(&mut self, artifact: &Artifact, origin: &Snapshot, logs: &[Named]) -> Result<Exported> {
        let mut held = HashSet::new();
        for kept in [origin].into_iter().chain(artifact.part(Part::BuildtreeOrigin)) {
            let (reader, top) = (kept.reader(&self.host.cas), &kept.tree.dir);
            for entry in reader.entries(top) {
                let Entry { name, node } = entry?;
                let name = name.to_string();
                held.insert(name.trim_end_matches(TREE_SUFFIX).to_owned());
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
        let other_refs = to_text(&read(ORIGIN_REFS)?).lines().map(str::parse).collect::<Result<_>>()?;
        let has_logs = |field: &messages::Artifact| field.logs.iter().all(|log| logs.contains(log));
        Ok(Exported {
            message: retain_fields(&read(ORIGIN_MESSAGE)?, has_logs)?,
            other_refs,
            held: Some(held),
        })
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
            low_diversity_meta: Some(self.trees.cache.write(low_diversity_meta.as_bytes())?),
            high_diversity_meta: Some(self.trees.cache.write(HIGH_DIVERSITY_META.as_bytes())?),
            ..Default::default()
        })
    }
}
