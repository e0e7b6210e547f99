//! Drops set-id bits when a file changes, which the kernel leaves to us (`FUSE_HANDLE_KILLPRIV_V2`).
//!
//! Before a write, the kernel announces that with a `setattr` that changes nothing. It sends the very
//! same for `chown(-1, -1)`, by any user. So only an owner's is acted on, and each request that changes
//! content drops the bits by itself.

use fuser::INodeNo;

use crate::node::{Answer, Caller, Changes, Failure, Kind, Node};
use crate::server::Server;

const SET_ID: u16 = 0o6000;

impl Server {
    /// Call it before `caller`, who lacks `CAP_FSETID`, changes the content of `node`.
    pub(crate) fn drop_set_id(&self, ino: INodeNo, node: &dyn Node, caller: Caller) -> Answer<()> {
        if node.drop_set_id(caller)? {
            // The kernel would go on executing the file with the mode that it has cached.
            self.expire_attr(ino);
        }
        Ok(())
    }

    pub(crate) fn change_nothing(&self, ino: INodeNo, node: &dyn Node, caller: Caller) -> Answer<()> {
        let attr = node.attr()?;
        if caller.uid == 0 || caller.uid == attr.uid {
            return node.change(&Changes { clear_set_id: true, ..Changes::default() }, caller);
        }
        let would_lose_bits = attr.kind != Kind::Dir && attr.mode & SET_ID != 0;
        if would_lose_bits && !self.inodes.has_writers(ino) {
            return Err(Failure::Errno(libc::EPERM));
        }
        Ok(())
    }
}
