//! Takes the artifacts that `bst` pushes, and gives those that it pulls.

use super::blobs::Blobs;
use super::blobs_out::BlobExporter;
use super::cache::RefFile;
use super::found::Found;
use super::import::{find_imported, upload};
use super::messages::{self, Digest, decode};
use super::tree_in::TreeImporter;
use crate::base::progress::Progress;
use crate::base::units::now;
use crate::facets::artifact::model::Artifact;
use crate::facets::artifact::name::ArtifactRef;
use crate::facets::artifact::proto;
use crate::facets::artifact::put::{OnSame, announce, assemble, place, successor};
use crate::facets::artifact::record::find_strong;
use crate::storage::cas::{self, Writer};
use crate::storage::host::Host;
use crate::{ErrorKind, Result};

const URN_PREFIX: &str = "urn:fdc:buildstream.build:2020:artifact:";

/// The artifact that an asset's URI stands for, if any.
pub(crate) fn name_in(uri: &str) -> Option<ArtifactRef> {
    uri.strip_prefix(URN_PREFIX)?.parse().ok()
}

/// Stores an artifact of the element of `name`, unless its strong key has a success already, and gives the
/// names that lead to it.
pub(crate) fn receive(
    host: &Host,
    blobs: &dyn Blobs,
    name: &ArtifactRef,
    message: Vec<u8>,
) -> Result<Vec<ArtifactRef>> {
    let found = Found::read(name, RefFile { bytes: message, modified: now() })
        .map_err(|error| error.with_kind(ErrorKind::BadInput).context("it is no BuildStream artifact"))?;
    let names = found.weak_name().into_iter().chain([found.facts.name.clone()]).collect();
    if let Some(stored) = find_imported(host, blobs, &found)? {
        return announce(&host.store, &stored).map(|()| names);
    }
    let (writer, progress) = (Writer::new(&host.cas)?, Progress::default());
    let trees = upload(&TreeImporter::new(blobs, &writer, &progress), &found)?;
    let artifact = assemble(&writer, found.facts.clone(), trees)?;
    if let Err(error) = place(&writer, &artifact, OnSame::Complete) {
        // Two builds of one key seldom give the same bytes, and the second builder has done no wrong.
        let is_first = |stored: &Artifact| successor(Some(stored), &artifact, OnSame::Complete).is_err();
        let first = find_strong(&host.store, artifact.name())?.filter(is_first).ok_or(error)?;
        announce(&host.store, &first)?;
    }
    Ok(names)
}

/// An `Artifact` message, and all that it names.
pub(crate) struct Offer {
    pub(crate) message: Digest,
    pub(crate) blobs: Vec<Digest>,
    pub(crate) directories: Vec<Digest>,
}

/// Changes whenever [`offer`] would give another message.
pub(crate) fn offer_id(artifact: &Artifact) -> cas::Digest {
    cas::Digest::of(&[artifact.name().to_string().into_bytes(), proto::encode(artifact)].concat())
}

/// Writes all of an artifact to `blobs`. Its message names nothing else.
pub(crate) fn offer(host: &Host, blobs: &dyn Blobs, artifact: &Artifact) -> Result<Offer> {
    let bytes = BlobExporter::new(host, blobs, &Progress::default()).export(artifact)?.without_dangling()?;
    let message: messages::Artifact = decode(&bytes)?;
    let logs = message.logs.iter().map(|log| &log.digest);
    Ok(Offer {
        message: blobs.write(&bytes)?,
        blobs: message.detached_meta().chain(&message.public_data).chain(logs).cloned().collect(),
        directories: message.files.iter().chain(message.optional_trees()).cloned().collect(),
    })
}
