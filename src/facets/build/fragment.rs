//! Additions to a build that are stored and not merged yet. Each is written once, under a new name.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::document::Document;
use super::files::{self, Contents};
use super::name::{ArtifactName, BuildName};
use super::record::{BuildRef, Instance};
use super::stream::Stream;
use crate::base::id::Token;
use crate::base::parallel::map_requests;
use crate::base::units::Time;
use crate::storage::cas::Cas;
use crate::storage::store::Store;
use crate::storage::tree::Snapshot;
use crate::{Error, ErrorKind, Result};

const DIR: &str = "fragments";
/// An id that begins like this goes on with its fragment's sequence, so that a listing tells the order.
const SEQUENCE_MARK: [u8; 3] = [0x5e, 0x90, 0x1d];

pub(super) fn new_id(sequence: u64) -> Token {
    let mut id = Token::random();
    id.0[..3].copy_from_slice(&SEQUENCE_MARK);
    id.0[3..6].copy_from_slice(&sequence.min(0xff_ffff).to_be_bytes()[5..]);
    id
}

fn sequence_of_key(key: &str) -> Option<u64> {
    let id: Token = key.strip_suffix(".yaml")?.rsplit('.').next()?.parse().ok()?;
    let &[high, middle, low] = id.0.strip_prefix(&SEQUENCE_MARK)?.first_chunk()?;
    Some(u32::from_be_bytes([0, high, middle, low]).into())
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fragment {
    pub(super) id: Token,
    pub(super) build: BuildName,
    pub(super) artifact: ArtifactName,
    /// Above that of every fragment that was waiting before it, so that no clock decides their order.
    pub(super) sequence: u64,
    pub(super) stored: Time,
    pub(super) force: bool,
    /// Whether it is a `meta.json` that was imported again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_later_state: bool,
    pub(super) snapshot: Snapshot,
    /// The text of `meta.<artifact>.json`.
    pub(super) meta: String,
}

pub(super) fn is_key(key: &str) -> bool {
    key.rsplit('/').nth(1) == Some(DIR) && key.split('/').count() == 5 && artifact_of_key(key).is_some()
}

/// The key names the artifact too, so that a fragment that cannot be read can still be discarded.
fn artifact_of_key(key: &str) -> Option<ArtifactName> {
    key.strip_suffix(".yaml")?.rsplit('/').next()?.rsplit_once('.')?.0.parse().ok()
}

impl Fragment {
    pub(super) fn key(&self, build: &BuildRef) -> String {
        format!("{}/{DIR}/{}.{}.yaml", build.dir(), self.artifact, self.id)
    }

    pub(super) fn file_name(&self) -> String {
        format!("meta.{}.json", self.artifact)
    }

    pub(super) fn contents(&self, cas: &Arc<Cas>) -> Result<Contents> {
        Ok(Contents {
            document: Document::parse(self.meta.clone())?,
            files: files::load(cas, &self.snapshot)?,
        })
    }
}

fn keys(store: &Store, build: &BuildRef) -> Result<Vec<(ArtifactName, String)>> {
    let listed = store.objects().list(&format!("{}/{DIR}", build.dir()))?;
    Ok(listed.into_iter().filter_map(|object| Some((artifact_of_key(&object.key)?, object.key))).collect())
}

#[derive(Default)]
pub(super) struct Waiting {
    /// Oldest first.
    pub(super) fragments: Vec<Fragment>,
    pub(super) damaged: Vec<(ArtifactName, Error)>,
}

pub(super) fn waiting(store: &Store, build: &BuildRef) -> Result<Waiting> {
    read(store, keys(store, build)?)
}

/// One artifact's waiting fragments, and the sequence that places a new one after those of all artifacts.
pub(super) fn waiting_for(
    store: &Store,
    build: &BuildRef,
    artifact: &ArtifactName,
) -> Result<(Vec<Fragment>, u64)> {
    let mut keys = keys(store, build)?;
    let last_listed = keys.iter().filter_map(|(_, key)| sequence_of_key(key)).max();
    keys.retain(|(of, key)| of == artifact || sequence_of_key(key).is_none());
    let mut fragments = read(store, keys)?.fragments;
    let last = last_listed.max(fragments.last().map(|last| last.sequence));
    fragments.retain(|fragment| fragment.artifact == *artifact);
    Ok((fragments, last.map_or(0, |last| last + 1)))
}

fn read(store: &Store, keys: Vec<(ArtifactName, String)>) -> Result<Waiting> {
    let read = map_requests(&keys, |(_, key)| match store.read::<Fragment>(key) {
        Err(error) if error.kind() != ErrorKind::Corrupt => Err(error),
        read => Ok(read),
    })?;
    let mut waiting = Waiting::default();
    for ((artifact, _), read) in keys.into_iter().zip(read) {
        match read {
            Ok(fragment) => waiting.fragments.extend(fragment),
            Err(error) => waiting.damaged.push((artifact, error)),
        }
    }
    waiting.fragments.sort_by_key(|fragment| (fragment.sequence, fragment.stored, fragment.id));
    Ok(waiting)
}

/// For each of a stream's builds, the artifacts that have a fragment in any architecture, sorted.
pub(crate) fn waiting_artifacts(store: &Store, stream: &Stream) -> Result<Vec<Vec<ArtifactName>>> {
    let mut keys = HashMap::<_, Vec<_>>::new();
    for key in store.record_keys(&stream.dir())?.into_iter().filter(|key| is_key(key)) {
        let instance = key.split('/').nth(2).and_then(Instance::parse);
        keys.entry(instance).or_default().extend(artifact_of_key(&key).map(|artifact| (artifact, key)));
    }
    map_requests(&stream.builds, |build| {
        let of_build = stream.refs(build).into_iter().filter_map(|arch| keys.get(&Some(arch.instance)));
        let Waiting { fragments, damaged } = read(store, of_build.flatten().cloned().collect())?;
        let artifacts = fragments.into_iter().map(|fragment| fragment.artifact);
        Ok(Vec::from_iter(
            artifacts.chain(damaged.into_iter().map(|(artifact, _)| artifact)).collect::<BTreeSet<_>>(),
        ))
    })
}

/// Deletes an artifact's fragments without merging them.
pub(crate) fn discard(store: &Store, build: &BuildRef, artifact: &ArtifactName) -> Result<()> {
    let mut keys = keys(store, build)?;
    keys.retain(|(of, _)| of == artifact);
    if keys.is_empty() {
        return Err(Error::not_found(format!("build {} has no fragment for {artifact}", build.name))
            .hint(format!("see `facetfs build list --stream {}`", build.name.stream)));
    }
    store.delete_records(keys.into_iter().map(|(_, key)| key))
}
