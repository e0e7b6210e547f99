//! `facetfs.yaml`, which makes a directory or a prefix a store.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::backend::{Backend, Condition, TEMPORARY_DIR, Version};
use super::location::StoreUrl;
use crate::base::id::{Token, hex_id, random_bytes};
use crate::{Error, ErrorKind, Result};

pub(super) const FORMAT_KEY: &str = "facetfs.yaml";
pub(crate) const FORMAT_VERSION: u32 = 1;
/// No chunk is larger, whatever the store's parameters.
pub(crate) const MAX_CHUNK_BYTES: usize = 4 << 20;

hex_id!(
    /// Names a store wherever it is reached from, and so its part of the state directory.
    pub(crate) StoreId, 16
);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoreFormat {
    pub(crate) format: u32,
    pub(crate) id: StoreId,
    pub(crate) chunker: ChunkSizes,
}

/// FastCDC's parameters, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ChunkSizes {
    pub(crate) min: usize,
    pub(crate) average: usize,
    pub(crate) max: usize,
}

impl ChunkSizes {
    pub(crate) const DEFAULT: Self = Self { min: 128 << 10, average: 256 << 10, max: 1 << 20 };
}

impl StoreFormat {
    pub(super) fn generate() -> Self {
        Self { format: FORMAT_VERSION, id: StoreId(random_bytes()), chunker: ChunkSizes::DEFAULT }
    }

    pub(crate) fn encode(&self) -> Bytes {
        serde_yaml::to_string(self).expect("plain fields serialize").into()
    }

    pub(crate) fn decode(bytes: &[u8], url: &StoreUrl) -> Result<Self> {
        #[derive(Deserialize)]
        struct VersionOnly {
            format: u32,
        }
        let damaged = |cause: String| {
            Error::corrupt(format!("{FORMAT_KEY} of store {url} is damaged: {cause}"))
                .hint("restore it from a backup")
        };
        let VersionOnly { format } =
            serde_yaml::from_slice(bytes).map_err(|cause| damaged(cause.to_string()))?;
        if format > FORMAT_VERSION {
            return Err(Error::other(format!(
                "store {url} has format {format}, and this facetfs reads up to format {FORMAT_VERSION}"
            ))
            .hint("upgrade facetfs on this host"));
        }
        let decoded: Self = serde_yaml::from_slice(bytes).map_err(|cause| damaged(cause.to_string()))?;
        let ChunkSizes { min, average, max } = decoded.chunker;
        let even = [min, average, max].iter().all(|size| size % 2 == 0);
        if !(even
            && (1024..=1 << 20).contains(&min)
            && min <= average
            && average <= max
            && max <= MAX_CHUNK_BYTES)
        {
            return Err(damaged("its chunk sizes are out of range".into()));
        }
        Ok(decoded)
    }
}

/// A conditional write of bytes that nobody else would write. If its reply is lost, they tell what became of it.
pub(super) fn put_unique(
    backend: &dyn Backend,
    key: &str,
    bytes: Bytes,
    condition: Condition<'_>,
) -> Result<Option<Version>> {
    const TRIES: usize = 10;
    let put = || backend.put(key, std::slice::from_ref(&bytes), condition);
    for _ in 1..TRIES {
        match put() {
            Err(error) if error.kind() == ErrorKind::Unreachable => {}
            outcome => return outcome,
        }
        if let Some(stored) = backend.get(key)?.filter(|stored| stored.bytes == bytes) {
            return Ok(Some(stored.version));
        }
    }
    put()
}

/// Shows by trial that the backend refuses the writes that it must refuse.
pub(crate) fn prove_conditional_writes(backend: &dyn Backend) -> Result<()> {
    let key = format!("{}/{}", TEMPORARY_DIR, Token::random());
    let put = |text: &'static str, condition| put_unique(backend, &key, Bytes::from(text), condition);
    let unsound = |fault: &str| {
        Error::other(format!("the backend does not honour conditional writes: it {fault}"))
            .hint("use a backend that supports If-None-Match and If-Match on PUT")
    };
    let first = put("first", Condition::Absent)?.ok_or_else(|| unsound("refused to create a new object"))?;
    let verdict = (|| {
        if put("again", Condition::Absent)?.is_some() {
            return Err(unsound("created an object that already exists"));
        }
        if put("second", Condition::Unchanged(&first))?.is_none() {
            return Err(unsound("refused to replace an unchanged object"));
        }
        if put("stale", Condition::Unchanged(&first))?.is_some() {
            return Err(unsound("replaced an object that had changed"));
        }
        Ok(())
    })();
    // A writer may lack the right to delete, and `gc` clears what is left.
    let _ = backend.delete(&key);
    verdict
}
