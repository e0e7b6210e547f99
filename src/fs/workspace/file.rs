//! What a file in a split is: stored content, and the ranges written since.
//!
//! ```text
//!           0                                    kept             size
//! stored    |=====================================|
//! staging        |patch|           |patch|        |     tail       |
//! ```
//!
//! The staging file is sparse, and has each byte at its offset in the file. A new file keeps nothing, and
//! so is all tail. No change needs the stored bytes. An upload makes the whole of it stored content again.

use std::ops::Range;

use rangemap::RangeSet;

use super::ids::StagingId;
use super::patches::Patches;
use crate::base::wire::{Decoder, Encode};
use crate::storage::cas::Content;
use crate::{Error, Result};

/// As on ext4. Hashing a larger file would keep its split from being sealed for days.
pub(super) const MAX_FILE_BYTES: u64 = (16 << 40) - 4096;
/// A file that only grows is offered for upload each time it has gained this much, though it is still open.
pub(super) const GROWTH_STEP_BYTES: u64 = 32 << 20;
/// They are part of the inode's entry in the journal.
const MAX_LOST_RANGES: usize = 1024;

pub(super) struct FileData {
    pub(super) size: u64,
    pub(super) stored: Content,
    /// How much of `stored` no truncation has cut off.
    pub(super) kept: u64,
    /// Whether `stored` is safe from collection: under a confirmed pin, or part of the base.
    pub(super) pinned: bool,
    pub(super) staged: Option<Box<Staged>>,
    /// Where a write was refused after its caller had been told otherwise.
    pub(super) lost: RangeSet<u64>,
    pub(super) writers: u32,
    /// Rises whenever the bytes may change, which voids an upload that is under way.
    pub(super) version: u32,
    /// It has been written since the journal heard of it, so recovery takes the staging file's mtime.
    pub(super) times_pending: bool,
}

pub(super) struct Staged {
    pub(super) id: StagingId,
    pub(super) patches: Patches,
    /// If so, the file is as long as the staging file. If not, whatever that has past `kept` is void.
    pub(super) has_tail: bool,
    /// It was synced, and so must outlast the journal's last durable mention of it.
    pub(super) synced: bool,
    /// It is the whole file, and no byte of it was ever changed or cut off. Once false, it stays so.
    pub(super) has_only_grown: bool,
}

impl Staged {
    /// For a file that keeps this much stored content.
    pub(super) fn new(id: StagingId, kept: u64) -> Box<Self> {
        let patches = Patches::default();
        Box::new(Self { id, patches, has_tail: false, synced: false, has_only_grown: kept == 0 })
    }

    fn recovered(id: u64, has_tail: bool) -> Box<Self> {
        let patches = Patches::default();
        Box::new(Self { id: StagingId(id), patches, has_tail, synced: true, has_only_grown: false })
    }
}

/// The journal's types of file. The first three are the simple cases, and all that format 1 has.
const STORED: u8 = 1;
const BORROWED: u8 = 2;
const STAGED: u8 = 3;
const EDITED: u8 = 7;

impl FileData {
    /// A file that is `content`, which is safe in the store.
    pub(super) fn new(content: Content) -> Self {
        Self {
            size: content.size,
            stored: content,
            kept: content.size,
            pinned: true,
            staged: None,
            lost: RangeSet::new(),
            writers: 0,
            version: 0,
            times_pending: false,
        }
    }

    /// What the whole file is in the store, if it is there.
    pub(super) fn content(&self) -> Option<Content> {
        let is_untouched = self.kept == self.stored.size && self.bytes_from_store() == self.size;
        (is_untouched && self.lost.is_empty()).then_some(self.stored)
    }

    pub(super) fn staging_id(&self) -> Option<StagingId> {
        self.staged.as_ref().map(|staged| staged.id)
    }

    /// Whether every byte that it ever had is still the same.
    pub(super) fn has_only_grown(&self) -> bool {
        self.lost.is_empty() && self.staged.as_ref().is_some_and(|staged| staged.has_only_grown)
    }

    pub(super) fn bytes_from_store(&self) -> u64 {
        self.kept - self.staged.as_ref().map_or(0, |staged| staged.patches.bytes())
    }

    /// The parts of `range` that are read from `stored`.
    pub(super) fn parts_from_store(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let range = range.start.min(self.kept)..range.end.min(self.kept);
        self.staged.as_ref().map_or(&Patches::default(), |staged| &staged.patches).gaps(range)
    }

    /// Where the stretch that `offset` is in ends, and whether that is read from the staging file.
    pub(super) fn stretch_at(&self, offset: u64) -> (u64, bool) {
        if offset >= self.kept {
            return (self.size, true);
        }
        match self.staged.as_ref().and_then(|staged| staged.patches.overlapping(offset..self.kept).next()) {
            Some((start, patch)) if start <= offset => (patch.end, true),
            Some((start, _)) => (start, false),
            None => (self.kept, false),
        }
    }

    pub(super) fn mark_lost(&mut self, mut range: Range<u64>) {
        if self.lost.len() >= MAX_LOST_RANGES
            && let Some(nearest) = self.lost.iter().min_by_key(|known| known.start.abs_diff(range.start))
        {
            range = range.start.min(nearest.start)..range.end.max(nearest.end);
        }
        self.lost.insert(range);
    }

    /// Patches have keys of their own, and the size of a file with a tail is that of its staging file.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match &self.staged {
            None if self.lost.is_empty() => {
                out.push(if self.pinned { STORED } else { BORROWED });
                out.put_uint(self.kept);
                self.stored.encode(out);
            }
            Some(staged) if self.lost.is_empty() && self.kept == 0 && staged.has_tail => {
                out.extend([STAGED, self.times_pending.into()]);
                out.put_uint(staged.id.0);
            }
            staged => {
                let has_tail = staged.as_ref().is_some_and(|staged| staged.has_tail);
                out.extend([EDITED, self.times_pending.into(), self.pinned.into(), has_tail.into()]);
                out.put_uint(staged.as_ref().map_or(0, |staged| staged.id.0));
                out.put_uint(self.kept);
                self.stored.encode(out);
                self.lost.iter().flat_map(|range| [range.start, range.end]).for_each(|at| out.put_uint(at));
            }
        }
    }

    pub(super) fn decode(kind: u8, input: &mut Decoder<'_>) -> Result<Self> {
        let part_of_content = |input: &mut Decoder<'_>| {
            let kept = input.uint()?;
            Result::<Self>::Ok(Self { size: kept, kept, ..Self::new(Content::decode(input)?) })
        };
        match kind {
            STORED | BORROWED => Ok(Self { pinned: kind == STORED, ..part_of_content(input)? }),
            STAGED => {
                let times_pending = input.byte()? != 0;
                let staged = Some(Staged::recovered(input.uint()?, true));
                Ok(Self { times_pending, staged, ..Self::new(Content::empty()) })
            }
            EDITED => {
                let [times_pending, pinned, has_tail] = input.array()?.map(|flag| flag != 0);
                let staged =
                    Some(input.uint()?).filter(|id| *id != 0).map(|id| Staged::recovered(id, has_tail));
                let mut file = Self { times_pending, pinned, staged, ..part_of_content(input)? };
                while input.remaining() > 0 {
                    file.lost.extend(Some(input.uint()?..input.uint()?).filter(|range| !range.is_empty()));
                }
                Ok(file)
            }
            _ => Err(Error::corrupt("an inode has an unknown type")),
        }
    }
}
