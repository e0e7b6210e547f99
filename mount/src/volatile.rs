//! Keeps the kernel's copy of volatile directories from going stale.
//!
//! Their entries expire by themselves. Their listings would not, because without `opendir` the kernel
//! caches every listing, so those are dropped here. Only what was served within the last
//! [`VOLATILE_TTL`] can still be cached, which makes bringing the kernel up to date cheap.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::inodes::Inodes;
use crate::node::NodeId;

pub(crate) const VOLATILE_TTL: Duration = Duration::from_secs(1);
pub(crate) const SWEEP_INTERVAL: Duration = Duration::from_millis(200);

type NameInDir = (INodeNo, Vec<u8>);

#[derive(Default)]
pub(crate) struct Served {
    entries: Mutex<HashMap<NameInDir, (NodeId, Instant)>>,
    listings: Mutex<HashMap<INodeNo, Instant>>,
}

impl Served {
    pub(crate) fn entry(&self, dir: INodeNo, name: &[u8], id: NodeId) {
        self.entries.lock().insert((dir, name.to_vec()), (id, Instant::now()));
    }

    pub(crate) fn listing(&self, dir: INodeNo) {
        self.listings.lock().entry(dir).or_insert_with(Instant::now);
    }

    /// No lock is held during a notification, which may wait for a request to be answered.
    pub(crate) fn sweep(&self, kernel: &Notifier) {
        self.entries.lock().retain(|_, (_, served)| served.elapsed() < 2 * VOLATILE_TTL);
        let is_old = |_: &INodeNo, served: &mut Instant| served.elapsed() >= VOLATILE_TTL / 2;
        let old: Vec<_> = self.listings.lock().extract_if(is_old).collect();
        old.into_iter().for_each(|(dir, _)| drop(kernel.inval_inode(dir, 0, 0)));
    }

    /// Drops what has changed. An unchanged entry must stay: dropping it would cut off every working
    /// directory below it.
    pub(crate) fn refresh(&self, kernel: &Notifier, inodes: &Inodes) {
        let entries: Vec<_> = self.entries.lock().iter().map(|(key, (id, _))| (key.clone(), *id)).collect();
        for ((dir, name), served) in entries {
            let now = inodes.get(dir).and_then(|dir| dir.lookup(&name));
            if now.is_ok_and(|now| now.is_none_or(|node| node.id() != served)) {
                let _ = kernel.inval_entry(dir, OsStr::from_bytes(&name));
            }
        }
        // They stay listed, in case a listing that began before the change is still under way.
        let listings: Vec<_> = self.listings.lock().keys().copied().collect();
        listings.into_iter().for_each(|dir| drop(kernel.inval_inode(dir, 0, 0)));
    }
}
