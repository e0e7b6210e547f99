//! Attributes as the kernel writes them.

use fuser::{FileAttr, FileType, INodeNo};

use crate::node::{Attr, Kind};

/// What `cp` and stdio take as their buffer size. Each buffer is a round trip to the daemon.
const PREFERRED_IO_BYTES: u32 = 1 << 20;
const SMALL_IO_BYTES: u32 = 128 << 10;

pub(crate) fn file_attr(ino: INodeNo, attr: &Attr) -> FileAttr {
    let Attr { size, blocks, atime, mtime, ctime, uid, gid, device: (major, minor), .. } = *attr;
    FileAttr {
        kind: match attr.kind {
            Kind::File => FileType::RegularFile,
            Kind::Dir => FileType::Directory,
            Kind::Symlink => FileType::Symlink,
            Kind::Fifo => FileType::NamedPipe,
            Kind::Socket => FileType::Socket,
            Kind::CharDevice => FileType::CharDevice,
            Kind::BlockDevice => FileType::BlockDevice,
        },
        // The kernel's `new_encode_dev`.
        rdev: (minor & 0xff) | (major & 0xfff) << 8 | (minor & !0xff) << 12,
        blksize: match attr.kind {
            // An empty file is about to be written, and may become large.
            Kind::File if size == 0 || size >= u64::from(PREFERRED_IO_BYTES) => PREFERRED_IO_BYTES,
            Kind::File => SMALL_IO_BYTES,
            _ => 4096,
        },
        perm: attr.mode,
        nlink: attr.links,
        crtime: ctime,
        flags: 0,
        ino,
        size,
        blocks,
        atime,
        mtime,
        ctime,
        uid,
        gid,
    }
}

/// The kernel's `new_decode_dev`.
pub(crate) fn device_of(rdev: u32) -> (u32, u32) {
    (rdev >> 8 & 0xfff, (rdev & 0xff) | (rdev >> 12 & 0xfff00))
}

pub(crate) fn kind_of(mode: u32) -> Kind {
    match mode & libc::S_IFMT {
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => Kind::File,
    }
}

/// `tar --sparse` takes a file without blocks for one hole, and does not look at it.
pub(crate) fn is_hollow(attr: &FileAttr) -> bool {
    attr.kind == FileType::RegularFile && attr.size > 0 && attr.blocks == 0
}
