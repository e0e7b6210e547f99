//! Finds the objects that trees reach, entering each page only once.

use std::collections::HashSet;

use super::inventory::Inventory;
use super::pages::Pages;
use crate::storage::cas::{Digest, Extent, Reader};
use crate::storage::facet::Root;
use crate::storage::tree::{Body, Dir, Entry};
use crate::{Error, Result};

pub(super) struct Marker<'a> {
    inventory: &'a Inventory,
    pages: Pages<'a>,
    /// The objects that were entered as pages. A file may have the same bytes as a page, so having been
    /// reached does not say that.
    entered: HashSet<usize>,
}

enum Pending {
    Dir(Digest),
    Chunks(Digest),
}

impl<'a> Marker<'a> {
    pub(super) fn new<'r>(inventory: &'a Inventory, roots: impl Iterator<Item = &'r Root>) -> Result<Self> {
        let pages = Pages::new(inventory, roots.map(|root| root.snapshot.tree.dir.root))?;
        Ok(Self { inventory, pages, entered: HashSet::new() })
    }

    /// Forgets which pages were entered.
    pub(super) fn next_pass(&mut self) {
        self.entered = HashSet::new();
    }

    /// Calls `reach` with each object under `dir` that this pass has not entered yet, at least once.
    /// Fails if a page cannot be read, or if no index file lists an object.
    pub(super) fn walk(&mut self, reader: &Reader, dir: &Dir, reach: &mut dyn FnMut(usize)) -> Result<()> {
        let inventory = self.inventory;
        let mut locate = |digest: &Digest| {
            let object = inventory
                .find(digest)
                .next()
                .ok_or_else(|| Error::corrupt(format!("no index file lists chunk {digest}")));
            object.inspect(|object| reach(*object))
        };
        let mut pending = vec![Pending::Dir(dir.root)];
        while let Some(next) = pending.pop() {
            let (Pending::Dir(digest) | Pending::Chunks(digest)) = next;
            if !self.entered.insert(locate(&digest)?) {
                continue;
            }
            if let Pending::Chunks(_) = next {
                let page = self.pages.get::<Extent>(reader, digest)?;
                pending.extend(page.child_digests().map(Pending::Chunks));
                page.items()
                    .iter()
                    .filter_map(|extent| extent.chunk)
                    .try_for_each(|chunk| locate(&chunk).map(drop))?;
                continue;
            }
            let page = self.pages.get::<Entry>(reader, digest)?;
            pending.extend(page.child_digests().map(Pending::Dir));
            for entry in page.items() {
                match &entry.node.body {
                    Body::Dir(below) => pending.push(Pending::Dir(below.root)),
                    Body::File(content) => match content.chunks {
                        Some(list) => pending.push(Pending::Chunks(list.root)),
                        None if content.size > 0 => drop(locate(&content.digest)?),
                        None => {}
                    },
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
