//! Finds the symbolic links of a source that lead to files which its key does not cover.

use crate::base::text::show;
use crate::storage::cas::Reader;
use crate::storage::tree::{Body, Dir, TreePath};
use crate::{Error, Result};

/// Linux gives up after this many, so a longer chain leads nowhere.
const MAX_HOPS: usize = 40;
/// It is the same on every host, and systemd masks a unit with it.
const NOTHING: &[u8] = b"/dev/null";

pub(super) fn refuse_outside_links(reader: &Reader, root: &Dir) -> Result<()> {
    reader.walk(root, &mut |path, node| match &node.body {
        Body::Symlink(target) if leaves(reader, root, path)? => Err(Error::bad_input(format!(
            "the link {path} leads out of it, to {}, where a change would rebuild nothing",
            show(target)
        ))
        .hint("make the link relative and `source` a directory that holds both its ends, or exclude it")),
        _ => Ok(()),
    })
}

/// Resolves `link` as the kernel would. A name that is missing counts as a directory that the build may make.
fn leaves(reader: &Reader, root: &Dir, link: &TreePath) -> Result<bool> {
    let mut ahead: Vec<Vec<u8>> = link.names().iter().rev().map(|name| name.as_bytes().to_vec()).collect();
    let (mut entered, mut hops) = (Vec::<Option<Dir>>::new(), 0);
    while let Some(name) = ahead.pop() {
        match &name[..] {
            b"" | b"." => continue,
            b".." if entered.pop().is_none() => return Ok(true),
            b".." => continue,
            _ => {}
        }
        let here = entered.last().copied().unwrap_or(Some(*root));
        let node = here.map(|dir| reader.lookup(&dir, &name)).transpose()?.flatten();
        match node.map(|node| node.body) {
            Some(Body::Symlink(target)) if target.starts_with(b"/") => return Ok(*target != *NOTHING),
            Some(Body::Symlink(_)) if hops == MAX_HOPS => return Ok(false),
            Some(Body::Symlink(target)) => {
                hops += 1;
                ahead.extend(target.rsplit(|byte| *byte == b'/').map(<[u8]>::to_vec));
            }
            body => entered.push(body.as_ref().and_then(Body::as_dir).copied()),
        }
    }
    Ok(false)
}
