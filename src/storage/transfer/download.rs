//! Writes a tree into a directory of this host.
//!
//! Every name is created exclusively, relative to an open parent, and no link is followed. So nothing
//! is written outside the destination, whatever the tree or the destination holds.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon::iter::{IntoParallelRefIterator, ParallelIterator};
use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid};
use rustix::io::Errno;

use super::source_file::open_at;
use super::xattrs::Handle;
use crate::base::error::IoContext;
use crate::base::parallel::{worker_count, worker_pool};
use crate::base::progress::Progress;
use crate::base::text::{show, show_path};
use crate::storage::cas::Reader;
use crate::storage::tree::{Body, Device, Dir, Entry, FileName, Meta, Tree, TreePath};
use crate::{Error, Result};

const ENTRIES_AT_ONCE: usize = 4096;

/// Whether a destination that already holds something may be written into.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Overwrite {
    Refuse,
    /// Replace what has the same name, and leave the rest.
    Replace,
}

/// Writes a tree to a directory of this host.
pub(crate) fn download(
    reader: &Reader,
    tree: &Tree,
    destination: &Path,
    overwrite: Overwrite,
    progress: &Progress,
) -> Result<()> {
    std::fs::create_dir_all(destination).at("create the directory", destination)?;
    let was_empty = destination.read_dir().at("read", destination)?.next().is_none();
    if !was_empty && overwrite == Overwrite::Refuse {
        return Err(Error::conflict(format!("{} is not empty", show_path(destination)))
            .hint("name an empty directory, or pass --force to write into this one"));
    }
    let root = File::open(destination).at("open", destination)?;
    let (first_names, deferred_dirs, warned) = Default::default();
    let as_root = rustix::process::geteuid().is_root();
    let job = Download {
        reader,
        root: root.as_fd(),
        destination,
        as_root,
        progress,
        first_names,
        deferred_dirs,
        warned,
    };
    progress.expect_bytes(tree.dir.bytes);
    worker_pool(worker_count())?.install(|| job.fill(root.as_fd(), &tree.dir, &TreePath::default()))?;
    for (path, meta) in std::mem::take(&mut *job.deferred_dirs.lock()) {
        let finish = || job.apply(Handle::Open(job.open_dir(path.names())?.as_fd()), &meta, false);
        finish().map_err(|error| job.naming(&path, error))?;
    }
    let ours = as_root
        || rustix::fs::fstat(&root).is_ok_and(|stat| stat.st_uid == rustix::process::geteuid().as_raw());
    if was_empty && ours {
        job.apply(Handle::Open(root.as_fd()), &tree.meta, false)
            .map_err(|error| job.naming(&TreePath::default(), error))?;
    }
    Ok(())
}

struct Download<'a> {
    reader: &'a Reader,
    root: BorrowedFd<'a>,
    destination: &'a Path,
    as_root: bool,
    progress: &'a Progress,
    /// Where each hard-link group was first made.
    first_names: Mutex<HashMap<[u8; 16], TreePath>>,
    /// Directories with hard links in them, children first. Their modes could bar a later link.
    deferred_dirs: Mutex<Vec<(TreePath, Meta)>>,
    warned: AtomicBool,
}

impl Download<'_> {
    fn naming(&self, path: &TreePath, error: Error) -> Error {
        error.context(format_args!("cannot write {}/{path}", show_path(self.destination)))
    }

    fn fill(&self, fd: BorrowedFd<'_>, dir: &Dir, path: &TreePath) -> Result<()> {
        let mut entries = self.reader.entries(dir).peekable();
        while entries.peek().is_some() {
            let batch: Vec<_> = entries
                .by_ref()
                .take(ENTRIES_AT_ONCE)
                .collect::<Result<_>>()
                .map_err(|error| self.naming(path, error))?;
            batch.par_iter().try_for_each(|entry| match &entry.node.body {
                Body::Dir(below) => path.clone().within(&entry.name, |path| self.dir(fd, entry, below, path)),
                _ => self.leaf(fd, entry, path).map_err(|error| self.naming(&path.join(&entry.name), error)),
            })?;
        }
        Ok(())
    }

    fn dir(&self, parent: BorrowedFd<'_>, entry: &Entry, dir: &Dir, path: &TreePath) -> Result<()> {
        let name = entry.name.as_os_str();
        let make = || match rustix::fs::mkdirat(parent, name, Mode::RWXU) {
            Err(Errno::EXIST) if is_dir(parent, &entry.name) => Ok(()),
            made => made,
        };
        let opened =
            replacing(parent, &entry.name, make).and_then(|()| open_at(parent, name, OFlags::DIRECTORY));
        let opened = opened.map_err(|error| self.naming(path, error))?;
        self.fill(opened.as_fd(), dir, path)?;
        if dir.linked > 0 {
            self.deferred_dirs.lock().push((path.clone(), entry.node.meta.clone()));
            return Ok(());
        }
        self.apply(Handle::Open(opened.as_fd()), &entry.node.meta, false)
            .map_err(|error| self.naming(path, error))
    }

    fn leaf(&self, parent: BorrowedFd<'_>, Entry { name, node }: &Entry, dir_path: &TreePath) -> Result<()> {
        self.progress.check_stop()?;
        self.progress.add_file();
        // Held until the first name exists, so that a second one finds something to link to.
        let mut first_names = node.link.map(|link| (self.first_names.lock(), link.group));
        if let Some((first, dirs)) =
            first_names.as_ref().and_then(|(names, group)| names.get(group)?.names().split_last())
        {
            let source = self.open_dir(dirs)?;
            self.progress.add_bytes(node.body.as_file().map_or(0, |content| content.size));
            return replacing(parent, name, || {
                rustix::fs::linkat(&source, first.as_os_str(), parent, name.as_os_str(), AtFlags::empty())
            });
        }
        let file = replacing(parent, name, || create(parent, name, &node.body))?;
        if let Some((mut names, group)) = first_names.take() {
            names.insert(group, dir_path.join(name));
        }
        let (Some(file), Body::File(content)) = (file, &node.body) else {
            return self.apply(
                Handle::Named(parent, name),
                &node.meta,
                matches!(node.body, Body::Symlink(_)),
            );
        };
        let written = |bytes| {
            self.progress.add_bytes(bytes);
            self.progress.check_stop()
        };
        // Part of a file must not be left to pass for the whole.
        self.reader
            .write_sparse(content, &file, &written)
            .inspect_err(|_| _ = rustix::fs::unlinkat(parent, name.as_os_str(), AtFlags::empty()))?;
        self.progress.add_bytes(content.size - content.data_bytes());
        self.apply(Handle::Open(file.as_fd()), &node.meta, false)
    }

    fn open_dir(&self, names: &[FileName]) -> Result<File> {
        let root = File::from(self.root.try_clone_to_owned().map_err(Error::from_io)?);
        names.iter().try_fold(root, |dir, name| open_at(dir.as_fd(), name.as_os_str(), OFlags::DIRECTORY))
    }

    /// The owner first, because changing it clears set-id bits and capabilities.
    fn apply(&self, target: Handle<'_>, meta: &Meta, is_symlink: bool) -> Result<()> {
        let (uid, gid) = (Some(Uid::from_raw_unchecked(meta.uid)), Some(Gid::from_raw_unchecked(meta.gid)));
        let owned = self.as_root && {
            let changed = match target {
                Handle::Open(fd) => rustix::fs::fchown(fd, uid, gid),
                Handle::Named(dir, name) => {
                    rustix::fs::chownat(dir, name.as_os_str(), uid, gid, AtFlags::SYMLINK_NOFOLLOW)
                }
            };
            self.if_allowed(changed, "owners")?
        };
        for (name, value) in &meta.xattrs {
            self.if_allowed(target.set(name, value), &format!("the extended attribute {}", show(name)))?;
        }
        // A set-id bit must not pass to another user or group.
        let foreign = |bit: u16, same: bool| if owned || same { 0 } else { bit };
        let dropped = foreign(0o4000, meta.uid == rustix::process::geteuid().as_raw())
            | foreign(0o2000, meta.gid == rustix::process::getegid().as_raw());
        let mode = Mode::from_raw_mode((meta.mode & !dropped).into());
        let time = Timespec { tv_sec: meta.mtime.seconds, tv_nsec: meta.mtime.nanos.into() };
        let times = Timestamps { last_access: time, last_modification: time };
        let applied = match target {
            Handle::Open(fd) => rustix::fs::fchmod(fd, mode).and_then(|()| rustix::fs::futimens(fd, &times)),
            Handle::Named(dir, name) => (if is_symlink { Ok(()) } else { chmod_no_follow(dir, name, mode) })
                .and_then(|()| {
                    rustix::fs::utimensat(dir, name.as_os_str(), &times, AtFlags::SYMLINK_NOFOLLOW)
                }),
        };
        applied.map_err(Error::from_io)
    }

    /// What this user or this file system cannot keep is a warning, as it is for `cp -a`.
    fn if_allowed(&self, result: Result<(), Errno>, what: &str) -> Result<bool> {
        match result {
            Err(cause @ (Errno::PERM | Errno::NOTSUP | Errno::INVAL | Errno::ACCESS)) => {
                if !self.warned.swap(true, Relaxed) {
                    tracing::warn!("cannot restore {what} in {}: {cause}", show_path(self.destination));
                }
                Ok(false)
            }
            result => result.map(|()| true).map_err(Error::from_io),
        }
    }
}

fn is_dir(parent: BorrowedFd<'_>, name: &FileName) -> bool {
    let stat = rustix::fs::statat(parent, name.as_os_str(), AtFlags::SYMLINK_NOFOLLOW);
    stat.is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::Directory)
}

/// Runs `create`, again after removing whatever has the name. A directory goes only if it is empty.
fn replacing<T>(parent: BorrowedFd<'_>, name: &FileName, create: impl Fn() -> Result<T, Errno>) -> Result<T> {
    let created = match create() {
        Err(Errno::EXIST) => {
            let flags = if is_dir(parent, name) { AtFlags::REMOVEDIR } else { AtFlags::empty() };
            rustix::fs::unlinkat(parent, name.as_os_str(), flags).and_then(|()| create())
        }
        created => created,
    };
    created.map_err(Error::from_io)
}

/// Makes anything but a directory, and returns a regular file open.
fn create(parent: BorrowedFd<'_>, name: &FileName, body: &Body) -> Result<Option<File>, Errno> {
    let (name, private) = (name.as_os_str(), Mode::RUSR | Mode::WUSR);
    let special = |kind, device: Option<&Device>| {
        let device = device.map_or(0, |device| rustix::fs::makedev(device.major, device.minor));
        rustix::fs::mknodat(parent, name, kind, private, device).map(|()| None)
    };
    match body {
        Body::Symlink(target) => rustix::fs::symlinkat(&**target, parent, name).map(|()| None),
        Body::Fifo => special(FileType::Fifo, None),
        Body::Socket => special(FileType::Socket, None),
        Body::CharDevice(device) => special(FileType::CharacterDevice, Some(device)),
        Body::BlockDevice(device) => special(FileType::BlockDevice, Some(device)),
        Body::File(_) | Body::Dir(_) => {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            rustix::fs::openat(parent, name, flags, private).map(|fd| Some(fd.into()))
        }
    }
}

/// Through `O_PATH`, because `fchmodat` always follows a link.
fn chmod_no_follow(dir: BorrowedFd<'_>, name: &FileName, mode: Mode) -> Result<(), Errno> {
    let opened = rustix::fs::openat(
        dir,
        name.as_os_str(),
        OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    if FileType::from_raw_mode(rustix::fs::fstat(&opened)?.st_mode) == FileType::Symlink {
        return Err(Errno::LOOP);
    }
    rustix::fs::chmod(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&opened)), mode)
}
