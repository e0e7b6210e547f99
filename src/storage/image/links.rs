//! The inodes of a tree that have several names, in the order of their first names.

use std::collections::HashMap;
use std::ops::Range;

use super::erofs::Inode;
use super::span::{Area, Span};
use crate::base::wire::Decoder;
use crate::storage::tree::{Link, Node};
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Links {
    /// What those before it take, and the node in its stored encoding, which is the smallest.
    inodes: Vec<(Span, Box<[u8]>)>,
    positions: HashMap<[u8; 16], usize>,
    pub(super) total: Span,
}

impl Links {
    /// Notes a name of an inode, which may be known already.
    pub(super) fn add(&mut self, link: Link, node: &Node) -> Result<()> {
        if !self.positions.contains_key(&link.group) {
            let mut encoded = Vec::new();
            node.encode(&mut encoded);
            self.positions.insert(link.group, self.inodes.len());
            self.inodes.push((self.total, encoded.into()));
            self.total = self.total + Inode::new(node.clone(), 0)?.span();
        }
        Ok(())
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.inodes.iter().map(|(_, encoded)| 128 + encoded.len()).sum()
    }

    /// An inode, and what those before it take.
    fn at(&self, position: usize) -> Result<(Inode, Span)> {
        let (before, encoded) = &self.inodes[position];
        Ok((Inode::new(Node::decode(&mut Decoder::new(encoded))?, 0)?, *before))
    }

    pub(super) fn find(&self, link: Link) -> Result<(Inode, Span)> {
        let uncounted = || Error::corrupt("a directory has a hard link that its totals leave out");
        self.at(*self.positions.get(&link.group).ok_or_else(uncounted)?)
    }

    /// Those that may have some of `range`, which counts from the first one's start in `area`.
    pub(super) fn within(
        &self,
        area: Area,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<(Inode, Span)>> {
        let first = self.inodes.partition_point(|(before, _)| before[area] <= range.start).saturating_sub(1);
        let end = self.inodes.partition_point(|(before, _)| before[area] < range.end);
        (first..end).map(|position| self.at(position))
    }
}
