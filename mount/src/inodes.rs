//! The inodes that the kernel holds.
//!
//! An inode number is the first eight bytes of a node's id, so it is the same after a `forget` and on
//! another mount. If two live nodes would share one, the later takes the next free number.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use fuser::INodeNo;
use parking_lot::Mutex;

use crate::node::{Answer, Failure, Node};

struct Held {
    node: Arc<dyn Node>,
    parent: INodeNo,
    lookups: u64,
    opened: bool,
}

pub(crate) struct Inodes(Mutex<HashMap<INodeNo, Held>>);

impl Inodes {
    pub(crate) fn new(root: Arc<dyn Node>) -> Self {
        Self(Mutex::new(HashMap::from([(
            INodeNo::ROOT,
            Held { node: root, parent: INodeNo::ROOT, lookups: 1, opened: false },
        )])))
    }

    pub(crate) fn get(&self, ino: INodeNo) -> Answer<Arc<dyn Node>> {
        self.0.lock().get(&ino).map(|held| held.node.clone()).ok_or(Failure::Errno(libc::ESTALE))
    }

    pub(crate) fn parent(&self, ino: INodeNo) -> INodeNo {
        self.0.lock().get(&ino).map_or(INodeNo::ROOT, |held| held.parent)
    }

    pub(crate) fn count(&self) -> usize {
        self.0.lock().len()
    }

    /// Counts one lookup of `node`.
    pub(crate) fn hold(&self, parent: INodeNo, node: &Arc<dyn Node>) -> INodeNo {
        let id = node.id();
        // 63 bits, because some programs keep inode numbers in signed integers.
        let mut number = (u64::from_le_bytes(*id.0.first_chunk().expect("an id has 16 bytes")) >> 1).max(2);
        let mut table = self.0.lock();
        loop {
            let held = table.entry(INodeNo(number)).or_insert_with(|| Held {
                node: node.clone(),
                parent,
                lookups: 0,
                opened: false,
            });
            if held.lookups == 0 || held.node.id() == id {
                held.lookups += 1;
                held.parent = parent;
                return INodeNo(number);
            }
            number += 1;
        }
    }

    /// Tells whether this is the first call since the kernel came to hold the inode.
    pub(crate) fn mark_opened(&self, ino: INodeNo) -> bool {
        self.0.lock().get_mut(&ino).is_some_and(|held| !std::mem::replace(&mut held.opened, true))
    }

    /// Notes a rename, for the `..` of a directory.
    pub(crate) fn moved(&self, node: &Arc<dyn Node>, parent: INodeNo) {
        self.forget(self.hold(parent, node), 1);
    }

    pub(crate) fn forget(&self, ino: INodeNo, lookups: u64) {
        let mut table = self.0.lock();
        let Entry::Occupied(mut held) = table.entry(ino) else { return };
        held.get_mut().lookups = held.get().lookups.saturating_sub(lookups);
        if held.get().lookups > 0 || ino == INodeNo::ROOT {
            return;
        }
        let forgotten = held.remove();
        if table.len() < table.capacity() / 8 {
            table.shrink_to_fit();
        }
        // Dropping a node may take the file system's locks.
        drop(table);
        drop(forgotten);
    }
}
