//! Writes directories.

use std::collections::BTreeMap;

use super::node::{
    Body, Dir, Entry, FileName, MAX_TARGET_BYTES, MAX_XATTR_BYTES, Meta, Node, Tree, xattr_bytes,
};
use super::path::TreePath;
use crate::storage::cas::{Digest, ListBuilder, Sink};
use crate::{Error, Result};

/// Writes one directory from entries in name order, in bounded memory.
pub(crate) struct DirBuilder<'a> {
    sink: &'a dyn Sink,
    list: ListBuilder<Entry>,
    shape: blake3::Hasher,
    /// Shape bytes that are not hashed yet. BLAKE3 is much faster on long inputs.
    unhashed: Vec<u8>,
    last_name: Vec<u8>,
    totals: Dir,
}

impl<'a> DirBuilder<'a> {
    pub(crate) fn new(sink: &'a dyn Sink) -> Self {
        let unknown = Digest([0; 32]);
        let totals = Dir { root: unknown, shape: unknown, subdirs: 0, files: 0, bytes: 0, linked: 0 };
        Self {
            sink,
            list: ListBuilder::new(),
            shape: blake3::Hasher::new(),
            unhashed: Vec::new(),
            last_name: Vec::new(),
            totals,
        }
    }

    /// Adds an entry whose name follows all before it.
    pub(crate) fn push(&mut self, entry: &Entry) -> Result<()> {
        let refuse = |why| Err(Error::bad_input(format!("cannot store {}: {why}", entry.name)));
        if *entry.name.as_bytes() <= *self.last_name {
            return refuse("its name is repeated or out of order");
        }
        if xattr_bytes(&entry.node.meta.xattrs) > MAX_XATTR_BYTES {
            return refuse("its extended attributes pass the limit of 1 MiB");
        }
        match &entry.node.body {
            Body::Symlink(target)
                if target.is_empty() || target.len() > MAX_TARGET_BYTES || target.contains(&0) =>
            {
                return refuse("its target is not 1 to 4095 bytes without NUL");
            }
            Body::Dir(dir) => {
                self.totals.subdirs += 1;
                self.add(dir.files, dir.bytes, dir.linked);
            }
            body => self.add(
                1,
                body.as_file().map_or(0, |content| content.size),
                entry.node.link.is_some().into(),
            ),
        }
        entry.name.as_bytes().clone_into(&mut self.last_name);
        entry.encode_shape(&mut self.unhashed);
        if self.unhashed.len() >= 64 << 10 {
            self.shape.update(&self.unhashed);
            self.unhashed.clear();
        }
        self.list.push(self.sink, entry)
    }

    fn add(&mut self, files: u64, bytes: u64, linked: u64) {
        self.totals.files = self.totals.files.saturating_add(files);
        self.totals.bytes = self.totals.bytes.saturating_add(bytes);
        self.totals.linked = self.totals.linked.saturating_add(linked);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.last_name.is_empty()
    }

    pub(crate) fn finish(mut self) -> Result<Dir> {
        let shape = Digest(self.shape.update(&self.unhashed).finalize().into());
        Ok(Dir { root: self.list.finish(self.sink)?, shape, ..self.totals })
    }
}

/// Writes one directory from entries in any order.
pub(crate) fn build_dir(sink: &dyn Sink, mut entries: Vec<Entry>) -> Result<Dir> {
    entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    let mut dir = DirBuilder::new(sink);
    entries.iter().try_for_each(|entry| dir.push(entry))?;
    dir.finish()
}

/// A small tree that is put together in memory, path by path, and then stored.
#[derive(Default)]
pub(crate) struct Draft(BTreeMap<FileName, Drafted>);

enum Drafted {
    Node(Node),
    Dir(Draft),
}

impl Draft {
    /// Puts `node` at `path` in place of what was there, and makes the directories above it.
    pub(crate) fn insert(&mut self, path: &TreePath, node: Node) -> Result<()> {
        let Some((name, parents)) = path.names().split_last() else {
            return Err(Error::bad_input("a path is empty"));
        };
        let mut dir = self;
        for parent in parents {
            dir = match dir.0.entry(parent.clone()).or_insert_with(|| Drafted::Dir(Self::default())) {
                Drafted::Dir(below) => below,
                Drafted::Node(_) => {
                    return Err(Error::bad_input(format!("cannot make {path}: {parent} is in the way")));
                }
            };
        }
        dir.0.insert(name.clone(), Drafted::Node(node));
        Ok(())
    }

    /// The directories that were made on the way, and the root, get `meta`.
    pub(crate) fn store(self, sink: &dyn Sink, meta: &Meta) -> Result<Tree> {
        let mut dir = DirBuilder::new(sink);
        for (name, drafted) in self.0 {
            let node = match drafted {
                Drafted::Node(node) => node,
                Drafted::Dir(below) => below.store(sink, meta)?.into(),
            };
            dir.push(&Entry { name, node })?;
        }
        Ok(Tree { dir: dir.finish()?, meta: meta.clone() })
    }
}
