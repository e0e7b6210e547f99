//! Writes the tree of a frozen split whose files are all in the store.

use super::ids::Ino;
use super::inode::{Data, Inode};
use super::table::Table;
use crate::base::id::derive_bytes;
use crate::facets::diamond::split::Contents;
use crate::storage::cas::{Reader, Writer};
use crate::storage::tree::{
    Body, Entry, Link, MAX_DEPTH, Node, Snapshot, TimedDirBuilder, TimedTree, Timestamp, Tree, Uploaded,
    is_reserved_at_root, settle_links, too_deep, uniform_times,
};
use crate::{Error, Result};

/// The root must be loaded, for the reserved names that a base may have there.
pub(super) fn store_tree(table: &Table, writer: &Writer) -> Result<Contents> {
    let header = table.lock().header.clone();
    let mut hints: Vec<_> = header.attempt.base.iter().flat_map(|base| base.hints.clone()).collect();
    hints.extend(header.hints);
    let mut timed =
        store_dir((table, writer, &writer.cas().reader(&hints)), Ino::ROOT, Timestamp::default(), 0)?;
    timed.tree.dir = settle_links(writer, &hints, timed.tree.dir)?;
    let earlier = Snapshot { tree: timed.tree.clone(), hints };
    let snapshot = Snapshot::drawing_on(writer, timed.tree, [&earlier])?;
    writer.confirm().map(|()| Contents { snapshot, times: timed.times })
}

/// `moved` is the last rename of a directory above, which gave everything in it a new path.
fn store_dir(
    parts @ (table, writer, base): (&Table, &Writer, &Reader),
    ino: Ino,
    moved: Timestamp,
    depth: usize,
) -> Result<TimedTree> {
    if depth > MAX_DEPTH {
        return Err(too_deep());
    }
    let mut state = table.lock();
    let inode = state.get(ino)?;
    let (meta, changed, moved) =
        (inode.meta.clone(), last_change(inode).max(moved), moved.max(inode.written));
    let dir = inode.dir()?;
    if let Some(dir) = dir.unloaded {
        drop(state);
        // Whether anyone has looked into it must not change who wins a merge.
        let was_moved = moved != Timestamp::default();
        let below = was_moved.then(|| uniform_times(writer, base, &dir, moved, depth)).transpose()?;
        return Ok(TimedTree { tree: Tree { dir, meta }, times: Uploaded { at: changed, below } });
    }
    let kept = dir.after(0).filter(|(_, name, _)| !(ino == Ino::ROOT && is_reserved_at_root(name)));
    let mut children: Vec<_> = kept.map(|(_, name, child)| (name.clone(), child)).collect();
    drop(state);
    children.sort_unstable();
    let mut built = TimedDirBuilder::new(writer, true);
    for (name, child) in children {
        let (node, uploaded) = match leaf(table, child, moved)? {
            Some(leaf) => leaf,
            None => {
                let timed = store_dir(parts, child, moved, depth + 1)?;
                (timed.tree.into(), timed.times)
            }
        };
        built.push(Entry { name, node }, uploaded)?;
    }
    built.finish(meta, changed)
}

/// What comes from the base starts with its mtime for a ctime, and that may lie in the future.
fn last_change(inode: &Inode) -> Timestamp {
    if inode.is_as_in_base() && inode.ctime > Timestamp::now() { Timestamp::default() } else { inode.ctime }
}

/// `None` for a directory.
fn leaf(table: &Table, ino: Ino, moved: Timestamp) -> Result<Option<(Node, Uploaded)>> {
    let mut state = table.lock();
    let inode = state.get(ino)?;
    let body = match &inode.data {
        Data::Dir(_) => return Ok(None),
        Data::Other(body) => (**body).clone(),
        Data::File(file) if file.pinned && file.content().is_some() => Body::File(file.stored),
        Data::File(_) => {
            return Err(Error::other(format!("{} was not uploaded", state.path_of(ino))).hint("seal again"));
        }
    };
    let link =
        (inode.names > 1).then(|| Link { group: derive_bytes(&[&ino.to_bytes()]), count: inode.names });
    let written = if inode.is_as_in_base() { last_change(inode) } else { inode.written };
    Ok(Some((
        Node { meta: inode.meta.clone(), body, link },
        Uploaded { at: written.max(moved), below: None },
    )))
}
