//! What differs between a stored tree and a directory of this host. Nothing is stored, and no content is fetched.

use std::collections::HashSet;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;

use rayon::iter::{IntoParallelRefIterator, ParallelIterator};
use rustix::fs::{FileType, OFlags, Stat};

use super::exclude::{Excludes, Rules};
use super::local::{Inode, holds, inode_of, inodes_of, look_at, names_in, own_dirs, read_special, type_of};
use super::source_file::{meta_of, open_at};
use super::upload::Source;
use super::xattrs::Handle;
use crate::base::parallel::{worker_count, worker_pool};
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::storage::cas::{Cas, Reader};
use crate::storage::tree::{
    Body, Difference, Dir, FileName, Meta, Node, Snapshot, TreePath, is_reserved_at_root,
};
use crate::{Error, Result};

const ENTRIES_AT_ONCE: usize = 4096;

/// Hears of a path, how it differs, and the name of its newer type.
type Report<'a> = &'a mut dyn FnMut(&TreePath, Difference, &'static str) -> Result<()>;

impl Source {
    /// Reports each path that differs from `old`, in order. What is excluded counts on neither side.
    pub(crate) fn compare(
        &self,
        cas: &Arc<Cas>,
        old: &Snapshot,
        excludes: &Excludes,
        report: Report<'_>,
    ) -> Result<()> {
        let comparison = Comparison {
            reader: old.reader(cas),
            top: &self.path,
            own_dirs: inodes_of(own_dirs(cas)),
            pool: worker_pool(worker_count())?,
        };
        let (old, new) = (Some(&old.tree.dir), Some(self.dir.as_fd()));
        comparison.dir(old, new, excludes.rules(), &mut TreePath::default(), report)
    }
}

struct Comparison<'a> {
    reader: Reader,
    top: &'a Path,
    own_dirs: HashSet<Inode>,
    pool: rayon::ThreadPool,
}

/// What became of one name.
#[derive(Default)]
struct Verdict {
    change: Option<(Difference, &'static str)>,
    old_dir: Option<Dir>,
    is_dir_now: bool,
}

impl Comparison<'_> {
    fn naming(&self, path: &TreePath, error: Error) -> Error {
        error.context(format_args!("cannot compare {}/{path}", show_path(self.top)))
    }

    fn dir(
        &self,
        old: Option<&Dir>,
        new: Option<BorrowedFd<'_>>,
        mut rules: Rules,
        path: &mut TreePath,
        report: Report<'_>,
    ) -> Result<()> {
        let mut names = Vec::new();
        if let Some(new) = new {
            rules = rules.enter(new).map_err(|error| self.naming(path, error))?;
            names = names_in(new).map_err(|error| self.naming(path, error))?;
            names.retain(|name| !(path.names().is_empty() && is_reserved_at_root(name)));
        }
        for entry in old.into_iter().flat_map(|old| self.reader.entries(old)) {
            names.push(entry?.name);
        }
        names.sort();
        names.dedup();
        for batch in names.chunks(ENTRIES_AT_ONCE) {
            let judge = |name: &FileName| {
                self.judge(old, new, &rules, name).map_err(|error| self.naming(&path.join(name), error))
            };
            let verdicts: Vec<_> =
                self.pool.install(|| batch.par_iter().map(judge).collect::<Result<_>>())?;
            for (name, Verdict { change, old_dir, is_dir_now }) in batch.iter().zip(verdicts) {
                path.within(name, |path| {
                    change.map_or(Ok(()), |(difference, kind)| report(path, difference, kind))?;
                    let open = |parent| open_at(parent, name.as_os_str(), OFlags::DIRECTORY);
                    let below = new.filter(|_| is_dir_now).map(open).transpose();
                    let below = below.map_err(|error| self.naming(path, error))?;
                    if old_dir.is_none() && below.is_none() {
                        return Ok(());
                    }
                    self.dir(
                        old_dir.as_ref(),
                        below.as_ref().map(AsFd::as_fd),
                        rules.below(name),
                        path,
                        report,
                    )
                })?;
            }
        }
        Ok(())
    }

    fn judge(
        &self,
        old: Option<&Dir>,
        new: Option<BorrowedFd<'_>>,
        rules: &Rules,
        name: &FileName,
    ) -> Result<Verdict> {
        let old = old.map_or(Ok(None), |dir| self.reader.lookup(dir, name.as_bytes()))?;
        let old = old.filter(|node| !rules.leave_out(name, node.body.as_dir().is_some()));
        let is_dir = |stat: &Stat| type_of(stat) == FileType::Directory;
        let stat = new.map_or(Ok(None), |dir| look_at(dir, name))?;
        let stat = stat
            .filter(|stat| !rules.leave_out(name, is_dir(stat)) && !self.own_dirs.contains(&inode_of(stat)));
        let change = match new.zip(stat.as_ref()) {
            Some((dir, stat)) => change_of(old.as_ref(), dir, name, stat)?,
            None => old.as_ref().map(|old| (Difference::Removed, old.body.type_name())),
        };
        let old_dir = old.and_then(|old| old.body.as_dir().copied());
        Ok(Verdict { change, old_dir, is_dir_now: stat.as_ref().is_some_and(is_dir) })
    }
}

fn change_of(
    old: Option<&Node>,
    dir: BorrowedFd<'_>,
    name: &FileName,
    stat: &Stat,
) -> Result<Option<(Difference, &'static str)>> {
    let special = read_special(dir, name, stat)?;
    let is_dir = type_of(stat) == FileType::Directory;
    let kind =
        special.as_ref().map_or(if is_dir { "directory" } else { "file" }, |node| node.body.type_name());
    let Some(old) = old else { return Ok(Some((Difference::Added, kind))) };
    let meta =
        || Handle::Named(dir, name).read_all().map(|xattrs| meta_of(stat, xattrs)).map_err(Error::from_io);
    let meta_if_same = match (&old.body, special) {
        (body, Some(special)) => (*body == special.body).then_some(special.meta),
        // A directory's time changes with its entries, which are reported themselves.
        (Body::Dir(_), None) if is_dir => Some(Meta { mtime: old.meta.mtime, ..meta()? }),
        (Body::File(content), None) if !is_dir => {
            let file = open_at(dir, name.as_os_str(), OFlags::RDONLY)?;
            holds(&file, stat, content, &Progress::default())?.then(meta).transpose()?
        }
        _ => None,
    };
    Ok(match meta_if_same {
        None => Some((Difference::Modified, kind)),
        Some(meta) => (meta != old.meta).then_some((Difference::Metadata, kind)),
    })
}
