//! Writes a tree into a directory of this host, and fetches only what is not there yet.
//!
//! Every name is created exclusively, relative to an open parent, and no link is followed. So nothing
//! is written outside the destination, whatever the tree or the destination holds.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use parking_lot::Mutex;
use rayon::iter::{IntoParallelRefIterator, ParallelIterator};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::exclude::{Excludes, Rules};
use super::local::{Inode, holds, inode_of, look_at, names_in, read_special, type_of};
use super::prune::Pruner;
use super::restore::{Restorer, open_to_change};
use super::selection::Selection;
use super::source_file::{meta_of, open_at};
use super::xattrs::Handle;
use crate::base::error::IoContext;
use crate::base::id::Token;
use crate::base::parallel::{worker_count, worker_pool};
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::storage::cas::{Content, Reader};
use crate::storage::tree::{Body, Device, Dir, Entry, FileName, Meta, Node, Tree, TreePath};
use crate::{Error, Result};

const ENTRIES_AT_ONCE: usize = 4096;

/// Whether a destination that already holds something may be written into.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Overwrite {
    Refuse,
    /// Replace what has the same name, and leave the rest.
    Replace,
    /// Also delete what the tree does not have.
    Mirror,
}

/// Which paths a download is about. It neither writes nor deletes any other.
#[derive(Default)]
pub(crate) struct Scope {
    pub(crate) selection: Selection,
    pub(crate) excludes: Excludes,
}

/// Writes a whole tree to a directory of this host.
pub(crate) fn download(
    reader: &Reader,
    tree: &Tree,
    destination: &Path,
    overwrite: Overwrite,
    progress: &Progress,
) -> Result<()> {
    Scope::default().download(reader, tree, destination, overwrite, progress)
}

impl Scope {
    pub(crate) fn download(
        &self,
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
        let (root, mirrors) =
            (File::open(destination).at("open", destination)?, overwrite == Overwrite::Mirror);
        let (first_names, kept_inodes, deferred_dirs) = Default::default();
        let job = Download {
            reader,
            root: root.as_fd(),
            destination,
            restorer: Restorer::new(destination, !was_empty),
            pruner: mirrors.then(|| Pruner::new(reader.cas(), destination, progress)).transpose()?,
            progress,
            first_names,
            kept_inodes,
            deferred_dirs,
        };
        let (stat, top) = (rustix::fs::fstat(&root).at("open", destination)?, TreePath::default());
        let is_whole = matches!(self.selection, Selection::All);
        let restores_root = (was_empty || (mirrors && is_whole)) && job.restorer.may_change(&stat);
        if restores_root && stat.st_mode & 0o700 != 0o700 {
            rustix::fs::fchmod(&root, Mode::from_raw_mode(stat.st_mode) | Mode::RWXU)
                .at("open", destination)?;
        }
        progress.expect_bytes(if is_whole { tree.dir.bytes } else { 0 });
        let level = Level { fd: root.as_fd(), path: &top, rules: self.excludes.rules(), is_new: was_empty };
        worker_pool(worker_count())?.install(|| job.fill(&level, &tree.dir, &self.selection))?;
        for (path, meta) in std::mem::take(&mut *job.deferred_dirs.lock()) {
            let finish =
                || job.restorer.apply(Handle::Open(job.open_dir(path.names())?.as_fd()), &meta, false);
            finish().map_err(|error| job.naming(&path, error))?;
        }
        if restores_root {
            let applied = job.restorer.apply(Handle::Open(root.as_fd()), &tree.meta, false);
            applied.map_err(|error| job.naming(&top, error))?;
        }
        Ok(())
    }
}

struct Download<'a> {
    reader: &'a Reader,
    root: BorrowedFd<'a>,
    destination: &'a Path,
    restorer: Restorer<'a>,
    pruner: Option<Pruner<'a>>,
    progress: &'a Progress,
    /// Where each hard-link group was first made.
    first_names: Mutex<HashMap<[u8; 16], TreePath>>,
    /// Inodes with several names that were kept for one entry, and so cannot stand for another.
    kept_inodes: Mutex<HashSet<Inode>>,
    /// Directories with hard links in them, children first. Their modes could bar a later link.
    deferred_dirs: Mutex<Vec<(TreePath, Meta)>>,
}

/// A directory that is being written.
struct Level<'a> {
    fd: BorrowedFd<'a>,
    path: &'a TreePath,
    rules: Rules,
    /// It held nothing before.
    is_new: bool,
}

impl Download<'_> {
    fn naming(&self, path: &TreePath, error: Error) -> Error {
        error.context(format_args!("cannot write {}/{path}", show_path(self.destination)))
    }

    fn fill(&self, level: &Level<'_>, dir: &Dir, selection: &Selection) -> Result<()> {
        let named = |error| self.naming(level.path, error);
        if let Selection::Only(names) = selection {
            return names.par_iter().try_for_each(|(name, below)| {
                let node = self.reader.lookup(dir, name.as_bytes()).map_err(named)?;
                node.map_or(Ok(()), |node| self.entry(level, &Entry { name: name.clone(), node }, below))
            });
        }
        if let Some(pruner) = self.pruner.as_ref().filter(|_| !level.is_new) {
            let mut path = level.path.clone();
            for name in names_in(level.fd).map_err(named)? {
                let node = self.reader.lookup(dir, name.as_bytes()).map_err(named)?;
                if node.is_none_or(|node| node.body.as_dir().is_none() && is_dir(level.fd, &name)) {
                    pruner.remove(level.fd, &name, &level.rules, &mut path)?;
                }
            }
        }
        let mut entries = self.reader.entries(dir).peekable();
        while entries.peek().is_some() {
            let batch: Vec<_> =
                entries.by_ref().take(ENTRIES_AT_ONCE).collect::<Result<_>>().map_err(named)?;
            batch.par_iter().try_for_each(|entry| self.entry(level, entry, selection))?;
        }
        Ok(())
    }

    fn entry(&self, level: &Level<'_>, entry: &Entry, selection: &Selection) -> Result<()> {
        match &entry.node.body {
            body if level.rules.leave_out(&entry.name, body.as_dir().is_some()) => Ok(()),
            Body::Dir(dir) => {
                level.path.clone().within(&entry.name, |path| self.dir(level, entry, dir, path, selection))
            }
            _ => self.leaf(level, entry).map_err(|error| self.naming(&level.path.join(&entry.name), error)),
        }
    }

    fn dir(
        &self,
        parent: &Level<'_>,
        Entry { name, node }: &Entry,
        dir: &Dir,
        path: &TreePath,
        selection: &Selection,
    ) -> Result<()> {
        let is_new = parent.is_new || !is_dir(parent.fd, name);
        let make = || match rustix::fs::mkdirat(parent.fd, name.as_os_str(), Mode::RWXU) {
            Err(Errno::EXIST) if is_dir(parent.fd, name) => Ok(()),
            made => made,
        };
        let open = || {
            if is_new {
                replacing(parent.fd, name, make)?;
            } else {
                self.pruner.as_ref().map_or(Ok(()), |pruner| pruner.check_enterable(parent.fd, name))?;
                open_to_change(parent.fd, name)?;
            }
            open_at(parent.fd, name.as_os_str(), OFlags::DIRECTORY)
        };
        let opened = open().map_err(|error| self.naming(path, error))?;
        self.fill(
            &Level { fd: opened.as_fd(), path, rules: parent.rules.below(name), is_new },
            dir,
            selection,
        )?;
        if dir.linked > 0 {
            self.deferred_dirs.lock().push((path.clone(), node.meta.clone()));
            return Ok(());
        }
        let applied = self.restorer.apply(Handle::Open(opened.as_fd()), &node.meta, false);
        applied.map_err(|error| self.naming(path, error))
    }

    fn leaf(&self, level: &Level<'_>, Entry { name, node }: &Entry) -> Result<()> {
        self.progress.check_stop()?;
        self.progress.add_file();
        let parent = level.fd;
        // Held until the first name exists, so that a second one finds something to link to.
        let first_names = node.link.map(|link| (self.first_names.lock(), link.group));
        let present = if level.is_new { None } else { look_at(parent, name)? };
        if let Some((first, dirs)) =
            first_names.as_ref().and_then(|(names, group)| names.get(group)?.names().split_last())
        {
            let source = self.open_dir(dirs)?;
            self.progress.add_bytes(node.body.as_file().map_or(0, |content| content.size));
            if let Some(present) = present
                && look_at(source.as_fd(), first)?.is_some_and(|first| inode_of(&first) == inode_of(&present))
            {
                return Ok(());
            }
            return replacing(parent, name, || {
                rustix::fs::linkat(&source, first.as_os_str(), parent, name.as_os_str(), AtFlags::empty())
            });
        }
        let is_done = present.map_or(Ok(false), |present| self.update(parent, name, &present, node))?;
        let file = if is_done { None } else { replacing(parent, name, || create(parent, name, &node.body))? };
        if let Some((mut names, group)) = first_names {
            names.insert(group, level.path.join(name));
        }
        match (file, &node.body) {
            _ if is_done => Ok(()),
            (Some(file), Body::File(content)) => self
                .write(&file, content, None, &node.meta)
                // Part of a file must not be left to pass for the whole.
                .inspect_err(|_| _ = rustix::fs::unlinkat(parent, name.as_os_str(), AtFlags::empty())),
            (_, body) => {
                self.restorer.apply(Handle::Named(parent, name), &node.meta, matches!(body, Body::Symlink(_)))
            }
        }
    }

    /// Makes `node` out of what has its name. Tells whether that was of any use.
    fn update(&self, parent: BorrowedFd<'_>, name: &FileName, present: &Stat, node: &Node) -> Result<bool> {
        let claim = || present.st_nlink == 1 || self.kept_inodes.lock().insert(inode_of(present));
        let Some(content) = node.body.as_file().filter(|_| type_of(present) == FileType::RegularFile) else {
            let is_same = |it: Node| it.body == node.body && self.restorer.is_applied(it.meta, &node.meta);
            return Ok(read_special(parent, name, present)?.is_some_and(is_same) && claim());
        };
        let old = open_at(parent, name.as_os_str(), OFlags::RDONLY).ok();
        if let Some(old) = &old
            && holds(old, present, content, self.progress)?
        {
            let meta = meta_of(present, Handle::Open(old.as_fd()).read_all().map_err(Error::from_io)?);
            let has_same_xattrs = meta.xattrs == node.meta.xattrs;
            if self.restorer.is_applied(meta, &node.meta) && claim() {
                self.progress.add_bytes(content.size);
                return Ok(true);
            }
            // Another name of the inode may be outside the destination.
            if present.st_nlink == 1 && has_same_xattrs && self.restorer.may_change(present) {
                self.progress.add_bytes(content.size);
                return self.restorer.apply(Handle::Open(old.as_fd()), &node.meta, false).map(|()| true);
            }
        }
        // The old file stays until the new one is whole.
        let beside = FileName::new(format!(".facetfs-{}", Token::random()))?;
        let Some(new) = create(parent, &beside, &node.body).map_err(Error::from_io)? else {
            return Ok(false);
        };
        let rename = || rustix::fs::renameat(parent, beside.as_os_str(), parent, name.as_os_str());
        self.write(&new, content, old.as_ref(), &node.meta)
            .and_then(|()| rename().map_err(Error::from_io))
            .inspect_err(|_| _ = rustix::fs::unlinkat(parent, beside.as_os_str(), AtFlags::empty()))?;
        Ok(true)
    }

    /// Fills an empty file, with what it can take from `old` and the rest from the store.
    fn write(&self, file: &File, content: &Content, old: Option<&File>, meta: &Meta) -> Result<()> {
        let written = |bytes| {
            self.progress.add_bytes(bytes);
            self.progress.check_stop()
        };
        match old {
            Some(old) => self.reader.write_reusing(content, old, file, &written)?,
            None => self.reader.write_sparse(content, file, &written)?,
        }
        self.progress.add_bytes(content.size - content.data_bytes());
        self.restorer.apply(Handle::Open(file.as_fd()), meta, false)
    }

    fn open_dir(&self, names: &[FileName]) -> Result<File> {
        let root = File::from(self.root.try_clone_to_owned().map_err(Error::from_io)?);
        names.iter().try_fold(root, |dir, name| open_at(dir.as_fd(), name.as_os_str(), OFlags::DIRECTORY))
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
