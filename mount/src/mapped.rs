//! Pages that programs have dirtied through `mmap`, and that the kernel has not sent yet.
//!
//! The kernel writes them back before `fsync`, `fallocate` and `copy_file_range`. It does not before
//! other requests whose answer depends on them, so those have it done here. Only a file that is open for
//! both reading and writing can have such pages, and a mapping keeps its file open.
//!
//! Whatever calls [`Server::write_back`] waits for requests, and so must be served aside.

use std::ops::Range;
use std::time::Duration;

use fuser::{FileAttr, INodeNo};

use crate::attributes::is_hollow;
use crate::dispatch::{Dispatcher, Refusable};
use crate::node::Answer;
use crate::server::{FOREVER, Server};

pub(crate) const WHOLE_FILE: Range<u64> = 0..i64::MAX as u64;

impl Dispatcher {
    /// Like [`Self::serve`], once the dirty pages of `mapped`, if there is one, have come.
    pub(crate) fn serve_after_pages<R: Refusable, T>(
        &self,
        request: &'static str,
        mapped: Option<INodeNo>,
        reply: R,
        work: impl Fn(&Server, &mut R) -> Answer<T> + Send + 'static,
        send: impl FnOnce(&Server, R, T) + Send + 'static,
    ) {
        let Some(ino) = mapped else { return self.serve(request, reply, work, send) };
        let work = move |server: &Server, reply: &mut R| {
            server.write_back(ino, WHOLE_FILE);
            work(server, reply)
        };
        self.serve_aside(request, reply, work, send);
    }
}

impl Server {
    /// Returns once the dirty pages in `range` have come as writes. It also drops the clean ones.
    pub(crate) fn write_back(&self, ino: INodeNo, range: Range<u64>) {
        if let Some(kernel) = self.kernel.get().filter(|_| !range.is_empty()) {
            let _ = kernel.inval_inode(ino, range.start as i64, (range.end - range.start) as i64);
        }
    }

    /// Makes the kernel ask for the attributes again. It leaves pages alone, and never waits.
    pub(crate) fn expire_attr(&self, ino: INodeNo) {
        self.kernel.get().inspect(|kernel| drop(kernel.inval_inode(ino, -1, 0)));
    }

    pub(crate) fn attr_ttl(&self, attr: &FileAttr) -> Duration {
        if is_hollow(attr) && self.inodes.may_be_mapped(attr.ino) { Duration::ZERO } else { FOREVER }
    }

    /// Like [`crate::Node::seek`], but reports a hole only if no dirty page was in it.
    pub(crate) fn seek_in_mapped(&self, ino: INodeNo, offset: u64, hole: bool) -> Answer<Option<u64>> {
        let node = self.inodes.get(ino)?;
        let mut found = node.seek(offset, hole)?;
        loop {
            let gap = match found {
                Some(start) if hole => start..node.seek(start, false)?.unwrap_or(WHOLE_FILE.end),
                None if hole => return Ok(None),
                data => offset..data.unwrap_or(WHOLE_FILE.end),
            };
            self.write_back(ino, gap);
            let afterwards = node.seek(offset, hole)?;
            // Data can only have come nearer, within the gap. A hole that has moved on is a new gap.
            if afterwards == found || !hole {
                return Ok(afterwards);
            }
            found = afterwards;
        }
    }
}
