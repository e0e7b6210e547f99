//! What facetfs needs of a directory or a bucket.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::base::units::Time;

pub(crate) const TEMPORARY_DIR: &str = "tmp";

/// What a backend compares to tell whether an object has changed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub(super) tag: Option<String>,
    pub(super) generation: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Object {
    pub(crate) bytes: Vec<u8>,
    pub(crate) version: Version,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) key: String,
    pub(crate) size: u64,
    pub(crate) modified: Time,
    /// Never the same for two versions of a record. `None` if the backend cannot promise that.
    #[serde(skip)]
    pub(crate) tag: Option<String>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Condition<'a> {
    /// For names that are never reused, where a repeated request writes the same bytes.
    Always,
    Absent,
    Unchanged(&'a Version),
}

/// Keys are `/`-separated, and a `dir` is a key without a trailing slash. Absence is `Ok(None)` or an
/// empty list, and is only ever reported by a store that answered.
pub(crate) trait Backend: Send + Sync {
    fn get(&self, key: &str) -> Result<Option<Object>>;

    /// Gives fewer bytes than asked for where the object ends sooner.
    fn get_range(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>>;

    fn size(&self, key: &str) -> Result<Option<u64>>;

    /// Stores the concatenated `parts` atomically and durably. `None` means that the condition was
    /// refused. After a failure, and also after a refusal, only reading back tells what the key holds.
    fn put(&self, key: &str, parts: &[Bytes], condition: Condition<'_>) -> Result<Option<Version>>;

    /// Every object at any depth under `dir`, sorted by key.
    fn list(&self, dir: &str) -> Result<Vec<Listed>>;

    /// Like [`Self::list`], but may stop once it has `enough`. Tells whether it reached the end.
    fn list_some(&self, dir: &str, _enough: usize) -> Result<(Vec<Listed>, bool)> {
        Ok((self.list(dir)?, true))
    }

    /// The sorted names of the objects and directories directly in `dir`.
    fn children(&self, dir: &str) -> Result<Vec<String>>;

    /// Succeeds if the object is already gone.
    fn delete(&self, key: &str) -> Result<()>;

    /// How many more bytes fit, if there is a limit that can be seen.
    fn room(&self) -> Option<u64> {
        None
    }
}
