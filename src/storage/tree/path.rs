//! A path inside a tree.

use std::fmt;

use super::node::FileName;
use crate::base::text::{show, to_text};
use crate::{Error, Result};

/// How many directories deep a tree may be written.
pub(crate) const MAX_DEPTH: usize = 1024;
/// Readers allow a little more, because a merge puts conflicts two levels further down.
const MAX_READ_DEPTH: usize = MAX_DEPTH + 8;

/// Checked names from the root down, so it can never lead out of the tree.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TreePath(Vec<FileName>);

pub(crate) fn too_deep() -> Error {
    Error::bad_input(format!("directories are nested deeper than the limit of {MAX_DEPTH}"))
}

impl TreePath {
    /// Reads a relative path. `.` and empty components are dropped, and `..` is refused.
    pub(crate) fn parse(path: impl AsRef<[u8]>) -> Result<Self> {
        let path = path.as_ref();
        let names = path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        if path.starts_with(b"/") || names.clone().any(|name| name == b"..") {
            return Err(Error::bad_input(format!("\"{}\" leads outside its directory", show(path))));
        }
        if names.clone().count() > MAX_DEPTH {
            return Err(too_deep());
        }
        names.map(FileName::new).collect::<Result<_>>().map(Self)
    }

    pub(crate) fn names(&self) -> &[FileName] {
        &self.0
    }

    pub(crate) fn join(&self, name: &FileName) -> Self {
        Self(self.0.iter().chain([name]).cloned().collect())
    }

    /// Runs `work` with `name` added to the path. Every walk goes through here, which bounds its depth.
    pub(crate) fn within<T>(
        &mut self,
        name: &FileName,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if self.0.len() > MAX_READ_DEPTH {
            return Err(too_deep());
        }
        self.0.push(name.clone());
        let result = work(self);
        self.0.pop();
        result
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().map(FileName::as_bytes).collect::<Vec<_>>().join(&b'/')
    }
}

impl fmt::Display for TreePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&if self.0.is_empty() { ".".into() } else { show(self.to_bytes()) })
    }
}

/// For output only: bytes that are not UTF-8 are written as `\xNN`.
impl serde::Serialize for TreePath {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&to_text(&self.to_bytes()))
    }
}

pub(crate) const CONFLICTS_DIR: &str = ".conflicts";

pub(crate) const CHECKPOINTS_DIR: &str = ".checkpoints";

/// Whether uploads and seals leave this name out of the root of a bundle or a split.
pub(crate) fn is_reserved_at_root(name: &FileName) -> bool {
    [CONFLICTS_DIR, CHECKPOINTS_DIR, ".datamon"].iter().any(|reserved| reserved.as_bytes() == name.as_bytes())
}
