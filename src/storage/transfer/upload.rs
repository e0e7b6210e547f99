//! Stores a directory of this host, in parallel and in bounded memory.
//!
//! Everything is opened relative to its parent and no link is followed, so a tree that is changed
//! meanwhile cannot lead the walk elsewhere.

use std::collections::HashSet;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rayon::iter::{IntoParallelRefIterator, ParallelIterator};
use rustix::fs::{AtFlags, FileType, OFlags, Stat};

use super::exclude::{Excludes, Rules};
use super::local::{Inode, inode_of, inodes_of, names_in, own_dirs, read_special};
use super::selection::Selection;
use super::source_file::{meta_of, open_at, store_file};
use super::stat_cache::{KnownFiles, LazyStatCache, StatCache};
use super::xattrs::Handle;
use crate::base::error::IoContext;
use crate::base::files::open_to_read;
use crate::base::id::derive_bytes;
use crate::base::mounts::facetfs_mounts;
use crate::base::parallel::{worker_count, worker_pool};
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::storage::cas::{Content, Writer};
use crate::storage::tree::{
    Body, Entry, FileName, Link, MAX_DEPTH, Meta, Node, TimedDirBuilder, TimedTree, Timestamp, Uploaded,
    is_reserved_at_root, settle_links, too_deep,
};
use crate::{Error, Result};

/// How many entries of one directory are in memory at once.
const ENTRIES_AT_ONCE: usize = 4096;

#[derive(Clone, Default)]
pub(crate) struct UploadOptions {
    pub(crate) selection: Selection,
    pub(crate) excludes: Excludes,
    /// Leave out the names that are reserved at the root of a bundle.
    pub(crate) skip_reserved: bool,
    /// Also write the tree of upload times.
    pub(crate) with_times: bool,
    /// Read every file, even one that looks unchanged since the last upload.
    pub(crate) rehash: bool,
    pub(crate) progress: Progress,
    /// Shared by all uploads with these options.
    pub(crate) stat_cache: LazyStatCache,
}

impl UploadOptions {
    pub(super) fn admits_at_root(&self, name: &FileName) -> bool {
        let reserved = self.skip_reserved && is_reserved_at_root(name);
        if reserved {
            tracing::warn!("leaving out {name}, which is a reserved name at the root of a bundle");
        }
        !reserved
    }
}

/// A directory to upload. Opening it first reports a wrong path before anything is written.
pub(crate) struct Source {
    pub(super) dir: File,
    pub(super) path: PathBuf,
}

impl Source {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Self::open_to("upload", path)
    }

    pub(crate) fn open_to(verb: &str, path: &Path) -> Result<Self> {
        let dir =
            File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path).at_input(verb, path)?;
        Ok(Self { dir, path: path.to_owned() })
    }

    /// Puts the whole tree through `writer`, or fails by the name of a file.
    pub(crate) fn upload(&self, writer: &Writer, options: &UploadOptions) -> Result<TimedTree> {
        let cas = writer.cas();
        let walk = Walk {
            writer,
            options,
            stat_cache: (!options.rehash)
                .then(|| options.stat_cache.get(&cas.state_dir().join("files")))
                .flatten(),
            mount_devices: trusted_mount_devices(),
            own_dirs: inodes_of(own_dirs(cas)),
            started: Timestamp::now(),
        };
        let mut timed = worker_pool(worker_count())?.install(|| {
            walk.dir(self.dir.as_fd(), &self.path, 0, &options.selection, options.excludes.rules())
        })?;
        timed.tree.dir = settle_links(writer, &[], timed.tree.dir)?;
        Ok(timed)
    }
}

/// Stores one regular file, following links. A file in a mount of this store is taken by reference.
pub(crate) fn upload_file(writer: &Writer, path: &Path, progress: &Progress) -> Result<(Meta, Content)> {
    let file = open_to_read(path).at_input("upload", path)?;
    let stat = rustix::fs::fstat(&file).at("upload", path)?;
    let in_mount = trusted_mount_devices().contains(&stat.st_dev);
    let regular = FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile;
    progress.expect_bytes(stat.st_size as u64);
    match regular
        .then(|| store_file(writer, &file, &stat, in_mount, progress))
        .transpose()
        .map_err(naming(path))?
    {
        Some(Node { meta, body: Body::File(content), .. }) => Ok((meta, content)),
        _ => Err(Error::bad_input(format!("cannot upload {}: it is not a regular file", show_path(path)))),
    }
}

/// Another user's daemon could name content that it cannot read itself.
fn trusted_mount_devices() -> HashSet<u64> {
    let trusted = [0, rustix::process::geteuid().as_raw()];
    facetfs_mounts().iter().filter(|mount| trusted.contains(&mount.owner)).map(|mount| mount.device).collect()
}

fn naming(path: &Path) -> impl Fn(Error) -> Error {
    move |error| error.context(format_args!("cannot upload {}", show_path(path)))
}

struct Walk<'a> {
    writer: &'a Writer,
    options: &'a UploadOptions,
    stat_cache: Option<&'a StatCache>,
    mount_devices: HashSet<u64>,
    /// The store and the state directory, which the upload itself changes.
    own_dirs: HashSet<Inode>,
    started: Timestamp,
}

/// A directory that the walk is in.
struct Level<'a> {
    dir: BorrowedFd<'a>,
    path: &'a Path,
    depth: usize,
    rules: Rules,
    known: KnownFiles,
}

impl Walk<'_> {
    fn dir(
        &self,
        dir: BorrowedFd<'_>,
        path: &Path,
        depth: usize,
        selection: &Selection,
        rules: Rules,
    ) -> Result<TimedTree> {
        let (meta, mut names) = read_dir(dir, depth, selection).map_err(naming(path))?;
        names.retain(|(name, _)| depth > 0 || self.options.admits_at_root(name));
        let known = self.stat_cache.as_ref().map(|cache| cache.load(dir)).unwrap_or_default();
        let level = Level { dir, path, depth, rules: rules.enter(dir).map_err(naming(path))?, known };
        let (mut built, mut now_known) =
            (TimedDirBuilder::new(self.writer, self.options.with_times), Vec::new());
        for batch in names.chunks(ENTRIES_AT_ONCE) {
            let entry = |(name, selection): &(FileName, &Selection)| self.entry(&level, name, selection);
            let stored: Vec<_> = batch.par_iter().map(entry).collect::<Result<_>>()?;
            for ((name, _), stored) in batch.iter().zip(stored) {
                let Some((stat, mut node, uploaded)) = stored else { continue };
                if node.body.as_file().is_some() {
                    level.known.note(&mut now_known, &stat, &node, self.started);
                }
                if stat.st_nlink > 1 && node.body.as_dir().is_none() {
                    let inode = [stat.st_dev, stat.st_ino].map(u64::to_le_bytes).concat();
                    node.link = Some(Link { group: derive_bytes(&[&inode]), count: 2 });
                }
                built.push(Entry { name: name.clone(), node }, uploaded)?;
            }
        }
        self.stat_cache.as_ref().inspect(|cache| cache.save(&level.known, &now_known));
        built.finish(meta, Timestamp::now())
    }

    fn entry(
        &self,
        level: &Level<'_>,
        name: &FileName,
        selection: &Selection,
    ) -> Result<Option<(Stat, Node, Uploaded)>> {
        self.options.progress.check_stop()?;
        let (dir, path) = (level.dir, || level.path.join(name.as_os_str()));
        let named = |error| naming(&path())(error);
        let stat = rustix::fs::statat(dir, name.as_os_str(), AtFlags::SYMLINK_NOFOLLOW);
        let is_dir = stat.is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::Directory);
        // What is left out may come and go meanwhile.
        if level.rules.leave_out(name, is_dir) || (stat.is_err() && level.rules.leave_out(name, true)) {
            return Ok(None);
        }
        let stat = stat.map_err(Error::from_io).map_err(named)?;
        if is_dir {
            if self.own_dirs.contains(&inode_of(&stat)) {
                tracing::warn!("leaving out {}, which is facetfs's own", show_path(&path()));
                return Ok(None);
            }
            let below = open_at(dir, name.as_os_str(), OFlags::DIRECTORY).map_err(named)?;
            let TimedTree { tree, times } =
                self.dir(below.as_fd(), &path(), level.depth + 1, selection, level.rules.below(name))?;
            return Ok(Some((stat, tree.into(), times)));
        }
        if matches!(selection, Selection::Only(_)) {
            return Err(named(Error::bad_input("the list has paths below it, but it is not a directory")));
        }
        let node = self.leaf(dir, name, &stat, &level.known).map_err(named)?;
        self.options.progress.add_file();
        Ok(Some((stat, node, Uploaded { at: Timestamp::now(), below: None })))
    }

    fn leaf(&self, dir: BorrowedFd<'_>, name: &FileName, stat: &Stat, known: &KnownFiles) -> Result<Node> {
        read_special(dir, name, stat)?.map_or_else(|| self.file(dir, name, stat, known), Ok)
    }

    fn file(&self, dir: BorrowedFd<'_>, name: &FileName, stat: &Stat, known: &KnownFiles) -> Result<Node> {
        let progress = &self.options.progress;
        if let Some(node) = known
            .get(stat)
            .filter(|node| node.body.as_file().is_some_and(|content| self.writer.reuse_content(content)))
        {
            progress.add_bytes(stat.st_size as u64);
            return Ok(node.clone());
        }
        let file = open_at(dir, name.as_os_str(), OFlags::RDONLY)?;
        known.watch(&file, stat, self.started);
        let in_mount = self.mount_devices.contains(&stat.st_dev);
        // There, opening a file writes its mapped pages back, which moves its times.
        let opened = in_mount.then(|| rustix::fs::fstat(&file)).transpose().map_err(Error::from_io)?;
        let stat = opened.as_ref().filter(|opened| opened.st_ino == stat.st_ino).unwrap_or(stat);
        store_file(self.writer, &file, stat, in_mount, progress)
    }
}

/// A directory's own metadata, and the names to store in order, each with its part of `selection`.
fn read_dir<'s>(
    dir: BorrowedFd<'_>,
    depth: usize,
    selection: &'s Selection,
) -> Result<(Meta, Vec<(FileName, &'s Selection)>)> {
    if depth > MAX_DEPTH {
        return Err(too_deep());
    }
    let xattrs = Handle::Open(dir).read_all().map_err(Error::from_io)?;
    let meta = meta_of(&rustix::fs::fstat(dir).map_err(Error::from_io)?, xattrs);
    if let Selection::Only(names) = selection {
        return Ok((meta, names.iter().map(|(name, below)| (name.clone(), below)).collect()));
    }
    Ok((meta, names_in(dir)?.into_iter().map(|name| (name, selection)).collect()))
}
