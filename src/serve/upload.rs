//! Takes in an upload piece by piece.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::Shared;
use super::admission::check_blob_size;
use super::offload::{TRANSFERS, offload};
use super::refusal::Answer;
use crate::facets::cache::Spool;

impl Shared {
    pub(super) fn spool(&self, is_hashed: bool) -> Spool {
        Spool::new(self.cache.host.state_dir().to_owned(), is_hashed)
    }

    pub(super) async fn receive(&self, mut spool: Spool, piece: Bytes) -> Answer<Spool> {
        self.metrics.received_bytes.fetch_add(piece.len() as u64, Relaxed);
        check_blob_size(spool.size() + piece.len() as u64)?;
        if spool.hold(&piece) {
            return Ok(spool);
        }
        offload(&TRANSFERS, move || spool.append(&piece).map(|()| spool)).await
    }
}
