//! The part of a directory that a list of paths names.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::base::error::IoContext;
use crate::base::input::{is_stdio, normalize, read_bytes_or_stdin};
use crate::base::text::show_path;
use crate::storage::tree::{FileName, TreePath};
use crate::{Error, Result};

#[derive(Clone, Debug, Default)]
pub(crate) enum Selection {
    #[default]
    All,
    Only(BTreeMap<FileName, Selection>),
}

impl Selection {
    pub(crate) fn nothing() -> Self {
        Self::Only(BTreeMap::new())
    }

    /// Reads a list of paths under `dir`. A directory in it stands for all that it holds.
    pub(crate) fn read(list: &Path, dir: &Path, nul_separated: bool) -> Result<Self> {
        let name = if is_stdio(list) { "standard input".to_owned() } else { show_path(list) };
        let (bytes, dir) = (read_bytes_or_stdin(list)?, std::path::absolute(dir).at("resolve", dir)?);
        let mut selection = Self::nothing();
        if nul_separated || is_nul_separated(&bytes) {
            for (number, path) in
                (1..).zip(bytes.split(|byte| *byte == 0)).filter(|(_, path)| !path.is_empty())
            {
                let path = existing(path, &dir);
                selection.add(&path.map_err(|error| error.context(format_args!("{name}, path {number}")))?);
            }
        } else {
            let text = normalize(&bytes).map_err(|error| error.context(&name))?;
            let lines = (1..).zip(text.split(|byte| *byte == b'\n'));
            for (number, line) in lines.filter(|(_, line)| !line.trim_ascii().is_empty()) {
                // Spaces at the ends may belong to the name, or may be an editor's.
                let path = existing(line, &dir).or_else(|_| existing(line.trim_ascii(), &dir));
                selection.add(&path.map_err(|error| error.context(format_args!("{name}, line {number}")))?);
            }
        }
        if matches!(&selection, Self::Only(names) if names.is_empty()) {
            return Err(Error::bad_input(format!("{name} lists no path")).hint("write one path on each line"));
        }
        Ok(selection)
    }

    pub(crate) fn add(&mut self, path: &TreePath) {
        let mut level = self;
        for name in path.names() {
            let Self::Only(names) = level else { return };
            level = names.entry(name.clone()).or_insert_with(Self::nothing);
        }
        *level = Self::All;
    }
}

/// UTF-16 and UTF-32 are full of NULs too. They show themselves by a byte-order mark or by their lines.
fn is_nul_separated(bytes: &[u8]) -> bool {
    let marked = matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..]);
    let has_wide_lines = || normalize(bytes).is_ok_and(|text| text.contains(&b'\n') && !text.contains(&0));
    bytes.contains(&0) && !marked && !has_wide_lines()
}

fn existing(text: &[u8], dir: &Path) -> Result<TreePath> {
    let path = Path::new(OsStr::from_bytes(text));
    let relative = path.strip_prefix(dir).unwrap_or(path);
    let checked = TreePath::parse(relative.as_os_str().as_bytes())?;
    dir.join(relative).symlink_metadata().at_input("find", dir.join(relative)).map(|_| checked)
}
