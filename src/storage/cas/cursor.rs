//! Reads lists: one item by its key, or all from a position on.

use std::sync::Arc;

use super::ids::{Class, Digest};
use super::pages::{Item, Page};
use super::reader::Reader;
use crate::{Error, Result};

impl<T: Item> Page<T> {
    fn child(&self, reader: &Reader, at: usize) -> Result<Arc<Self>> {
        let child = &self.children[at];
        let page = reader.page::<T>(child.digest)?;
        let fits = page.level + 1 == self.level
            && page.weight() == child.weight
            && page.key(0) == &*child.first_key
            && (!T::KEYED
                || self
                    .children
                    .get(at + 1)
                    .is_none_or(|next| page.key(page.ends.len() - 1) < &*next.first_key));
        if fits {
            Ok(page)
        } else {
            Err(Error::corrupt(format!("page {} does not fit its parent", child.digest)))
        }
    }
}

impl Reader {
    /// One page of a list, checked and decoded.
    pub(crate) fn page<T: Item>(&self, digest: Digest) -> Result<Arc<Page<T>>> {
        if let Some(Ok(page)) = self.cas.pages.get(&digest).map(Arc::downcast) {
            return Ok(page);
        }
        let bytes = self.object(Class::Tree, digest)?;
        let page = Page::<T>::decode(&bytes)
            .map_err(|error| error.context(format_args!("page {digest} is invalid")))?;
        let (memory, page) = (bytes.len() + page.ends.len() * (size_of::<T>() + 24), Arc::new(page));
        self.cas.pages.insert(digest, page.clone(), memory);
        Ok(page)
    }

    /// The item with this key, read along one path of pages.
    pub(crate) fn find_item<T: Item>(&self, root: Digest, key: &[u8]) -> Result<Option<T>> {
        let mut page = self.page::<T>(root)?;
        while page.level > 0 {
            let after = page.children.partition_point(|child| &*child.first_key <= key);
            let Some(at) = after.checked_sub(1) else { return Ok(None) };
            page = page.child(self, at)?;
        }
        Ok(page.items.binary_search_by(|item| item.key().cmp(key)).ok().map(|at| page.items[at].clone()))
    }

    /// The items from the one that covers `position` on, each with the position at which it starts.
    pub(crate) fn items_from<T: Item>(&self, root: Digest, position: u64) -> Cursor<'_, T> {
        Cursor { reader: self, root, position, leaf: None, failed: false }
    }

    /// Calls `visit` with every page of a list, parents first.
    pub(crate) fn visit_pages<T: Item>(
        &self,
        root: Digest,
        visit: &mut dyn FnMut(Digest, &Page<T>) -> Result<()>,
    ) -> Result<()> {
        let mut pending = vec![(root, self.page::<T>(root)?, 0)];
        while let Some((digest, page, next)) = pending.pop() {
            if next == 0 {
                visit(digest, &page)?;
            }
            if let Some(child) = page.children.get(next) {
                let below = (child.digest, page.child(self, next)?, 0);
                pending.extend([(digest, page, next + 1), below]);
            }
        }
        Ok(())
    }
}

pub(crate) struct Cursor<'a, T> {
    reader: &'a Reader,
    root: Digest,
    position: u64,
    /// The current leaf, its starting position and the next item in it.
    leaf: Option<(Arc<Page<T>>, u64, usize)>,
    failed: bool,
}

impl<T: Item> Cursor<'_, T> {
    fn advance(&mut self) -> Result<Option<(u64, T)>> {
        if self.leaf.as_ref().is_none_or(|(page, _, at)| *at == page.items.len()) {
            let (mut page, mut start) = (self.reader.page::<T>(self.root)?, 0);
            if self.position >= page.weight() {
                return Ok(None);
            }
            self.leaf = loop {
                let at = page.ends.partition_point(|end| start + end <= self.position);
                if page.level == 0 {
                    break Some((page, start, at));
                }
                start += page.start(at);
                page = page.child(self.reader, at)?;
            };
        }
        let Some((page, start, at)) = &mut self.leaf else { return Ok(None) };
        let found = (*start + page.start(*at), page.items[*at].clone());
        self.position = *start + page.ends[*at];
        *at += 1;
        Ok(Some(found))
    }
}

impl<T: Item> Iterator for Cursor<'_, T> {
    type Item = Result<(u64, T)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.failed {
            return None;
        }
        self.advance().inspect_err(|_| self.failed = true).transpose()
    }
}
