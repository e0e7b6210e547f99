//! Reads the pages of all trees, from the few large packs that have them where it can.

use std::cmp::Reverse;
use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;

use super::inventory::{Inventory, LARGE_BYTES, LARGE_READS};
use crate::Result;
use crate::base::parallel::map_requests;
use crate::storage::cas::pack::{Location, decode_within};
use crate::storage::cas::{Digest, Item, PackId, Page, Reader};

const DECODED_FRAMES: NonZeroUsize = NonZeroUsize::new(128).unwrap();

pub(super) struct Pages<'a> {
    inventory: &'a Inventory,
    frames: LruCache<(PackId, u32), Bytes>,
}

/// The copy in the largest pack. Small packs that `gc` has combined are then never read again.
fn best_location(inventory: &Inventory, digest: &Digest) -> Option<Location> {
    let sized = inventory.page_locations(digest).filter_map(|at| Some((inventory.packs.get(&at.pack)?, at)));
    sized.min_by_key(|(size, at)| (Reverse(*size), *at)).map(|(_, at)| at)
}

impl<'a> Pages<'a> {
    /// Fetches at once the packs that hold `roots`, which a walk would wait for one by one.
    pub(super) fn new(inventory: &'a Inventory, roots: impl Iterator<Item = Digest>) -> Result<Self> {
        let mut packs: Vec<_> =
            roots.filter_map(|root| Some(best_location(inventory, &root)?.pack)).collect();
        packs.sort_unstable();
        packs.dedup();
        map_requests(&packs, |pack| {
            let size = inventory.packs[pack];
            let _slot = (size > LARGE_BYTES).then(|| LARGE_READS.take());
            inventory.source.prefetch(&pack.key(), size)
        })?;
        Ok(Self { inventory, frames: LruCache::new(DECODED_FRAMES) })
    }

    /// What is not found that way is left to `reader`, which tries every copy and names the fault.
    pub(super) fn get<T: Item>(&mut self, reader: &Reader, digest: Digest) -> Result<Arc<Page<T>>> {
        match self.object(digest)?.and_then(|bytes| Page::decode(&bytes).ok()) {
            Some(page) => Ok(Arc::new(page)),
            None => reader.page(digest),
        }
    }

    fn object(&mut self, digest: Digest) -> Result<Option<Bytes>> {
        let Some(at) = best_location(self.inventory, &digest) else { return Ok(None) };
        if let Some(raw) = self.frames.get(&(at.pack, at.frame_offset)) {
            return Ok(at.extract(raw, digest).ok());
        }
        let (source, key) = (&self.inventory.source, at.pack.key());
        source.prefetch(&key, self.inventory.packs[&at.pack])?;
        let decode = |bytes: &Bytes| {
            let raw = decode_within(bytes, at.frame_range().start, &at)?;
            Ok((at.extract(&raw, digest)?, raw))
        };
        let Some(Ok((object, raw))) = source.read(&key, at.frame_range(), decode)? else { return Ok(None) };
        self.frames.put((at.pack, at.frame_offset), raw);
        Ok(Some(object))
    }
}
