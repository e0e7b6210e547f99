//! What the store holds under a strong key: the artifact's message, when it was used, and the trees
//! that it dropped while they were anchored.
//!
//! All three change in one compare-and-swap. So a read is ordered with every trim, replacement and
//! delete: either the reader sees the part gone, or the writer sees the read and keeps the part.

use serde::{Deserialize, Serialize};

use super::model::Artifact;
use super::name::{ArtifactRef, is_record_key};
use super::proto;
use super::usage::{Usage, anchored_until};
use crate::base::units::{Time, now};
use crate::storage::cas::Digest;
use crate::storage::store::{Change, Slot, Store};
use crate::storage::tree::Snapshot;
use crate::{Error, Result};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ArtifactRecord {
    pub(super) name: ArtifactRef,
    /// Absent once the artifact is deleted.
    message: Option<Sealed>,
    pub(super) usage: Usage,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    retired: Vec<Retired>,
}

/// Protobuf decodes most damaged bytes without complaint, so they carry their digest.
#[derive(Clone, Serialize, Deserialize)]
struct Sealed {
    hex: String,
    digest: Digest,
}

#[derive(Clone, Serialize, Deserialize)]
struct Retired {
    part: String,
    until: Time,
    snapshot: Snapshot,
}

impl ArtifactRecord {
    pub(super) fn artifact_in(slot: &Slot<Self>) -> Result<Option<Artifact>> {
        slot.get().map_or(Ok(None), Self::artifact)
    }

    pub(super) fn artifact(&self) -> Result<Option<Artifact>> {
        let Some(sealed) = &self.message else { return Ok(None) };
        let bytes = hex::decode(&sealed.hex).ok().filter(|bytes| Digest::of(bytes) == sealed.digest);
        let bytes = bytes.ok_or_else(|| {
            Error::corrupt(format!("the record of artifact {} does not match its digest", self.name))
                .hint("delete the artifact, and then put or pull it again")
        })?;
        let mut artifact = proto::decode(&self.name, &bytes)?;
        artifact.usage = self.usage;
        Ok(Some(artifact))
    }

    /// Every tree that must stay whole, with the name of its part.
    pub(super) fn trees(&self) -> Result<Vec<(String, Snapshot)>> {
        let artifact = self.artifact()?;
        let listed = artifact.iter().flat_map(Artifact::parts);
        let retired = self.still_retired().map(|old| (format!("{} (anchored)", old.part), old.snapshot));
        Ok(listed.map(|(part, snapshot)| (part.name().to_owned(), snapshot.clone())).chain(retired).collect())
    }

    fn still_retired(&self) -> impl Iterator<Item = Retired> {
        self.retired.iter().filter(|old| old.until > now()).cloned()
    }

    /// The change that puts `next` in place of what `old` holds, and keeps what readers still count on.
    pub(super) fn change(old: Option<&Self>, next: Option<&Artifact>) -> Change<Self> {
        let mut retired: Vec<_> = old.into_iter().flat_map(Self::still_retired).collect();
        // A damaged record names no tree that a reader could have got from it.
        if let Some(previous) = old.and_then(|old| old.artifact().ok().flatten())
            && let Some(until) = previous.usage.read.map(anchored_until).filter(|until| *until > now())
        {
            // A replacement starts unread, so even a tree that it shares must keep its own anchor.
            let stays = |part| next.is_some_and(|next| next.usage == previous.usage && next.has(part));
            let dropped = previous.parts().iter().filter(|(part, _)| !stays(**part));
            retired.extend(dropped.map(|(part, snapshot)| Retired {
                part: part.name().into(),
                until,
                snapshot: snapshot.clone(),
            }));
        }
        match (next, old) {
            (Some(next), _) => {
                let bytes = proto::encode(next);
                let message = Some(Sealed { digest: Digest::of(&bytes), hex: hex::encode(bytes) });
                Change::Put(Self { name: next.name().clone(), message, usage: next.usage, retired })
            }
            (None, Some(old)) if !retired.is_empty() => {
                Change::Put(Self { message: None, retired, ..old.clone() })
            }
            (None, Some(_)) => Change::Remove,
            (None, None) => Change::Keep,
        }
    }
}

/// The artifact with this strong key. It is not anchored.
pub(crate) fn find_strong(store: &Store, name: &ArtifactRef) -> Result<Option<Artifact>> {
    ArtifactRecord::artifact_in(&store.slot(&name.record_key())?)
}

pub(super) fn list_under(store: &Store, dir: &str) -> Result<Vec<Artifact>> {
    let records = store.records_under::<ArtifactRecord>(dir, is_record_key)?;
    let mut artifacts: Vec<_> =
        records.iter().filter_map(|record| record.artifact().transpose()).collect::<Result<_>>()?;
    artifacts.sort_by_cached_key(|artifact| {
        let ArtifactRef { project, element, key } = artifact.name().clone();
        (project, element, artifact.created(), key)
    });
    Ok(artifacts)
}
