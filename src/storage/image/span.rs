//! Lengths and positions in all of an image's areas at once.

use std::ops::{Add, Index};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Area {
    /// Inodes, each with its xattrs and perhaps a link's target.
    Inodes,
    /// The blocks of directories, and of targets that do not fit beside their inode.
    Listings,
    Data,
}

/// How much some entries take, or where an entry begins.
#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    pub(super) inode_bytes: u64,
    pub(super) listing_bytes: u64,
    pub(super) data_bytes: u64,
    pub(super) inodes: u64,
    /// The inodes that hide something from some user.
    pub(super) private_inodes: u64,
}

impl Span {
    pub(super) fn to_numbers(self) -> [u64; 5] {
        [self.inode_bytes, self.listing_bytes, self.data_bytes, self.inodes, self.private_inodes]
    }

    pub(super) fn from_numbers(numbers: [u64; 5]) -> Self {
        let [inode_bytes, listing_bytes, data_bytes, inodes, private_inodes] = numbers;
        Self { inode_bytes, listing_bytes, data_bytes, inodes, private_inodes }
    }
}

/// It saturates, because a small tree can name one directory any number of times.
impl Add for Span {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let (ours, theirs) = (self.to_numbers(), other.to_numbers());
        Self::from_numbers(std::array::from_fn(|at| ours[at].saturating_add(theirs[at])))
    }
}

impl Index<Area> for Span {
    type Output = u64;

    fn index(&self, area: Area) -> &u64 {
        match area {
            Area::Inodes => &self.inode_bytes,
            Area::Listings => &self.listing_bytes,
            Area::Data => &self.data_bytes,
        }
    }
}

/// What a directory takes, apart from its inode.
#[derive(Clone, Copy, Default)]
pub(super) struct Measure {
    /// The size of its listing, whose last block is not full.
    pub(super) size: u64,
    /// Its entries at any depth, without hard links.
    pub(super) below: Span,
}
