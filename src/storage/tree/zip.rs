//! Reads several directories side by side, name by name.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::node::{Dir, Entry, FileName, Node};
use crate::Result;
use crate::storage::cas::{Cursor, Reader};

/// A name, and its node in each directory that has it, by that directory's position.
pub(super) type Row = (FileName, Vec<(usize, Node)>);

pub(super) struct Zip<'a> {
    cursors: Vec<Option<Cursor<'a, Entry>>>,
    heads: Vec<Option<Node>>,
    next_names: BinaryHeap<Reverse<(FileName, usize)>>,
}

impl<'a> Zip<'a> {
    /// `None` stands for an empty directory.
    pub(super) fn new(dirs: impl IntoIterator<Item = Option<(&'a Reader, Dir)>>) -> Result<Self> {
        let cursors: Vec<_> =
            dirs.into_iter().map(|dir| dir.map(|(reader, dir)| reader.items_from(dir.root, 0))).collect();
        let mut zip = Self { heads: vec![None; cursors.len()], cursors, next_names: BinaryHeap::new() };
        (0..zip.cursors.len()).try_for_each(|at| zip.advance(at)).map(|()| zip)
    }

    fn advance(&mut self, at: usize) -> Result<()> {
        if let Some((_, entry)) = self.cursors[at].as_mut().and_then(Iterator::next).transpose()? {
            self.heads[at] = Some(entry.node);
            self.next_names.push(Reverse((entry.name, at)));
        }
        Ok(())
    }

    pub(super) fn next_row(&mut self) -> Result<Option<Row>> {
        let Some(Reverse((name, mut at))) = self.next_names.pop() else { return Ok(None) };
        let mut nodes = Vec::new();
        loop {
            nodes.extend(self.heads[at].take().map(|node| (at, node)));
            self.advance(at)?;
            match self.next_names.peek() {
                Some(Reverse((next, other))) if *next == name => at = *other,
                _ => return Ok(Some((name, nodes))),
            }
            self.next_names.pop();
        }
    }
}
