//! The inodes that the kernel holds.
//!
//! An inode number is the first eight bytes of a node's id, so it is the same after a `forget` and on
//! another mount. If two live nodes would share one, the later takes the next free number.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{Generation, INodeNo};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::node::{Answer, Failure, Node, NodeId};

/// The number that a node has unless another took it first.
pub(crate) fn number_of(id: NodeId) -> INodeNo {
    // 63 bits, because some programs keep inode numbers in signed integers.
    INodeNo((u64::from_le_bytes(*id.0.first_chunk().expect("an id has 16 bytes")) >> 1).max(2))
}

/// Tells apart nodes that have had the same number. The kernel keeps 32 bits, and has 0 for the root.
pub(crate) fn generation_of(ino: INodeNo, id: NodeId) -> Generation {
    let bits = u32::from_le_bytes(*id.0.last_chunk().expect("an id has 16 bytes"));
    Generation(if ino == INodeNo::ROOT { 0 } else { bits.into() })
}

struct Held {
    node: Arc<dyn Node>,
    usage: Usage,
    /// Where it was in its parent's last listing. Only speed depends on it, so it is not handed over.
    position: Option<NonZeroU64>,
}

impl Held {
    fn new(node: Arc<dyn Node>, usage: Usage) -> Self {
        Self { node, usage, position: None }
    }
}

/// What the kernel is doing with an inode.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    parent: u64,
    lookups: u64,
    /// Whether it was opened, or else read or pushed on a mount without `open` requests.
    opened: bool,
    /// How often it is open for writing, and how often of those for reading too.
    writers: u32,
    mappers: u32,
    /// Whether it is after 1970, and how far from then. `SystemTime` cannot be saved if it is before.
    ctime_when_first_listed: Option<(bool, Duration)>,
}

pub(crate) type SavedInode = (u64, Usage);

pub(crate) struct Inodes(Mutex<HashMap<INodeNo, Held>>);

impl Inodes {
    pub(crate) fn new(root: Arc<dyn Node>) -> Self {
        let root = Held::new(root, Usage { parent: INodeNo::ROOT.0, lookups: 1, ..Usage::default() });
        Self(Mutex::new(HashMap::from([(INodeNo::ROOT, root)])))
    }

    pub(crate) fn get(&self, ino: INodeNo) -> Answer<Arc<dyn Node>> {
        self.0.lock().get(&ino).map(|held| held.node.clone()).ok_or(Failure::Errno(libc::ESTALE))
    }

    pub(crate) fn parent(&self, ino: INodeNo) -> INodeNo {
        self.0.lock().get(&ino).map_or(INodeNo::ROOT, |held| INodeNo(held.usage.parent))
    }

    pub(crate) fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub(crate) fn numbers(&self) -> HashSet<INodeNo> {
        self.0.lock().keys().copied().collect()
    }

    /// Counts one lookup of `node`, and tells whether it is the only one.
    pub(crate) fn hold(&self, parent: INodeNo, node: &Arc<dyn Node>) -> (INodeNo, bool) {
        let mut ino = number_of(node.id());
        loop {
            match self.count_lookup(ino, parent, node) {
                Some(lookups) => return (ino, lookups == 1),
                None => ino.0 += 1,
            }
        }
    }

    /// Counts one lookup of `node` as `ino`, unless another node has that number.
    pub(crate) fn hold_as(&self, ino: INodeNo, parent: INodeNo, node: &Arc<dyn Node>) -> bool {
        self.count_lookup(ino, parent, node).is_some()
    }

    fn count_lookup(&self, ino: INodeNo, parent: INodeNo, node: &Arc<dyn Node>) -> Option<u64> {
        let mut table = self.0.lock();
        let held = table.entry(ino).or_insert_with(|| Held::new(node.clone(), Usage::default()));
        if held.node.id() != node.id() {
            return None;
        }
        held.usage.lookups += 1;
        held.usage.parent = parent.0;
        Some(held.usage.lookups)
    }

    /// Tells whether this is the first call since the kernel came to hold the inode.
    pub(crate) fn mark_opened(&self, ino: INodeNo) -> bool {
        self.0.lock().get_mut(&ino).is_some_and(|held| !std::mem::replace(&mut held.usage.opened, true))
    }

    /// Like [`Self::mark_opened`], unless the number has passed to another node.
    pub(crate) fn mark_opened_as(&self, ino: INodeNo, id: NodeId) -> bool {
        let mut table = self.0.lock();
        let held = table.get_mut(&ino).filter(|held| held.node.id() == id);
        held.is_some_and(|held| !std::mem::replace(&mut held.usage.opened, true))
    }

    /// The number of a node that the kernel holds and has not opened.
    pub(crate) fn unopened(&self, id: NodeId) -> Option<INodeNo> {
        let ino = number_of(id);
        self.0.lock().get(&ino).filter(|held| held.node.id() == id && !held.usage.opened).map(|_| ino)
    }

    pub(crate) fn note_position(&self, ino: INodeNo, position: u64) {
        if let Some(held) = self.0.lock().get_mut(&ino) {
            held.position = NonZeroU64::new(position);
        }
    }

    /// The directory that listed an inode, and its position there.
    pub(crate) fn place_in_listing(&self, ino: INodeNo) -> Option<(INodeNo, u64)> {
        self.0.lock().get(&ino).and_then(|held| Some((INodeNo(held.usage.parent), held.position?.get())))
    }

    /// Counts a handle for writing that was opened (1) or released (-1).
    pub(crate) fn count_writer(&self, ino: INodeNo, can_map: bool, change: i32) {
        if let Some(held) = self.0.lock().get_mut(&ino) {
            held.usage.writers = held.usage.writers.saturating_add_signed(change);
            held.usage.mappers = held.usage.mappers.saturating_add_signed(if can_map { change } else { 0 });
        }
    }

    pub(crate) fn has_writers(&self, ino: INodeNo) -> bool {
        self.0.lock().get(&ino).is_some_and(|held| held.usage.writers > 0)
    }

    /// Whether the kernel may have dirty pages of it.
    pub(crate) fn may_be_mapped(&self, ino: INodeNo) -> bool {
        self.0.lock().get(&ino).is_some_and(|held| held.usage.mappers > 0)
    }

    pub(crate) fn all_that_may_be_mapped(&self) -> Vec<INodeNo> {
        self.0.lock().iter().filter(|(_, held)| held.usage.mappers > 0).map(|(ino, _)| *ino).collect()
    }

    /// Notes a listing of a directory, and tells whether its ctime is as at the first.
    pub(crate) fn is_as_first_listed(&self, ino: INodeNo, ctime: SystemTime) -> bool {
        let now = ctime
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| (false, before.duration()), |after| (true, after));
        self.0
            .lock()
            .get_mut(&ino)
            .is_none_or(|held| *held.usage.ctime_when_first_listed.get_or_insert(now) == now)
    }

    /// Every inode, and in the same order its node. The root is the first.
    pub(crate) fn save(&self) -> (Vec<SavedInode>, Vec<Arc<dyn Node>>) {
        let table = self.0.lock();
        let others = table.iter().filter(|(ino, _)| **ino != INodeNo::ROOT);
        let all = table.get_key_value(&INodeNo::ROOT).into_iter().chain(others);
        all.map(|(ino, held)| ((ino.0, held.usage.clone()), held.node.clone())).unzip()
    }

    pub(crate) fn restore(&self, inodes: Vec<SavedInode>, nodes: Vec<Arc<dyn Node>>) {
        let held =
            inodes.into_iter().zip(nodes).map(|((ino, usage), node)| (INodeNo(ino), Held::new(node, usage)));
        self.0.lock().extend(held);
    }

    /// Notes a rename, for the `..` of a directory.
    pub(crate) fn moved(&self, node: &Arc<dyn Node>, parent: INodeNo) {
        self.forget(self.hold(parent, node).0, 1);
    }

    pub(crate) fn forget(&self, ino: INodeNo, lookups: u64) {
        let mut table = self.0.lock();
        let Entry::Occupied(mut held) = table.entry(ino) else { return };
        held.get_mut().usage.lookups = held.get().usage.lookups.saturating_sub(lookups);
        if held.get().usage.lookups > 0 || ino == INodeNo::ROOT {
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
