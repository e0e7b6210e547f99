//! Puts small immutable files into the page cache before they are read, which spares a `read` for each.
//!
//! The kernel locks each page that it is given, and so waits for any `read` of it that we have yet to answer.
//! Not even `kill -9` ends that wait. So a file is pushed only while no read of it can be expected:
//!
//! - With `open` requests, before the first is answered.
//! - Without, ahead of a program that reads a directory in the order of its listing. That program must be the
//!   directory's only reader, and is kept waiting for its present read meanwhile. Should another begin on the
//!   very file that is being pushed, a second thread answers it.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fuser::INodeNo;
use parking_lot::Mutex;

use crate::linger::has_request;
use crate::node::{Kind, Node};
use crate::server::Server;

/// No more than the kernel would read ahead anyway.
const MAX_FILE_BYTES: u64 = 128 << 10;
/// How many files are pushed at first. That doubles each time the reader gets to the end of them.
const FIRST_WINDOW: usize = 16;
const MAX_WINDOW: usize = 64;
/// How far a listing is searched for small files.
const MAX_ENTRIES: usize = 256;
/// A directory has no reader once it has not been read for this long.
const RUN_TTL: Duration = Duration::from_secs(1);

/// A thread's id.
type Reader = u32;

#[derive(Default)]
pub(crate) struct Pushes {
    /// Every open of a small file passes one of these, chosen by its inode number.
    first_opens: [Mutex<()>; 16],
    runs: Mutex<Runs>,
    /// Only one thread pushes ahead, so that another is always free for a read that it may be waiting for.
    turn: Mutex<()>,
}

#[derive(Default)]
struct Runs {
    by_dir: HashMap<INodeNo, Run>,
    /// Who last read in order. It need not show that again in each directory of a tree.
    walker: Option<Reader>,
}

/// The recent reads of a directory's small files.
struct Run {
    /// Who made them, unless several did.
    reader: Option<Reader>,
    last_read: Instant,
    /// The file that would continue the run, and how many to push then.
    next: Option<(INodeNo, usize)>,
}

impl Runs {
    /// Notes a read, and tells how many files to push for it. With `None`, others read the directory too.
    fn note_read(&mut self, dir: INodeNo, ino: INodeNo, reader: Reader) -> Option<usize> {
        let last_read = Instant::now();
        let next = (self.walker == Some(reader)).then_some((ino, FIRST_WINDOW));
        let run = self.by_dir.entry(dir).or_insert(Run { reader: Some(reader), last_read, next });
        (run.reader, run.last_read) = (run.reader.filter(|known| *known == reader), last_read);
        run.reader?;
        let window = run.next.take().filter(|(next, _)| *next == ino).map(|(_, window)| window);
        self.walker = window.map(|_| reader);
        Some(window.unwrap_or(0))
    }

    fn has_one_reader(&self, dir: INodeNo) -> bool {
        self.by_dir.get(&dir).is_some_and(|run| run.reader.is_some())
    }
}

fn size_to_push(node: &dyn Node) -> Option<u32> {
    let attr = (node.is_immutable() && !node.is_costly_to_stat()).then(|| node.attr())?.ok()?;
    (attr.kind == Kind::File && (1..=MAX_FILE_BYTES).contains(&attr.size)).then_some(attr.size as u32)
}

impl Pushes {
    pub(crate) fn sweep(&self) {
        self.runs.lock().by_dir.retain(|_, run| run.last_read.elapsed() < RUN_TTL);
    }
}

impl Server {
    /// Call it before an open for reading is answered. It also spares the `getattr` that follows a read.
    pub(crate) fn push_on_first_open(&self, ino: INodeNo, node: &dyn Node) {
        let Some(size) = size_to_push(node) else { return };
        let first_opens = &self.pushes.first_opens;
        let _other_opens_wait = first_opens[ino.0 as usize % first_opens.len()].lock();
        if self.inodes.mark_opened(ino)
            && let (Some(kernel), Ok(bytes)) = (self.kernel.get(), node.read(0, size))
        {
            let _ = kernel.store(ino, 0, &bytes);
        }
    }

    /// Listing a volatile directory again could ask the store.
    pub(crate) fn pushes_ahead_in(&self, dir: &dyn Node) -> bool {
        self.no_open.load(Relaxed) && !dir.is_volatile()
    }

    /// Call it first for each read, on the thread that took the request. It fetches nothing.
    pub(crate) fn push_ahead_of(&self, ino: INodeNo, reader: Reader) {
        if !self.no_open.load(Relaxed) || !self.inodes.mark_opened(ino) {
            return;
        }
        self.fs.forbid_waiting();
        let is_small = self.inodes.get(ino).is_ok_and(|node| size_to_push(&*node).is_some());
        let Some((dir, position)) = self.inodes.place_in_listing(ino).filter(|_| is_small) else { return };
        let Some(window) = self.pushes.runs.lock().note_read(dir, ino, reader) else { return };
        if let Some(next) = self.push_files_after(dir, position, window)
            && let Some(run) = self.pushes.runs.lock().by_dir.get_mut(&dir)
        {
            run.next = Some((next, (2 * window).clamp(FIRST_WINDOW, MAX_WINDOW)));
        }
    }

    /// Pushes up to `count` unread small files, and returns the first that it did not.
    fn push_files_after(&self, dir: INodeNo, position: u64, mut count: usize) -> Option<INodeNo> {
        let listed = self.inodes.get(dir).ok().filter(|dir| self.pushes_ahead_in(&**dir))?;
        let turn = self.pushes.turn.try_lock();
        let (mut entries, mut left) = (0, None);
        let _ = listed.list(position, &mut |_, _, node| {
            if let (Some(ino), Some(size)) = (self.inodes.unopened(node.id()), size_to_push(&*node)) {
                if turn.is_some() && count > 0 && self.push_if_unread(dir, ino, &*node, size) {
                    count -= 1;
                } else {
                    left = Some(ino);
                }
            }
            entries += 1;
            left.is_none() && entries < MAX_ENTRIES
        });
        left
    }

    /// False if the bytes are not at hand, or if someone else may be about to read them.
    fn push_if_unread(&self, dir: INodeNo, ino: INodeNo, node: &dyn Node, size: u32) -> bool {
        let (Some(kernel), Some(device)) = (self.kernel.get(), self.device.get()) else { return false };
        let Ok(bytes) = node.read(0, size) else { return false };
        let is_quiet = !has_request(device) && self.pushes.runs.lock().has_one_reader(dir);
        is_quiet && self.inodes.mark_opened_as(ino, node.id()) && kernel.store(ino, 0, &bytes).is_ok()
    }
}
