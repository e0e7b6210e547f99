//! The `tags` of a stream's `builds.json`: names that keep builds from `prune`.
//!
//! They have a record of their own, so that a release that knows no tags does not drop them.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::name::{BUILDS_DIR, StreamName};
use crate::storage::store::{Change, Store};
use crate::{Error, Result};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Tag {
    name: String,
    /// A build id.
    pub(super) target: String,
    /// The whole entry, as JSON.
    entry: String,
}

impl Tag {
    pub(super) fn from_entry(entry: &Value) -> Result<Self> {
        let (Some(name), Some(target)) = (entry["name"].as_str(), entry["target"].as_str()) else {
            return Err(
                Error::bad_input("a tag needs a name and a target, both strings").hint("correct the file")
            );
        };
        Ok(Self { name: name.into(), target: target.into(), entry: entry.to_string() })
    }

    pub(super) fn entry(&self) -> Result<Value> {
        serde_json::from_str(&self.entry)
            .map_err(|cause| Error::corrupt(format!("tag {:?} is damaged: {cause}", self.name)))
    }
}

fn dir(stream: &StreamName) -> String {
    format!("{BUILDS_DIR}/{stream}/tags")
}

/// By a listing, because a mount remembers an empty one for outages, and no missing record.
pub(super) fn list(store: &Store, stream: &StreamName) -> Result<Vec<Tag>> {
    Ok(store.read_all::<Vec<Tag>>(&store.record_keys(&dir(stream))?)?.concat())
}

/// Makes `tags` the only ones with their names, and the only ones of the builds `ids`.
pub(super) fn set(store: &Store, stream: &StreamName, tags: &[Tag], ids: &HashSet<&str>) -> Result<()> {
    let names: HashSet<_> = tags.iter().map(|tag| &tag.name).collect();
    let updated = store.update::<Vec<Tag>>(&format!("{}/all.yaml", dir(stream)), |slot| {
        let before = slot.get().map_or(&[][..], Vec::as_slice);
        let others = before.iter().filter(|tag| !names.contains(&tag.name) && !ids.contains(&*tag.target));
        let after: Vec<_> = others.chain(tags).cloned().collect();
        Ok(if after == before { Change::Keep } else { Change::Put(after) })
    });
    updated.map(drop)
}
