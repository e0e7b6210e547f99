//! The record of one architecture of a build.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::combine::Superseded;
use super::document::Document;
use super::files::{self, Contents};
use super::name::{BUILDS_DIR, BuildName};
use super::schema::Schema;
use crate::base::id::Token;
use crate::base::units::Time;
use crate::storage::cas::Cas;
use crate::storage::store::Store;
use crate::storage::tree::Snapshot;
use crate::{Error, ErrorKind, Result};

const FILE: &str = "build.yaml";

/// Names the directory of a build's records. It is never used twice, so the records can really be
/// deleted, and a pruned build's fragments cannot join a later one with the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Instance {
    /// The stream's, when the record was written.
    pub(super) epoch: u64,
    pub(super) token: Token,
}

impl Instance {
    pub(super) fn parse(name: &str) -> Option<Self> {
        let (epoch, token) = name.split_once('-')?;
        Some(Self { epoch: epoch.parse().ok()?, token: token.parse().ok()? })
    }
}

impl fmt::Display for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.token)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Build {
    pub(super) name: BuildName,
    pub(super) updated: Time,
    pub(super) snapshot: Snapshot,
    /// The fragments taken in, so that one whose deletion was cut off is not applied a second time.
    pub(super) merged: BTreeSet<Token>,
    pub(super) superseded: BTreeSet<Superseded>,
    /// The text of `meta.json`.
    pub(super) meta: String,
    /// The text of the user's schema.
    pub(super) schema: Option<String>,
}

pub(super) fn is_key(key: &str) -> bool {
    key.rsplit('/').next() == Some(FILE)
}

impl Build {
    pub(super) fn document(&self) -> Result<Document> {
        Document::parse(self.meta.clone()).map_err(|error| self.damaged(error))
    }

    /// The schema, and the contents once they have passed it.
    pub(super) fn open(&self, cas: &Arc<Cas>) -> Result<(Schema, Contents)> {
        let document = self.document()?;
        let schema = (self.schema.clone().map_or_else(|| Ok(Schema::built_in()), Schema::parse))
            .and_then(|schema| schema.check(document.value()).map(|()| schema))
            .map_err(|error| self.damaged(error))?;
        Ok((schema, Contents { document, files: files::load(cas, &self.snapshot)? }))
    }

    fn damaged(&self, error: Error) -> Error {
        error
            .with_kind(ErrorKind::Corrupt)
            .context(format_args!("the record of build {} is damaged", self.name))
            .hint("restore it from a backup")
    }
}

/// A build that a stream has listed, and where its records are.
#[derive(Clone, Debug)]
pub(crate) struct BuildRef {
    pub(crate) name: BuildName,
    pub(super) instance: Instance,
}

impl BuildRef {
    pub(super) fn dir(&self) -> String {
        format!("{BUILDS_DIR}/{}/{}", self.name.stream, self.instance)
    }

    pub(super) fn key(&self) -> String {
        format!("{}/{FILE}", self.dir())
    }

    pub(super) fn get(&self, store: &Store) -> Result<Build> {
        store.read(&self.key())?.ok_or_else(|| self.gone())
    }

    pub(crate) fn document(&self, store: &Store) -> Result<Document> {
        self.get(store)?.document()
    }

    pub(super) fn gone(&self) -> Error {
        Error::not_found(format!("build {} has been pruned", self.name))
            .hint(format!("see `facetfs build list --stream {}`", self.name.stream))
    }
}
