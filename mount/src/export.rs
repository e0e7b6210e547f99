//! Finds inodes by number, for the file handles of NFS and `open_by_handle_at`.
//!
//! The kernel asks with a lookup of `.` or `..`. A handle holds an inode's number and its generation, which
//! are 95 bits of the node's id, and the kernel compares both. So it leads to the same node or is stale.

use std::sync::Arc;

use fuser::INodeNo;

use crate::attributes::file_attr;
use crate::inodes::{generation_of, number_of};
use crate::node::{Answer, Failure, Node};
use crate::server::{FOREVER, Found, Server};

const STALE: Failure = Failure::Errno(libc::ESTALE);
/// Deeper than any tree. Damaged notes could form a loop.
const MAX_DEPTH: usize = 1 << 16;

impl Server {
    /// Counts one lookup of `ino`, which the kernel may have forgotten.
    pub(crate) fn lookup_number(&self, ino: INodeNo) -> Answer<Found> {
        let (node, parent) = match self.inodes.get(ino) {
            Ok(node) => (node, self.inodes.parent(ino)),
            Err(_) => self.retrace(ino)?,
        };
        let attr = file_attr(ino, &node.attr()?);
        if !self.inodes.hold_as(ino, parent, &node) {
            return Err(STALE);
        }
        Ok(Found { attr, generation: generation_of(ino, node.id()), name_ttl: FOREVER })
    }

    /// Looks up the noted names from the nearest directory that is held, and gives the node and its parent.
    fn retrace(&self, ino: INodeNo) -> Answer<(Arc<dyn Node>, INodeNo)> {
        let trail = self.trail.as_ref().ok_or(STALE)?;
        let unreadable = |cause| {
            tracing::error!("cannot read the notes on file handles: {cause}");
            Failure::Errno(libc::EIO)
        };
        let (mut steps, mut at) = (Vec::new(), ino);
        let mut node = loop {
            let place = trail.find(at).map_err(unreadable)?;
            let (dir, name) = place.filter(|_| steps.len() < MAX_DEPTH).ok_or(STALE)?;
            steps.push((at, dir, name));
            match self.inodes.get(dir) {
                Ok(node) => break node,
                Err(_) => at = dir,
            }
        };
        for (expected, _, name) in steps.iter().rev() {
            node = node.lookup(name)?.filter(|found| number_of(found.id()) == *expected).ok_or(STALE)?;
        }
        // A handle that is in use must not age out.
        steps.iter().for_each(|(ino, dir, name)| trail.note(*ino, *dir, name));
        Ok((node, steps[0].1))
    }

    /// Failing costs only handles, and only once the kernel has forgotten their inodes.
    pub(crate) fn flush_trail(&self) {
        if let Some(Err(cause)) = self.trail.as_ref().map(|trail| trail.flush(|| self.inodes.numbers())) {
            tracing::warn!("cannot write the notes on file handles: {cause}");
        }
    }
}
