//! Keeps the kernel's copy of volatile directories from going stale.
//!
//! Their listings are never cached, and their entries expire by themselves. Only what was served within
//! the last [`VOLATILE_TTL`] can still be cached, which makes bringing the kernel up to date cheap.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::inodes::Inodes;
use crate::node::NodeId;

pub(crate) const VOLATILE_TTL: Duration = Duration::from_secs(1);
pub(crate) const SWEEP_INTERVAL: Duration = VOLATILE_TTL;

type NameInDir = (INodeNo, Vec<u8>);

/// A directory, a name in it, and the id of what that was.
pub(crate) type ServedEntry = (u64, Vec<u8>, [u8; 16]);

#[derive(Default)]
pub(crate) struct Served {
    entries: Mutex<HashMap<NameInDir, (NodeId, Instant)>>,
}

impl Served {
    pub(crate) fn entry(&self, dir: INodeNo, name: &[u8], id: NodeId) {
        self.entries.lock().insert((dir, name.to_vec()), (id, Instant::now()));
    }

    pub(crate) fn save(&self) -> Vec<ServedEntry> {
        self.entries.lock().iter().map(|((dir, name), (id, _))| (dir.0, name.clone(), id.0)).collect()
    }

    pub(crate) fn restore(&self, entries: Vec<ServedEntry>) {
        entries.into_iter().for_each(|(dir, name, id)| self.entry(INodeNo(dir), &name, NodeId(id)));
    }

    pub(crate) fn sweep(&self) {
        self.entries.lock().retain(|_, (_, served)| served.elapsed() < 2 * VOLATILE_TTL);
    }

    /// Drops what has changed. An unchanged entry must stay: dropping it would cut off every working
    /// directory below it. No lock is held during a notification, which may wait for a request.
    pub(crate) fn refresh(&self, kernel: &Notifier, inodes: &Inodes) {
        let entries: Vec<_> = self.entries.lock().iter().map(|(key, (id, _))| (key.clone(), *id)).collect();
        for ((dir, name), served) in entries {
            let now = inodes.get(dir).and_then(|dir| dir.lookup(&name));
            if now.is_ok_and(|now| now.is_none_or(|node| node.id() != served)) {
                let _ = kernel.inval_entry(dir, OsStr::from_bytes(&name));
            }
        }
    }
}
