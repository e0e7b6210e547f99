//! Gives hard links their final groups and counts.
//!
//! A group's id is derived from its members' paths and its node. So the same tree always has the same
//! digest, and groups from different trees are equal only if they are the same in every way.

use std::collections::HashMap;

use super::build::DirBuilder;
use super::node::{Body, Dir, Entry, Link, Node};
use super::path::TreePath;
use crate::Result;
use crate::base::id::derive_bytes;
use crate::storage::cas::{IndexId, Reader, Writer};

type Groups = HashMap<[u8; 16], Link>;

/// Names stay one inode only if they share a group and still agree in everything.
fn inode_key(node: &Node) -> Option<[u8; 16]> {
    node.link?;
    let mut encoded = Vec::new();
    node.encode(&mut encoded);
    Some(derive_bytes(&[&encoded]))
}

/// Rewrites the directories that hold hard links, whose groups may be provisional or may have lost
/// members. `hints` find the parts of `dir` that `writer` did not write.
pub(crate) fn settle_links(writer: &Writer, hints: &[IndexId], dir: Dir) -> Result<Dir> {
    if dir.linked == 0 {
        return Ok(dir);
    }
    let reader = writer.cas().reader(&[&writer.hints()?, hints].concat());
    let mut groups = Groups::new();
    reader.walk_where(&dir, &mut TreePath::default(), &|dir| dir.linked > 0, &mut |path, node| {
        if let Some(key) = inode_key(node) {
            let link = groups.entry(key).or_insert_with(|| {
                let mut unlinked = Vec::new();
                Node { link: None, ..node.clone() }.encode(&mut unlinked);
                Link { group: derive_bytes(&[&unlinked]), count: 0 }
            });
            *link = Link {
                group: derive_bytes(&[&link.group, &path.to_bytes()]),
                count: link.count.saturating_add(1),
            };
        }
        Ok(())
    })?;
    rewrite(&reader, writer, &dir, &groups)
}

fn rewrite(reader: &Reader, writer: &Writer, dir: &Dir, groups: &Groups) -> Result<Dir> {
    let mut rewritten = DirBuilder::new(writer);
    for entry in reader.entries(dir) {
        let Entry { name, mut node } = entry?;
        node.link = inode_key(&node).and_then(|key| groups.get(&key)).copied().filter(|link| link.count > 1);
        if let Body::Dir(below) = &mut node.body
            && below.linked > 0
        {
            *below = rewrite(reader, writer, below, groups)?;
        }
        rewritten.push(&Entry { name, node })?;
    }
    rewritten.finish()
}
