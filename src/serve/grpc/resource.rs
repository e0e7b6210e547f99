//! The names that ByteStream gives to blobs.

use crate::facets::cache::{BlobId, Sha256};
use crate::serve::admission::check_name;
use crate::serve::refusal::{Answer, Cause};

#[derive(Clone, Copy)]
pub(super) struct Resource {
    pub(super) blob: BlobId,
    pub(super) is_compressed: bool,
}

impl Resource {
    /// `[INSTANCE/]blobs/HASH/SIZE`, or with `compressed-blobs/zstd` for `blobs`.
    pub(super) fn to_read(name: &str) -> Answer<Self> {
        let parts = split(name)?;
        let start = parts.iter().position(|part| matches!(*part, "blobs" | "compressed-blobs"));
        Self::parse(&parts[start.unwrap_or(parts.len())..])
    }

    /// The same, with `uploads/ID` after the instance and anything after the size.
    pub(super) fn to_write(name: &str) -> Answer<Self> {
        let parts = split(name)?;
        let start = parts.iter().position(|part| *part == "uploads");
        let rest = start.and_then(|start| parts.get(start + 2..));
        Self::parse(
            rest.ok_or_else(|| Cause::BadInput.because("an upload's name must have uploads/ID in it"))?,
        )
    }

    fn parse(parts: &[&str]) -> Answer<Self> {
        let malformed = || Cause::BadInput.because("a resource's name must have blobs/HASH/SIZE in it");
        let (is_compressed, rest) = match parts {
            ["blobs", rest @ ..] => (false, rest),
            ["compressed-blobs", "zstd", rest @ ..] => (true, rest),
            ["compressed-blobs", ..] => {
                return Err(Cause::BadInput.because("the only compressor here is zstd"));
            }
            _ => return Err(malformed()),
        };
        let [hash, size, ..] = rest.strip_prefix(&["sha256"]).unwrap_or(rest) else {
            return Err(malformed());
        };
        let blob = BlobId { hash: Sha256::parse(hash)?, size: size.parse().map_err(|_| malformed())? };
        Ok(Self { blob, is_compressed })
    }
}

fn split(name: &str) -> Answer<Vec<&str>> {
    check_name("the resource's name", name).map(|()| name.split('/').collect())
}
