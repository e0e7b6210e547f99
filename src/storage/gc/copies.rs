//! Reads what the inventory leaves out: where in their packs copies are, and their bytes.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;

use super::inventory::{Index, Inventory, LARGE_BYTES, LARGE_READS};
use crate::base::parallel::map_requests;
use crate::storage::cas::index_file::Header;
use crate::storage::cas::pack::{Location, decode_within};
use crate::storage::cas::{Digest, IndexId, PackId};
use crate::storage::store::Store;
use crate::{Error, Result};

const BYTES_AT_ONCE: u64 = 16 << 20;
const REQUESTS_AT_ONCE: u64 = 256;

pub(super) type Entry = (Digest, Location);

/// Splits `items` into runs that can be in memory together.
pub(super) fn batches<T>(mut items: &[T], size: impl Fn(&T) -> u64) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fits = |item: &&T| {
            bytes += size(item).max(BYTES_AT_ONCE / REQUESTS_AT_ONCE);
            bytes <= BYTES_AT_ONCE
        };
        items.split_off(..items.iter().take_while(fits).count().max(1))
    })
}

impl Inventory {
    /// Gives `take` the entries of each of `packs`, in the pack's order and a few packs at a time. Returns
    /// the files that could not be read again, as when another collector has replaced them.
    pub(super) fn visit_entries<'a>(
        &self,
        files: impl IntoIterator<Item = &'a Index>,
        mut packs: HashSet<PackId>,
        mut take: impl FnMut(Vec<Vec<Entry>>) -> Result<()>,
    ) -> Result<HashSet<IndexId>> {
        let files: Vec<_> =
            files.into_iter().filter(|file| file.packs.iter().any(|pack| packs.contains(pack))).collect();
        let mut unreadable = HashSet::new();
        for batch in batches(&files, |file| file.size) {
            let by_pack = |bytes: &Bytes| {
                let mut found = BTreeMap::<_, Vec<_>>::new();
                Header::decode(bytes)?.for_each_entry(bytes, |digest, at| {
                    if packs.contains(&at.pack) {
                        found.entry(at.pack).or_default().push((digest, at));
                    }
                })?;
                Ok(found)
            };
            let read = map_requests(batch, |file| self.source.read(&file.id.key(), 0..file.size, by_pack))?;
            let mut contents = Vec::new();
            for (file, found) in batch.iter().zip(read) {
                match found {
                    // Two files may list one pack.
                    Some(Ok(found)) => contents
                        .extend(found.into_iter().filter(|(pack, _)| packs.remove(pack)).map(|(_, all)| all)),
                    _ => drop(unreadable.insert(file.id)),
                }
            }
            contents.iter_mut().for_each(|entries| entries.sort_unstable_by_key(|(_, at)| *at));
            take(contents)?;
        }
        Ok(unreadable)
    }
}

/// The stored bytes of some entries of one pack, as the store itself has them and no cache.
pub(super) struct Span<'a> {
    entries: &'a [Entry],
    /// `None` if the pack is missing.
    bytes: Option<Bytes>,
}

impl<'a> Span<'a> {
    /// `entries` are in their pack's order.
    pub(super) fn len(entries: &[Entry]) -> u64 {
        let ends = entries.first().zip(entries.last());
        ends.map_or(0, |((_, first), (_, last))| last.frame_range().end - first.frame_range().start)
    }

    pub(super) fn fetch(store: &Store, entries: &'a [Entry]) -> Result<Self> {
        let Some((_, first)) = entries.first() else { return Ok(Self { entries, bytes: None }) };
        let start = first.frame_range().start;
        Ok(Self {
            entries,
            bytes: store.objects().get_range(&first.pack.key(), start..start + Self::len(entries))?,
        })
    }

    /// Gives `take` each entry with its bytes, or with why they are bad.
    pub(super) fn decode(&self, mut take: impl FnMut(&Entry, Result<Bytes>) -> Result<()>) -> Result<()> {
        for in_frame in self.entries.chunk_by(|a, b| a.1.frame_offset == b.1.frame_offset) {
            let bytes = self.bytes.as_ref().ok_or_else(|| Error::corrupt("it is missing"));
            let raw = bytes.and_then(|bytes| {
                decode_within(bytes, self.entries[0].1.frame_range().start, &in_frame[0].1)
            });
            for entry @ (digest, at) in in_frame {
                take(entry, raw.clone().and_then(|raw| at.extract(&raw, *digest)))?;
            }
        }
        Ok(())
    }
}

/// Those of one pack's entries whose bytes are bad.
pub(super) fn bad_entries(store: &Store, entries: &[Entry]) -> Result<Vec<Entry>> {
    let (_slot, mut bad) = ((Span::len(entries) > LARGE_BYTES).then(|| LARGE_READS.take()), Vec::new());
    Span::fetch(store, entries)?.decode(|entry, bytes| {
        bad.extend(bytes.is_err().then_some(*entry));
        Ok(())
    })?;
    Ok(bad)
}
