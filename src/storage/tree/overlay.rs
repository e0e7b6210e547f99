//! Lays one tree over another, as `cp -a` into a copy of it would.

use super::build::DirBuilder;
use super::links::settle_links;
use super::node::{Body, Dir, Entry, Tree};
use super::path::is_reserved_at_root;
use super::snapshot::Snapshot;
use super::zip::Zip;
use crate::Result;
use crate::storage::cas::{Reader, Writer};

/// `top` has passed through `writer`. What only `base` has is taken by reference.
pub(crate) fn overlay(writer: &Writer, base: &Snapshot, top: Tree) -> Result<Tree> {
    let reader = Snapshot::drawing_on(writer, top.clone(), [base])?.reader(writer.cas());
    let dir = overlay_dirs(&reader, writer, base.tree.dir, top.dir, true)?;
    Ok(Tree { dir: settle_links(writer, &base.hints, dir)?, meta: top.meta })
}

fn overlay_dirs(reader: &Reader, writer: &Writer, base: Dir, top: Dir, is_root: bool) -> Result<Dir> {
    let (mut zip, mut built) =
        (Zip::new([Some((reader, base)), Some((reader, top))])?, DirBuilder::new(writer));
    while let Some((name, mut nodes)) = zip.next_row()? {
        let Some((_, mut node)) = nodes.pop().filter(|_| !(is_root && is_reserved_at_root(&name))) else {
            continue;
        };
        if let (Some((_, under)), Body::Dir(top)) = (nodes.pop(), &mut node.body)
            && let Some(base) = under.body.as_dir().filter(|base| *base != top)
        {
            *top = overlay_dirs(reader, writer, *base, *top, false)?;
        }
        built.push(&Entry { name, node })?;
    }
    built.finish()
}
