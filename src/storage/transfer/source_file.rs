//! Reads one regular file into the store, and makes sure that it held still.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{Mode, OFlags, Stat};
use rustix::io::Errno;

use super::stat_cache::fingerprint;
use super::xattrs::Handle;
use crate::base::files::SparseReader;
use crate::base::progress::Progress;
use crate::base::wire::Decoder;
use crate::storage::cas::{Content, Writer};
use crate::storage::store::StoreId;
use crate::storage::tree::{Body, Meta, Node, Timestamp, Xattrs};
use crate::{Error, Result};

/// An unlisted xattr through which a mount says what a file is made of, if that is in its store.
pub(crate) const REFERENCE_XATTR: &[u8] = b"user.facetfs.reference";
/// Files up to this size take one `read`.
const SMALL_FILE_BYTES: u64 = 1 << 20;

/// The value of [`REFERENCE_XATTR`].
pub(crate) fn encode_reference(store: StoreId, content: &Content) -> Vec<u8> {
    let mut value = store.0.to_vec();
    content.encode(&mut value);
    value
}

pub(super) fn meta_of(stat: &Stat, xattrs: Xattrs) -> Meta {
    let mtime = Timestamp { seconds: stat.st_mtime, nanos: stat.st_mtime_nsec as u32 };
    Meta { mode: (stat.st_mode & 0o7777) as u16, uid: stat.st_uid, gid: stat.st_gid, mtime, xattrs }
}

/// Opens without following a link, blocking on a FIFO or, where that is allowed, changing the atime.
pub(super) fn open_at(dir: BorrowedFd<'_>, name: &std::ffi::OsStr, flags: OFlags) -> Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let opened = match rustix::fs::openat(dir, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => rustix::fs::openat(dir, name, flags, Mode::empty()),
        opened => opened,
    };
    opened.map(File::from).map_err(Error::from_io)
}

/// Stores the open file that `stat` describes. With `in_mount`, it is on a facetfs mount.
pub(super) fn store_file(
    writer: &Writer,
    file: &File,
    stat: &Stat,
    in_mount: bool,
    progress: &Progress,
) -> Result<Node> {
    let size = stat.st_size as u64;
    let handle = Handle::Open(file.as_fd());
    let content = if let Some(content) = in_mount.then(|| reference(writer, handle)).flatten() {
        writer.adopt_content(&writer.cas().reader(&[]), &content)?;
        progress.add_bytes(size);
        content
    } else if size <= SMALL_FILE_BYTES {
        // One byte more than expected, to see a file that has grown.
        let mut bytes = Vec::with_capacity(size as usize + 1);
        while rustix::io::read(file, rustix::buffer::spare_capacity(&mut bytes)).map_err(Error::from_io)? > 0
            && (bytes.len() as u64) < size
        {}
        progress.add_bytes(size);
        writer.put_bytes(&bytes)?
    } else {
        let proceed = |read| {
            progress.add_bytes(read);
            progress.check_stop()
        };
        writer.put_stream(&mut SparseReader::new(file, proceed).take(size + 1), size)?
    };
    let xattrs = handle.read_all().map_err(Error::from_io)?;
    if content.size != size
        || fingerprint(&rustix::fs::fstat(file).map_err(Error::from_io)?) != fingerprint(stat)
    {
        return Err(
            Error::other("it changed while it was read").hint("run again once nothing is writing to it")
        );
    }
    Ok(Node::new(meta_of(stat, xattrs), Body::File(content)))
}

fn reference(writer: &Writer, file: Handle<'_>) -> Option<Content> {
    let value = file.get(REFERENCE_XATTR).ok()??;
    Content::decode(&mut Decoder::new(value.strip_prefix(&writer.cas().store().format().id.0)?)).ok()
}
