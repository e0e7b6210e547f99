//! Looks at what a directory of this host holds, relative to an open parent and following no link.

use std::collections::HashSet;
use std::fs::File;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Stat};
use rustix::io::Errno;

use super::source_file::meta_of;
use super::xattrs::Handle;
use crate::base::files::SparseReader;
use crate::base::progress::Progress;
use crate::storage::cas::{Cas, Content};
use crate::storage::store::StoreUrl;
use crate::storage::tree::{Body, Device, FileName, Node};
use crate::{Error, Result};

pub(super) type Inode = (u64, u64);

pub(super) fn inode_of(stat: &Stat) -> Inode {
    (stat.st_dev, stat.st_ino)
}

pub(super) fn type_of(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

/// The state directory, and the store if it is a directory.
pub(super) fn own_dirs(cas: &Cas) -> impl Iterator<Item = &Path> {
    let store = if let StoreUrl::Directory(dir) = cas.store().url() { Some(dir.as_path()) } else { None };
    store.into_iter().chain([cas.state_dir()])
}

pub(super) fn inodes_of<'a>(dirs: impl Iterator<Item = &'a Path>) -> HashSet<Inode> {
    dirs.filter_map(|dir| dir.metadata().ok()).map(|metadata| (metadata.dev(), metadata.ino())).collect()
}

/// In order.
pub(super) fn names_in(dir: BorrowedFd<'_>) -> Result<Vec<FileName>> {
    let mut names = Vec::new();
    for entry in rustix::fs::Dir::read_from(dir).map_err(Error::from_io)? {
        match entry.map_err(Error::from_io)?.file_name().to_bytes() {
            b"." | b".." => {}
            name => names.push(FileName::new(name)?),
        }
    }
    names.sort_unstable();
    Ok(names)
}

pub(super) fn look_at(dir: BorrowedFd<'_>, name: &FileName) -> Result<Option<Stat>> {
    match rustix::fs::statat(dir, name.as_os_str(), AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(None),
        stat => stat.map(Some).map_err(Error::from_io),
    }
}

/// `None` for a regular file or a directory.
pub(super) fn read_special(dir: BorrowedFd<'_>, name: &FileName, stat: &Stat) -> Result<Option<Node>> {
    let device = Device { major: rustix::fs::major(stat.st_rdev), minor: rustix::fs::minor(stat.st_rdev) };
    let body = match type_of(stat) {
        FileType::Symlink => {
            let target = rustix::fs::readlinkat(dir, name.as_os_str(), Vec::new()).map_err(Error::from_io)?;
            Body::Symlink(target.as_bytes().into())
        }
        FileType::Fifo => Body::Fifo,
        FileType::Socket => Body::Socket,
        FileType::CharacterDevice => Body::CharDevice(device),
        FileType::BlockDevice => Body::BlockDevice(device),
        _ => return Ok(None),
    };
    let xattrs = Handle::Named(dir, name).read_all().map_err(Error::from_io)?;
    Ok(Some(Node::new(meta_of(stat, xattrs), body)))
}

/// Whether the file that `stat` describes has these bytes. Equal sizes and times would not prove that.
pub(super) fn holds(file: &File, stat: &Stat, content: &Content, progress: &Progress) -> Result<bool> {
    if stat.st_size as u64 != content.size {
        return Ok(false);
    }
    let bytes = SparseReader::new(file, |_| progress.check_stop()).from(0, content.chunks.is_some());
    let digest = blake3::Hasher::new().update_reader(bytes).map_err(Error::from_io)?.finalize();
    Ok(*digest.as_bytes() == content.digest.0)
}
