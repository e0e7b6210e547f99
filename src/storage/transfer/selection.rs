//! The part of a directory that a `--files` list names.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::base::error::IoContext;
use crate::base::input::{normalize, read_bytes};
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
    /// Reads a file of paths under `dir`, one a line. A directory in it stands for all that it holds.
    pub(crate) fn read(list: &Path, dir: &Path) -> Result<Self> {
        let text = normalize(&read_bytes(list)?).map_err(|error| error.context(show_path(list)))?;
        let absolute_dir = std::path::absolute(dir).at("resolve", dir)?;
        let mut selection = Self::Only(BTreeMap::new());
        for (number, line) in (1..).zip(text.split(|byte| *byte == b'\n')) {
            if !line.trim_ascii().is_empty() {
                let path = path_of_line(line, &absolute_dir);
                selection
                    .add(&path.map_err(|error| {
                        error.context(format_args!("{}, line {number}", show_path(list)))
                    })?);
            }
        }
        if matches!(&selection, Self::Only(names) if names.is_empty()) {
            return Err(Error::bad_input(format!("{} lists no path", show_path(list)))
                .hint("write one path on each line"));
        }
        Ok(selection)
    }

    pub(crate) fn add(&mut self, path: &TreePath) {
        let mut level = self;
        for name in path.names() {
            let Self::Only(names) = level else { return };
            level = names.entry(name.clone()).or_insert_with(|| Self::Only(BTreeMap::new()));
        }
        *level = Self::All;
    }
}

fn path_of_line(line: &[u8], dir: &Path) -> Result<TreePath> {
    let existing = |text: &[u8]| {
        let path = Path::new(OsStr::from_bytes(text));
        let relative = path.strip_prefix(dir).unwrap_or(path);
        let checked = TreePath::parse(relative.as_os_str().as_bytes())?;
        dir.join(relative).symlink_metadata().at_input("find", dir.join(relative)).map(|_| checked)
    };
    // Spaces at the ends may belong to the name, or may be an editor's.
    existing(line).or_else(|_| existing(line.trim_ascii()))
}
