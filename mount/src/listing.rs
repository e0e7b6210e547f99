//! Listings, and which of them the kernel may keep.
//!
//! Without `opendir`, all readers of a directory share one cached listing. The kernel starts to use it
//! once some reader has had an empty reply, and checks it for changes only at offset 0
//! (`fs/fuse/readdir.c`). Readers that overlap a change then miss entries, or see deleted ones. So a
//! directory that has changed since its first listing never gets an empty reply. Its listings end with
//! a reply that is too short to hold an entry, which a reader takes for the end just the same.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Generation, INodeNo, ReplyDirectoryPlus, RequestId};

use crate::attributes::file_attr;
use crate::node::{Answer, Attr, Kind};
use crate::server::{FOREVER, Server};

/// `.` and `..` take the first two offsets of a listing.
const DOTS: u64 = 2;

#[derive(PartialEq)]
pub(crate) enum Listed {
    /// Some entries, or the end of a listing that the kernel may keep.
    AsItIs,
    EndNotToBeKept,
}

impl Server {
    /// Fails only if nothing was added, so that every counted lookup reaches the kernel.
    pub(crate) fn list(&self, ino: INodeNo, offset: u64, reply: &mut ReplyDirectoryPlus) -> Answer<Listed> {
        let dir = self.inodes.get(ino)?;
        let own = dir.attr()?;
        let is_unchanged = self.inodes.is_as_first_listed(ino, own.ctime);
        let mut dots =
            [(1, ".", ino), (2, "..", self.inodes.parent(ino))].into_iter().skip(offset.min(DOTS) as usize);
        let mut add_dots = |reply: &mut ReplyDirectoryPlus| {
            for (offset, name, ino) in dots.by_ref() {
                let _ = reply.add(ino, offset, name, &FOREVER, &file_attr(ino, &own), Generation(0));
            }
        };
        let (mut added, mut failure) = (false, None);
        let listed = dir.list(offset.saturating_sub(DOTS), &mut |position, name, node| {
            let attr = if node.is_costly_to_stat() { Ok(withheld(own)) } else { node.attr() };
            let Ok(attr) = attr.inspect_err(|error| failure = Some(*error)) else { return false };
            let found = self.found_as(ino, &*dir, name, &node, &attr);
            if self.pushes_ahead_in(&*dir) {
                self.inodes.note_position(found.attr.ino, position);
            }
            add_dots(reply);
            let (name, ttl) = (OsStr::from_bytes(name), found.name_ttl.min(self.attr_ttl(&found.attr)));
            let full = reply.add(found.attr.ino, position + DOTS, name, &ttl, &found.attr, found.generation);
            if full {
                self.inodes.forget(found.attr.ino, 1);
            }
            added |= !full;
            !full
        });
        if let Some(failure) = listed.err().or(failure).filter(|_| !added) {
            return Err(failure);
        }
        add_dots(reply);
        let may_be_kept = is_unchanged && !dir.is_volatile();
        Ok(if added || offset < DOTS || may_be_kept { Listed::AsItIs } else { Listed::EndNotToBeKept })
    }

    pub(crate) fn send_listing(&self, request: RequestId, reply: ReplyDirectoryPlus, listed: Listed) {
        if listed == Listed::EndNotToBeKept
            && let Some(device) = self.device.get()
        {
            // `fuser` cannot make this reply. Its own comes second, and the kernel ignores that.
            let _ = rustix::io::write(device, &reply_without_entries(request));
        }
        reply.ok();
    }
}

/// Attributes that make the kernel list a file and learn nothing of it: it drops those with an impossible size,
/// and forgets the lookup (`fuse_direntplus_link`). `fuser` can leave them out only with the inode number.
fn withheld(any: Attr) -> Attr {
    Attr { kind: Kind::File, size: u64::MAX, ..any }
}

/// A `fuse_out_header` (length, error and request), and eight zeros.
fn reply_without_entries(request: RequestId) -> [u8; 24] {
    let mut reply = [0; 24];
    reply[..4].copy_from_slice(&24_u32.to_ne_bytes());
    reply[8..16].copy_from_slice(&request.0.to_ne_bytes());
    reply
}
