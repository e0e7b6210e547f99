//! Shares one directory's entries out among its blocks.

use std::ops::Range;

use super::erofs::{BLOCK_BYTES, DIRENT_BYTES};
use super::span::{Measure, Span};

/// EROFS lists these too, in their places in the order of names.
pub(super) const DOTS: [&[u8]; 2] = [b".", b".."];

/// One block of a directory's listing.
#[derive(Clone, Default)]
pub(super) struct Block {
    /// Positions in the directory.
    pub(super) entries: Range<u64>,
    /// Positions in [`DOTS`].
    pub(super) dots: Range<usize>,
    /// What the directory's entries take up to the block's first, and up to its end.
    pub(super) taken: Range<Span>,
}

/// All that is kept of a directory. From the start of a block, its entries are added up again.
pub(super) struct Plan {
    pub(super) measure: Measure,
    pub(super) blocks: Vec<Block>,
}

#[derive(Default)]
pub(super) struct Planner {
    full: Vec<Block>,
    open: Block,
    used_bytes: u64,
}

impl Planner {
    /// Adds the next entry, which takes `span` with all that is below it.
    pub(super) fn push(&mut self, name: &[u8], span: Span) {
        self.push_dots(|dots| dots < name);
        self.make_room(name);
        self.open.entries.end += 1;
        self.open.taken.end = self.open.taken.end + span;
    }

    fn push_dots(&mut self, is_due: impl Fn(&[u8]) -> bool) {
        while let Some(dots) = DOTS.get(self.open.dots.end).filter(|dots| is_due(dots)) {
            self.make_room(dots);
            self.open.dots.end += 1;
        }
    }

    fn make_room(&mut self, name: &[u8]) {
        let bytes = DIRENT_BYTES + name.len() as u64;
        if self.used_bytes + bytes > BLOCK_BYTES {
            let (entry, dot, taken) = (self.open.entries.end, self.open.dots.end, self.open.taken.end);
            let next = Block { entries: entry..entry, dots: dot..dot, taken: taken..taken };
            self.full.push(std::mem::replace(&mut self.open, next));
            self.used_bytes = 0;
        }
        self.used_bytes += bytes;
    }

    pub(super) fn finish(mut self) -> Plan {
        self.push_dots(|_| true);
        let size = self.full.len() as u64 * BLOCK_BYTES + self.used_bytes;
        let measure = Measure { size, below: self.open.taken.end };
        self.full.push(self.open);
        self.full.shrink_to_fit();
        Plan { measure, blocks: self.full }
    }
}
