//! The ranges of stored content that were written over, and so are read from the staging file.
//!
//! The journal and the staging file reach the disk in any order. After a power loss the journal may name
//! a patch whose bytes never arrived, and that would read as zeros. So a patch carries a checksum until
//! both are synced, and is not written again before that. Recovery drops one that fails its checksum,
//! which brings the stored bytes back.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::Result;
use crate::base::wire::{Decoder, Encode};

/// These bound what recovery has to check, and what the journal holds for a long run of writes.
const MAX_UNSYNCED_PATCHES: usize = 4096;
const MAX_UNSYNCED_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Patch {
    pub(super) end: u64,
    /// The CRC-32 of its bytes, for as long as they may not be on the disk.
    pub(super) checksum: Option<u32>,
}

impl Patch {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_uint(self.end);
        out.extend(self.checksum.into_iter().flat_map(u32::to_le_bytes));
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes);
        let end = input.uint()?;
        Ok(Self { end, checksum: (input.remaining() > 0).then(|| input.fixed_u32()).transpose()? })
    }
}

/// They never overlap.
#[derive(Default)]
pub(super) struct Patches {
    by_start: BTreeMap<u64, Patch>,
    bytes: u64,
    unsynced: BTreeSet<u64>,
    unsynced_bytes: u64,
    /// The starts at which a patch has come, changed or gone since the journal last heard.
    changed: Vec<u64>,
}

impl Patches {
    pub(super) fn get(&self, start: u64) -> Option<&Patch> {
        self.by_start.get(&start)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn take_changed(&mut self) -> Vec<u64> {
        std::mem::take(&mut self.changed)
    }

    pub(super) fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Patch)> {
        let before =
            self.by_start.range(..range.start).next_back().filter(|(_, patch)| patch.end > range.start);
        let within = self.by_start.range(range.start..range.end.max(range.start));
        before.into_iter().chain(within).map(|(start, patch)| (*start, *patch))
    }

    /// The parts of `range` that no patch covers.
    pub(super) fn gaps(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let (mut gaps, mut at) = (Vec::new(), range.start);
        for (start, patch) in self.overlapping(range.clone()) {
            gaps.push(at..start);
            at = patch.end;
        }
        gaps.push(at..range.end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    pub(super) fn unsynced(&self) -> impl Iterator<Item = (u64, Patch)> {
        self.unsynced.iter().map(|start| (*start, self.by_start[start]))
    }

    /// Whether [`Self::mark_synced`] must come before the bytes of `range` change.
    pub(super) fn need_sync_before(&self, range: Range<u64>) -> bool {
        self.unsynced.len() >= MAX_UNSYNCED_PATCHES
            || self.unsynced_bytes >= MAX_UNSYNCED_BYTES
            || self.overlapping(range).any(|(_, patch)| patch.checksum.is_some())
    }

    /// Covers a gap. With no checksum, it joins the neighbours that have none.
    pub(super) fn insert(&mut self, mut start: u64, mut patch: Patch) {
        if patch.checksum.is_none() {
            let touching = start.saturating_sub(1)..patch.end + 1;
            let neighbours: Vec<_> =
                self.overlapping(touching).filter(|(_, next)| next.checksum.is_none()).collect();
            for (next_start, next) in neighbours {
                self.remove(next_start);
                (start, patch.end) = (start.min(next_start), patch.end.max(next.end));
            }
        } else {
            self.unsynced.insert(start);
            self.unsynced_bytes += patch.end - start;
        }
        self.bytes += patch.end - start;
        self.by_start.insert(start, patch);
        self.changed.push(start);
    }

    pub(super) fn remove(&mut self, start: u64) {
        let Some(patch) = self.by_start.remove(&start) else { return };
        self.bytes -= patch.end - start;
        if self.unsynced.remove(&start) {
            self.unsynced_bytes -= patch.end - start;
        }
        self.changed.push(start);
    }

    /// The staging file has been synced.
    pub(super) fn mark_synced(&mut self) {
        for (start, patch) in self.unsynced().collect::<Vec<_>>() {
            self.remove(start);
            self.insert(start, Patch { checksum: None, ..patch });
        }
    }

    /// Drops all from `size` on. A patch that straddles it must be synced.
    pub(super) fn cut(&mut self, size: u64) {
        for (start, _) in self.overlapping(size..u64::MAX).collect::<Vec<_>>() {
            self.remove(start);
            if start < size {
                self.insert(start, Patch { end: size, checksum: None });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patches_and_their_journal_agree_with_a_bitmap() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut patches, mut covered, mut journal) = (Patches::default(), [false; 64], BTreeMap::new());
        for _ in 0..5000 {
            let start = random.u64(..64);
            let range = start..random.u64(start..=64).min(start + 6);
            if patches.need_sync_before(range.clone()) {
                patches.mark_synced();
            }
            if random.u8(..12) == 0 {
                patches.mark_synced();
                patches.cut(start);
                covered[start as usize..].fill(false);
            } else {
                for gap in patches.gaps(range.clone()) {
                    patches.insert(gap.start, Patch { end: gap.end, checksum: random.bool().then_some(7) });
                }
                covered[range.start as usize..range.end as usize].fill(true);
            }
            for start in patches.take_changed() {
                journal.remove(&start);
                journal
                    .extend(patches.get(start).map(|patch| (start, Patch::decode(&patch.encode()).unwrap())));
            }
            let bare: Vec<_> = (0..64).filter(|at| !covered[*at as usize]).collect();
            assert_eq!(patches.gaps(0..64).into_iter().flatten().collect::<Vec<_>>(), bare);
            assert_eq!((patches.bytes(), &journal), (64 - bare.len() as u64, &patches.by_start));
        }
    }
}
