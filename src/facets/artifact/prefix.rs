//! Finds the artifact that a user means by the beginning of a key.

use std::collections::BTreeSet;

use super::find::find;
use super::name::ArtifactRef;
use crate::storage::store::Store;
use crate::{Error, ErrorKind, Result};

/// The strong name of the one artifact that has a key which begins with `name`'s. `None` if there is no
/// such artifact, or if `name` is or once was a whole key: a deleted `v1` must not come to mean `v10`.
pub(crate) fn complete(store: &Store, name: &ArtifactRef) -> Result<Option<ArtifactRef>> {
    match find(store, name) {
        Ok(None) => {}
        Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
        _ => return Ok(None),
    }
    let keys = match name.project.keys(store, &name.element) {
        // A reader need not have the right to list.
        Err(error) if error.kind() != ErrorKind::Unreachable => return Ok(None),
        keys => keys?,
    };
    if keys.iter().any(|key| **key == *name.key) {
        return Ok(None);
    }
    let mut matches = BTreeSet::new();
    for key in keys.iter().filter(|key| key.starts_with(&*name.key)) {
        matches.extend(find(store, &name.with_key(&key.parse()?))?.map(|artifact| artifact.name().clone()));
        if let [first, second] = Vec::from_iter(&matches)[..] {
            return Err(
                Error::bad_input(format!("{name} could be {first} or {second}")).hint("give more of the key")
            );
        }
    }
    Ok(matches.pop_first())
}
