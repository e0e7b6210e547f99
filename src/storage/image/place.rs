//! Finds the inodes that have a part of an image, and where they lie.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::erofs::{Inode, MAX_IMAGE_BYTES, ROOT_OFFSET, whole_blocks};
use super::layouts::{Layouts, cannot_hold};
use super::links::Links;
use super::plan::Block;
use super::span::{Area, Measure, Span};
use crate::base::patience::{Wait, may_wait};
use crate::storage::cas::Reader;
use crate::storage::tree::{Dir, Entry, FileName, Link, Tree, TreePath};
use crate::{Error, Result};

pub(crate) struct Image {
    pub(super) layouts: Arc<Layouts>,
    pub(super) reader: Reader,
    pub(super) tree: Tree,
    root: Measure,
    /// Where each area begins, where its hard links do, and where it ends.
    start: Span,
    links_start: Span,
    pub(super) end: Span,
    /// Held while the hard links are gathered, so that many readers cause one walk.
    gathering: Mutex<()>,
}

/// An inode in its place.
pub(super) struct Placed {
    pub(super) inode: Inode,
    pub(super) at: Span,
    below: Span,
    /// The number of the directory that it is in. Only directories need it.
    pub(super) parent: u64,
}

/// A directory, as its entries need it.
#[derive(Clone, Copy)]
pub(super) struct Parent {
    pub(super) dir: Dir,
    pub(super) number: u64,
    first_entry: Span,
}

pub(super) enum Member {
    Own(Box<Placed>),
    HardLink(Link),
}

/// What is left to do in a search. It is no recursion, because the mount's request threads have small stacks.
enum Step {
    Inode(Box<Placed>),
    Block(Box<(Parent, Block)>),
}

fn overlap(area: Area, taken: Range<Span>, range: &Range<u64>) -> bool {
    taken.start[area].max(range.start) < taken.end[area].min(range.end)
}

impl Placed {
    pub(super) fn number(&self) -> u64 {
        self.inode.number(self.at)
    }

    pub(super) fn as_parent(&self) -> Option<Parent> {
        let dir = *self.inode.node.body.as_dir()?;
        Some(Parent { dir, number: self.number(), first_entry: self.at + self.inode.span() })
    }

    fn has_some_of(&self, area: Area, range: &Range<u64>) -> bool {
        overlap(area, self.at..self.at + self.inode.span(), range)
    }

    /// With all that is below it.
    fn taken(&self) -> Range<Span> {
        self.at..self.at + self.inode.span() + self.below
    }
}

impl Image {
    /// Reads the directories that this host has not measured yet, and no file. It fails if EROFS cannot hold the tree.
    pub(crate) fn open(layouts: &Arc<Layouts>, reader: Reader, tree: Tree) -> Result<Self> {
        let (root, links) = layouts.measure_tree(&reader, &tree.dir)?;
        let inode = Inode::new(tree.clone().into(), root.size);
        let walked = inode.map_err(|why| cannot_hold(&TreePath::default(), why))?.span() + root.below;
        let total = walked + links;
        let listing_bytes = whole_blocks(ROOT_OFFSET.saturating_add(total.inode_bytes));
        let data_bytes = listing_bytes.saturating_add(total.listing_bytes);
        let start = Span { inode_bytes: ROOT_OFFSET, listing_bytes, data_bytes, ..Span::default() };
        let (links_start, end) = (start + walked, start + total);
        if end.data_bytes > MAX_IMAGE_BYTES {
            return Err(Error::bad_input(
                "an EROFS image cannot hold this tree: with its holes, it passes the limit of 16 TiB",
            ));
        }
        let (layouts, gathering) = (layouts.clone(), Mutex::default());
        Ok(Self { layouts, reader, tree, root, start, links_start, end, gathering })
    }

    pub(crate) fn size(&self) -> u64 {
        self.end.data_bytes
    }

    /// Whether every user may read all that the tree holds. The image itself hides nothing.
    pub(crate) fn is_public(&self) -> bool {
        self.end.private_inodes == 0
    }

    /// Gives `take` the inodes that have some of `range` in `area`, in their order there.
    pub(super) fn search(
        &self,
        area: Area,
        range: &Range<u64>,
        take: &mut dyn FnMut(&Placed) -> Result<()>,
    ) -> Result<()> {
        if overlap(area, self.start..self.links_start, range) {
            self.search_tree(area, range, take)?;
        }
        if overlap(area, self.links_start..self.end, range) {
            let first = self.links_start[area];
            for found in self.links()?.within(area, range.start.saturating_sub(first)..range.end - first) {
                let placed = self.place_link(found?);
                if placed.has_some_of(area, range) {
                    take(&placed)?;
                }
            }
        }
        Ok(())
    }

    fn search_tree(
        &self,
        area: Area,
        range: &Range<u64>,
        take: &mut dyn FnMut(&Placed) -> Result<()>,
    ) -> Result<()> {
        let inode = Inode::new(self.tree.clone().into(), self.root.size)?;
        let root = Placed { parent: inode.number(self.start), inode, at: self.start, below: self.root.below };
        let mut pending = vec![Step::Inode(root.into())];
        while let Some(step) = pending.pop() {
            match step {
                Step::Inode(placed) => {
                    if placed.has_some_of(area, range) {
                        take(&placed)?;
                    }
                    if let Some(parent) = placed.as_parent()
                        && overlap(area, parent.first_entry..placed.taken().end, range)
                    {
                        pending.extend(self.blocks_with(parent, area, range)?.into_iter().rev());
                    }
                }
                Step::Block(block) => {
                    for (_, member) in self.members(&block.0, &block.1)?.into_iter().rev() {
                        if let Member::Own(placed) = member
                            && overlap(area, placed.taken(), range)
                        {
                            pending.push(Step::Inode(placed));
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// The blocks of a directory whose entries have some of `range`.
    fn blocks_with(&self, parent: Parent, area: Area, range: &Range<u64>) -> Result<Vec<Step>> {
        let (plan, first) = (self.layouts.plan(&self.reader, &parent.dir)?, parent.first_entry[area]);
        let range = range.start.saturating_sub(first)..range.end - first;
        let from = plan.blocks.partition_point(|block| block.taken.end[area] <= range.start);
        let near = plan.blocks[from..].iter().take_while(|block| block.taken.start[area] < range.end);
        let found = near.filter(|block| overlap(area, block.taken.clone(), &range));
        Ok(found.map(|block| Step::Block((parent, block.clone()).into())).collect())
    }

    /// The entries of one block of a directory.
    pub(super) fn members(&self, parent: &Parent, block: &Block) -> Result<Vec<(FileName, Member)>> {
        let (mut at, mut members) = (parent.first_entry + block.taken.start, Vec::new());
        let count = (block.entries.end - block.entries.start) as usize;
        for entry in self.reader.entries_from(&parent.dir, block.entries.start).take(count) {
            let Entry { name, node } = entry?;
            if let Some(link) = node.link {
                members.push((name, Member::HardLink(link)));
                continue;
            }
            let (inode, below) = self.layouts.measure_node(&self.reader, node, &mut TreePath::default())?;
            let placed = Placed { inode, at, below, parent: parent.number };
            at = placed.taken().end;
            members.push((name, Member::Own(placed.into())));
        }
        Ok(members)
    }

    pub(super) fn linked(&self, link: Link) -> Result<Placed> {
        Ok(self.place_link(self.links()?.find(link)?))
    }

    fn place_link(&self, (inode, before): (Inode, Span)) -> Placed {
        Placed { inode, at: self.links_start + before, below: Span::default(), parent: 0 }
    }

    fn links(&self) -> Result<Arc<Links>> {
        if let Some(links) = self.layouts.known_links(&self.tree.dir) {
            return Ok(links);
        }
        let _turn = match self.gathering.try_lock() {
            Some(turn) => turn,
            // Whoever has the turn may be waiting for the store.
            None => may_wait(Wait::Content).map(|()| self.gathering.lock())?,
        };
        self.layouts.links(&self.reader, &self.tree.dir)
    }
}
