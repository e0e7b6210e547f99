//! The extended attributes that facetfs derives from content.

use crate::storage::cas::Content;
use crate::storage::store::StoreId;
use crate::storage::transfer::{REFERENCE_XATTR, encode_reference};

/// These can be read and not set, and are not listed, so that `cp -a` does not carry them off.
pub(super) const OWN_XATTRS: &[u8] = b"user.facetfs.";

pub(super) const DIGEST_XATTR: &[u8] = b"user.facetfs.blake3";

pub(super) fn content_xattr(store: StoreId, content: &Content, name: &[u8]) -> Option<Vec<u8>> {
    match name {
        DIGEST_XATTR => Some(content.digest.to_string().into()),
        REFERENCE_XATTR => Some(encode_reference(store, content)),
        _ => None,
    }
}
