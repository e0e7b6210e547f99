//! Listings of the entries of a tree.

use serde::Serialize;

use super::output::{Format, or_dash};
use crate::Result;
use crate::base::text::to_text;
use crate::storage::cas::{Digest, Reader};
use crate::storage::tree::{Body, Node, TreePath};

#[derive(Serialize)]
pub(super) struct FileRow<'a> {
    pub(super) path: &'a TreePath,
    #[serde(rename = "type")]
    kind: &'static str,
    pub(super) size: u64,
    pub(super) digest: Option<Digest>,
    mode: u16,
    uid: u32,
    gid: u32,
    mtime_ns: i128,
    target: Option<String>,
}

impl<'a> FileRow<'a> {
    pub(super) fn new(path: &'a TreePath, Node { meta, body, .. }: &Node) -> Self {
        let (size, digest) = body.as_file().map_or((0, None), |content| (content.size, Some(content.digest)));
        let target = if let Body::Symlink(target) = body { Some(to_text(target)) } else { None };
        Self {
            path,
            kind: body.type_name(),
            size,
            digest,
            mode: meta.mode,
            uid: meta.uid,
            gid: meta.gid,
            mtime_ns: meta.mtime.as_nanos(),
            target,
        }
    }
}

/// Lists everything below a directory, leaving directories out unless `with_dirs`. Anything else lists itself.
pub(super) fn list_files(
    format: Format,
    reader: &Reader,
    (path, top): (&TreePath, &Node),
    with_dirs: bool,
) -> Result<()> {
    let mut listing = format.shortening(&["DIGEST"]).listing(["TYPE", "MODE", "SIZE", "DIGEST", "PATH"]);
    let mut list = |path: &TreePath, node: &Node| {
        if node.body.as_dir().is_some() && !with_dirs {
            return Ok(());
        }
        let row = FileRow::new(path, node);
        listing.push(&row, || {
            [
                row.kind.into(),
                format!("{:04o}", row.mode),
                row.size.to_string(),
                or_dash(row.digest),
                path.to_string(),
            ]
        })
    };
    match top.body.as_dir() {
        Some(dir) => reader.walk_where(dir, &mut path.clone(), &|_| true, &mut list)?,
        None => list(path, top)?,
    }
    listing.finish()
}
