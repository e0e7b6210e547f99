//! An artifact in a cache, before any of its content is read.

use super::cache::RefFile;
use super::messages::{self, decode};
use crate::base::units::{Time, now};
use crate::facets::artifact::model::{Facts, Outcome};
use crate::facets::artifact::name::{ArtifactRef, Key};
use crate::{Error, Result};

/// An artifact in a cache, before any of its content is read.
pub(super) struct Found {
    pub(super) facts: Facts,
    /// The refs that lead to it.
    pub(super) refs: Vec<Key>,
    /// For the older layout, a message that is made up from its directory.
    pub(super) message: messages::Artifact,
    /// `None` for the older layout.
    pub(super) original: Option<Vec<u8>>,
}

impl Found {
    pub(super) fn new(name: &ArtifactRef, message: messages::Artifact, modified: Time) -> Result<Self> {
        if message.strong_key.is_empty() {
            return Err(Error::corrupt("it has no strong key"));
        }
        let facts = Facts {
            name: name.with_key(&message.strong_key.parse()?),
            weak_key: Some(&message.weak_key)
                .filter(|key| !key.is_empty())
                .map(|key| key.parse())
                .transpose()?,
            outcome: Outcome {
                success: message.build_success,
                description: message.build_error.clone(),
                details: message.build_error_details.clone(),
            },
            workspaced: message.was_workspaced,
            dependencies: message.build_deps.iter().cloned().map(Into::into).collect(),
            created: modified.min(now()),
        };
        Ok(Self { facts, refs: vec![name.key.clone()], message, original: None })
    }

    pub(super) fn read(name: &ArtifactRef, file: RefFile) -> Result<Self> {
        let found = Self::new(name, decode(&file.bytes)?, file.modified)?;
        Ok(Self { original: Some(file.bytes), ..found })
    }

    pub(super) fn weak_name(&self) -> Option<ArtifactRef> {
        self.facts.weak_key.as_ref().map(|key| self.facts.name.with_key(key))
    }
}
