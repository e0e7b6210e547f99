//! Where blobs are kept by their SHA-256: in BuildStream's own cache, or in the remote cache.

use super::messages::Digest;
use crate::Result;
use crate::storage::cas::{Content, Reader, Writer};

/// A blob that is missing is `NotFound`. The empty one never is.
pub(crate) trait Blobs: Sync {
    fn has(&self, digest: &Digest) -> bool;

    /// A message or a document.
    fn read(&self, digest: &Digest) -> Result<Vec<u8>>;

    fn write(&self, bytes: &[u8]) -> Result<Digest>;

    /// Passes a blob through `writer`.
    fn import(&self, digest: &Digest, writer: &Writer) -> Result<Content>;

    /// Makes a blob of a stored file.
    fn export(&self, reader: &Reader, content: &Content) -> Result<Digest>;
}
