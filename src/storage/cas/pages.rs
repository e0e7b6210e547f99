//! A list of any length as a Merkle tree of pages: a directory's entries, or a file's chunks.
//!
//! Pages end at points that the items choose, so an edit rewrites only the pages around it, and equal
//! lists have equal digests. A branch gives each child's first key and total weight, so an item can be
//! found by key or by position with one page for each level.

use super::ids::{Class, Digest};
use crate::base::wire::{Decoder, Encode, require};
use crate::{Error, Result};

const MIN_PAGE_BYTES: usize = 16 << 10;
const MAX_PAGE_BYTES: usize = 64 << 10;
/// Past the least size, one item in this many ends its page.
const CUT_ONE_IN: u8 = 64;
const MAX_LEVEL: u8 = 12;

pub(crate) trait Item: Clone + Send + Sync + 'static {
    /// The first byte of every page, which keeps the kinds of list apart.
    const TAG: u8;
    /// Whether items are in strictly rising order of their keys.
    const KEYED: bool;

    fn key(&self) -> &[u8];
    /// How many positions the item takes. Never zero.
    fn weight(&self) -> u64;
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(input: &mut Decoder<'_>) -> Result<Self>;
}

/// Where finished pages and chunks go.
pub(crate) trait Sink: Sync {
    fn put(&self, class: Class, bytes: &[u8]) -> Result<Digest>;
}

#[derive(Clone)]
pub(super) struct Child {
    pub(super) first_key: Box<[u8]>,
    pub(super) weight: u64,
    pub(super) digest: Digest,
}

pub(crate) struct Page<T> {
    pub(super) level: u8,
    /// The position after each item or child.
    pub(super) ends: Vec<u64>,
    pub(super) items: Vec<T>,
    pub(super) children: Vec<Child>,
}

impl<T: Item> Page<T> {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(bytes);
        require(input.byte()? == T::TAG, "it is a page of another kind")?;
        let level = input.byte()?;
        require(level <= MAX_LEVEL, "it has more levels than the limit of 12")?;
        let mut page = Self { level, ends: Vec::new(), items: Vec::new(), children: Vec::new() };
        while input.remaining() > 0 {
            require(bytes.len() - input.remaining() < MAX_PAGE_BYTES, "it goes on past the limit of 64 KiB")?;
            let weight = if level == 0 {
                page.items.push_mut(T::decode(&mut input)?).weight()
            } else {
                let (first_key, weight) = (input.bytes()?.into(), input.uint()?);
                page.children.push_mut(Child { first_key, weight, digest: Digest(input.array()?) }).weight
            };
            let end = page.weight().checked_add(weight).filter(|_| weight > 0);
            page.ends.push(end.ok_or_else(|| Error::corrupt("a length is out of range"))?);
        }
        require(level == 0 || !page.children.is_empty(), "a branch is empty")?;
        let rising = (1..page.ends.len()).all(|at| page.key(at - 1) < page.key(at));
        require(!T::KEYED || rising, "its names are out of order")?;
        page.items.shrink_to_fit();
        Ok(page)
    }

    pub(crate) fn weight(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// The items of a leaf. A branch has none.
    pub(crate) fn items(&self) -> &[T] {
        &self.items
    }

    /// The pages below a branch. A leaf has none.
    pub(crate) fn child_digests(&self) -> impl Iterator<Item = Digest> {
        self.children.iter().map(|child| child.digest)
    }

    pub(super) fn key(&self, at: usize) -> &[u8] {
        if self.level == 0 { self.items[at].key() } else { &self.children[at].first_key }
    }

    pub(super) fn start(&self, at: usize) -> u64 {
        at.checked_sub(1).map_or(0, |before| self.ends[before])
    }
}

/// Builds a list in one pass, holding one unfinished page for each level.
pub(crate) struct ListBuilder<T> {
    levels: Vec<OpenPage>,
    items: std::marker::PhantomData<T>,
}

#[derive(Default)]
struct OpenPage {
    bytes: Vec<u8>,
    count: usize,
    first_key: Box<[u8]>,
    weight: u64,
    last_child: Option<Digest>,
}

impl<T: Item> ListBuilder<T> {
    pub(crate) fn new() -> Self {
        Self { levels: vec![Self::open_page(0)], items: std::marker::PhantomData }
    }

    fn open_page(level: usize) -> OpenPage {
        OpenPage { bytes: vec![T::TAG, level as u8], ..OpenPage::default() }
    }

    pub(crate) fn push(&mut self, sink: &dyn Sink, item: &T) -> Result<()> {
        self.append(sink, 0, item.key(), item.weight(), |out| item.encode(out))
    }

    fn append(
        &mut self,
        sink: &dyn Sink,
        level: usize,
        key: &[u8],
        weight: u64,
        encode: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        let page = &mut self.levels[level];
        if page.count == 0 {
            page.first_key = key.into();
        }
        let start = page.bytes.len();
        encode(&mut page.bytes);
        page.count += 1;
        page.weight += weight;
        // A name decides alone, so that a change of metadata moves no boundary by itself.
        let decider = if T::KEYED { key } else { &page.bytes[start..] };
        let chosen = || blake3::hash(decider).as_bytes()[level].is_multiple_of(CUT_ONE_IN);
        if page.bytes.len() >= MAX_PAGE_BYTES || (page.bytes.len() >= MIN_PAGE_BYTES && chosen()) {
            return self.close(sink, level);
        }
        Ok(())
    }

    fn close(&mut self, sink: &dyn Sink, level: usize) -> Result<()> {
        let page = std::mem::replace(&mut self.levels[level], Self::open_page(level));
        let digest = sink.put(Class::Tree, &page.bytes)?;
        if level + 1 == self.levels.len() {
            self.levels.push(Self::open_page(level + 1));
        }
        self.levels[level + 1].last_child = Some(digest);
        self.append(sink, level + 1, &page.first_key, page.weight, |out| {
            out.put_bytes(&page.first_key);
            out.put_uint(page.weight);
            out.extend(digest.0);
        })
    }

    /// Stores what is left, and returns the digest of the root page.
    pub(crate) fn finish(mut self, sink: &dyn Sink) -> Result<Digest> {
        let mut level = 0;
        while level + 1 < self.levels.len() {
            if self.levels[level].count > 0 {
                self.close(sink, level)?;
            }
            level += 1;
        }
        match &self.levels[level] {
            OpenPage { count: 1, last_child: Some(only), .. } => Ok(*only),
            top => sink.put(Class::Tree, &top.bytes),
        }
    }
}
