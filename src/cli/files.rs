//! Listings of the entries of a tree.

use serde::Serialize;

use super::output::{Format, or_dash};
use crate::Result;
use crate::base::text::to_text;
use crate::storage::cas::{Digest, Reader};
use crate::storage::tree::{Body, Dir, Node, TreePath};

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

/// Lists everything below `dir`, leaving directories out unless `with_dirs`.
pub(super) fn list_files(format: Format, reader: &Reader, dir: &Dir, with_dirs: bool) -> Result<()> {
    let mut listing = format.listing(["TYPE", "MODE", "SIZE", "DIGEST", "PATH"]);
    reader.walk(dir, &mut |path, node| {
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
    })?;
    listing.finish()
}
