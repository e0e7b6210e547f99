//! What a file system gives the FUSE layer.

use std::any::Any;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

/// Why a request was not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The caller gets this errno.
    Errno(i32),
    /// Nothing was changed, and the request must be repeated on a thread that may wait.
    WouldWait,
}

pub type Answer<T> = Result<T, Failure>;

/// Equal for the same inode, and only for that. The inode number is derived from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(pub [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Dir,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attr {
    pub kind: Kind,
    pub mode: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    /// Major and minor.
    pub device: (u32, u32),
    pub size: u64,
    /// In units of 512 bytes.
    pub blocks: u64,
    pub atime: SystemTime,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
}

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

#[derive(Clone, Debug)]
pub struct NewNode {
    pub kind: Kind,
    /// Before the umask, which a default ACL overrides.
    pub mode: u16,
    pub umask: u16,
    pub device: (u32, u32),
    /// Of a symbolic link.
    pub target: Vec<u8>,
    pub caller: Caller,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Changes {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SystemTime>,
    pub mtime: Option<SystemTime>,
    /// The set-id bits must go, because of who is changing the file or how.
    pub clear_set_id: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// For `statfs`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub total_files: u64,
    pub free_files: u64,
}

/// How many kinds of waiting are kept apart. They are ranked from 0, the briefest.
pub const WAIT_RANKS: usize = 5;

pub trait FileSystem: Send + Sync + 'static {
    fn root(&self) -> Arc<dyn Node>;

    fn space(&self) -> Answer<Space>;

    /// A file in which a read-only mount may note where it found each inode. With one, file handles
    /// outlive the kernel's inodes and the mount itself, as an NFS server needs.
    fn handle_notes(&self) -> Option<PathBuf> {
        None
    }

    /// Called on a thread that takes the kernel's requests. From then on, whatever would wait on that
    /// thread answers [`Failure::WouldWait`].
    fn forbid_waiting(&self);

    /// The rank of the wait behind the last [`Failure::WouldWait`] on this thread.
    fn refused_rank(&self) -> usize {
        0
    }

    /// Called on a thread that may wait for whatever has at most this rank.
    fn allow_waiting(&self, _rank: usize) {}
}

/// Takes a position, a name and a node, and tells whether there was room.
pub type AddEntry<'a> = &'a mut dyn FnMut(u64, &[u8], Arc<dyn Node>) -> bool;

const READ_ONLY: Failure = Failure::Errno(libc::EROFS);

/// An inode. The kernel has checked permissions and types before any call, and caches attributes and
/// content without limit: they may change only through these calls.
#[allow(unused_variables)]
pub trait Node: Any + Send + Sync {
    fn id(&self) -> NodeId;

    fn attr(&self) -> Answer<Attr>;

    /// Whether this is a regular file whose attributes a listing should not ask for.
    fn is_costly_to_stat(&self) -> bool {
        false
    }

    /// Whether this directory's entries can change other than through this mount.
    fn is_volatile(&self) -> bool {
        false
    }

    /// Whether this file can never be opened for writing.
    fn is_immutable(&self) -> bool {
        false
    }

    fn lookup(&self, name: &[u8]) -> Answer<Option<Arc<dyn Node>>> {
        Err(Failure::Errno(libc::ENOTDIR))
    }

    /// Gives `add` each entry whose position is above `after`, until it returns false.
    /// Positions rise, from 1 to at most 2^62, and an entry keeps its own while others come and go.
    fn list(&self, after: u64, add: AddEntry<'_>) -> Answer<()> {
        Err(Failure::Errno(libc::ENOTDIR))
    }

    fn read_link(&self) -> Answer<Vec<u8>> {
        Err(Failure::Errno(libc::EINVAL))
    }

    fn read(&self, offset: u64, len: u32) -> Answer<Bytes> {
        Err(Failure::Errno(libc::EINVAL))
    }

    /// A local file with the same bytes, which the kernel may read in this one's place.
    fn backing_file(&self) -> Answer<Option<File>> {
        Ok(None)
    }

    /// The next hole or data at or after `offset`, or `None` if there is none.
    fn seek(&self, offset: u64, hole: bool) -> Answer<Option<u64>> {
        let size = self.attr()?.size;
        Ok((offset < size).then_some(if hole { size } else { offset }))
    }

    fn xattr(&self, name: &[u8]) -> Answer<Option<Vec<u8>>> {
        Ok(None)
    }

    /// Whether this attribute is derived from the file's bytes.
    fn xattr_follows_content(&self, name: &[u8]) -> bool {
        false
    }

    fn xattr_names(&self) -> Answer<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }

    fn sync(&self) -> Answer<()> {
        Ok(())
    }

    /// Each success is followed by one [`Node::close_for_writing`].
    fn open_for_writing(&self) -> Answer<()> {
        Err(READ_ONLY)
    }

    fn close_for_writing(&self) {}

    fn write(&self, offset: u64, bytes: &[u8], clear_set_id: bool) -> Answer<()> {
        Err(READ_ONLY)
    }

    /// Takes pages that were dirtied through a mapping. Their writer may never hear of a failure.
    fn write_back(&self, offset: u64, bytes: &[u8]) -> Answer<()> {
        self.write(offset, bytes, false)
    }

    /// Drops the set-id bits that a change of content by `caller` must not leave. Tells whether it did.
    fn drop_set_id(&self, caller: Caller) -> Answer<bool> {
        Ok(false)
    }

    /// `mode` is that of `fallocate(2)`.
    fn allocate(&self, offset: u64, len: u64, mode: i32) -> Answer<()> {
        Err(READ_ONLY)
    }

    /// Copies from the same offset of `source` by reference, and tells how many bytes. With `None`,
    /// the kernel copies the bytes itself.
    fn copy_from(&self, source: &dyn Node, offset: u64, len: u64) -> Answer<Option<u64>> {
        Err(READ_ONLY)
    }

    fn change(&self, changes: &Changes, caller: Caller) -> Answer<()> {
        Err(READ_ONLY)
    }

    /// `None` removes it. `flags` are those of `setxattr(2)`.
    fn set_xattr(&self, name: &[u8], value: Option<&[u8]>, flags: i32, caller: Caller) -> Answer<()> {
        Err(READ_ONLY)
    }

    /// Without a name, this is `O_TMPFILE`. With [`Access::Write`], the new file is open for writing.
    fn create(&self, name: Option<&[u8]>, new: &NewNode, access: Access) -> Answer<Arc<dyn Node>> {
        Err(READ_ONLY)
    }

    fn link(&self, name: &[u8], target: &dyn Node) -> Answer<()> {
        Err(READ_ONLY)
    }

    /// Both `unlink` and `rmdir`.
    fn remove(&self, name: &[u8]) -> Answer<()> {
        Err(READ_ONLY)
    }

    /// `flags` are those of `renameat2(2)`.
    fn rename(
        &self,
        name: &[u8],
        to_dir: &dyn Node,
        to_name: &[u8],
        flags: u32,
        caller: Caller,
    ) -> Answer<()> {
        Err(READ_ONLY)
    }
}
