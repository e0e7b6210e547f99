//! Deletes from a download's destination, and from nowhere else: no link is followed, and no mount entered.

use std::collections::HashSet;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{AtFlags, FileType, OFlags, StatxAttributes, StatxFlags};

use super::exclude::Rules;
use super::local::{Inode, inode_of, inodes_of, look_at, names_in, own_dirs, type_of};
use super::restore::open_to_change;
use super::source_file::open_at;
use crate::base::error::IoContext;
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::storage::cas::Cas;
use crate::storage::tree::{FileName, TreePath};
use crate::{Error, Result};

pub(super) struct Pruner<'a> {
    destination: &'a Path,
    /// The store and the state directories, which may lie in the destination.
    own_dirs: HashSet<Inode>,
    progress: &'a Progress,
}

impl<'a> Pruner<'a> {
    pub(super) fn new(cas: &Cas, destination: &'a Path, progress: &'a Progress) -> Result<Self> {
        let real = destination.canonicalize().at("resolve", destination)?;
        let is_inside_ours = !inodes_of(real.ancestors()).is_disjoint(&inodes_of(own_dirs(cas)));
        let own_dirs = inodes_of(own_dirs(cas).chain(cas.state_dir().parent()));
        if is_inside_ours || !inodes_of(real.ancestors().take(1)).is_disjoint(&own_dirs) {
            let name = show_path(destination);
            return Err(Error::bad_input(format!("{name} belongs to the store or to the state directory"))
                .hint("name another destination"));
        }
        Ok(Self { destination, own_dirs, progress })
    }

    /// Refuses a directory whose files are not the destination's to replace or delete.
    pub(super) fn check_enterable(&self, parent: BorrowedFd<'_>, name: &FileName) -> Result<()> {
        let Some(stat) = look_at(parent, name)? else { return Ok(()) };
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let is_mount = match rustix::fs::statx(parent, name.as_os_str(), flags, StatxFlags::empty()) {
            Ok(more) if more.stx_attributes_mask.contains(StatxAttributes::MOUNT_ROOT) => {
                more.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
            }
            _ => rustix::fs::fstat(parent).map_err(Error::from_io)?.st_dev != stat.st_dev,
        };
        let what = if is_mount { "a mount point" } else { "facetfs's own" };
        if is_mount || self.own_dirs.contains(&inode_of(&stat)) {
            return Err(Error::conflict(format!("it is {what}")).hint("keep it with --exclude"));
        }
        Ok(())
    }

    /// Deletes `name` from the directory at `path`, but for what is excluded. Tells whether all of it is gone.
    pub(super) fn remove(
        &self,
        parent: BorrowedFd<'_>,
        name: &FileName,
        rules: &Rules,
        path: &mut TreePath,
    ) -> Result<bool> {
        self.progress.check_stop()?;
        path.within(name, |path| {
            let Some(stat) = look_at(parent, name).map_err(|error| self.naming(path, error))? else {
                return Ok(true);
            };
            let is_dir = type_of(&stat) == FileType::Directory;
            if rules.leave_out(name, is_dir) {
                return Ok(false);
            }
            if self.own_dirs.contains(&inode_of(&stat)) {
                tracing::warn!("keeping {}/{path}, which is facetfs's own", show_path(self.destination));
                return Ok(false);
            }
            if is_dir && !self.empty(parent, name, &rules.below(name), path)? {
                return Ok(false);
            }
            let flags = if is_dir { AtFlags::REMOVEDIR } else { AtFlags::empty() };
            let removed = rustix::fs::unlinkat(parent, name.as_os_str(), flags);
            removed.map(|()| true).map_err(|cause| self.naming(path, Error::from_io(cause)))
        })
    }

    fn empty(
        &self,
        parent: BorrowedFd<'_>,
        name: &FileName,
        rules: &Rules,
        path: &mut TreePath,
    ) -> Result<bool> {
        let list = || {
            self.check_enterable(parent, name)?;
            open_to_change(parent, name)?;
            let dir = open_at(parent, name.as_os_str(), OFlags::DIRECTORY)?;
            Ok((names_in(dir.as_fd())?, dir))
        };
        let (names, dir) = list().map_err(|error| self.naming(path, error))?;
        names
            .iter()
            .try_fold(true, |emptied, name| Ok(self.remove(dir.as_fd(), name, rules, path)? && emptied))
    }

    fn naming(&self, path: &TreePath, error: Error) -> Error {
        error.context(format_args!("cannot delete {}/{path}", show_path(self.destination)))
    }
}
