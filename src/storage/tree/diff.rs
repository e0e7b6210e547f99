//! What differs between two trees. Equal directories are not entered.

use super::node::{Dir, Meta, Node};
use super::path::TreePath;
use super::zip::Zip;
use crate::Result;
use crate::storage::cas::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Difference {
    Added,
    Removed,
    /// Other content or another type.
    Modified,
    /// The same content with another mode, owner, time or xattrs.
    Metadata,
}

impl Difference {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Modified => "modified",
            Self::Metadata => "metadata",
        }
    }
}

type Side<'a> = Option<(&'a Reader, Dir)>;
type Report<'a> = &'a mut dyn FnMut(&TreePath, Difference, &Node) -> Result<()>;

/// Reports each path that differs with its newer node, or its old one if it was removed.
pub(crate) fn diff(old: (&Reader, Dir), new: (&Reader, Dir), report: Report<'_>) -> Result<()> {
    diff_dirs([Some(old), Some(new)], &mut TreePath::default(), report)
}

fn diff_dirs(sides: [Side<'_>; 2], path: &mut TreePath, report: Report<'_>) -> Result<()> {
    if sides[0].map(|(_, dir)| dir.root) == sides[1].map(|(_, dir)| dir.root) {
        return Ok(());
    }
    let mut zip = Zip::new(sides)?;
    while let Some((name, nodes)) = zip.next_row()? {
        let [old, new] = [0, 1].map(|side| nodes.iter().find(|(at, _)| *at == side).map(|(_, node)| node));
        path.within(&name, |path| {
            if let (Some(difference), Some(node)) = (compare(old, new), new.or(old)) {
                report(path, difference, node)?;
            }
            let below = |side: usize, node: Option<&Node>| Some((sides[side]?.0, *node?.body.as_dir()?));
            diff_dirs([below(0, old), below(1, new)], path, report)
        })?;
    }
    Ok(())
}

fn compare(old: Option<&Node>, new: Option<&Node>) -> Option<Difference> {
    let (Some(old), Some(new)) = (old, new) else {
        return Some(if new.is_some() { Difference::Added } else { Difference::Removed });
    };
    if old.body.as_dir().is_some() && new.body.as_dir().is_some() {
        // A directory's time changes with its entries, which are reported themselves.
        return (Meta { mtime: new.meta.mtime, ..old.meta.clone() } != new.meta)
            .then_some(Difference::Metadata);
    }
    if !old.body.same_content(&new.body) {
        return Some(Difference::Modified);
    }
    (old.meta != new.meta).then_some(Difference::Metadata)
}
