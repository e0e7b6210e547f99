//! Threads for work that waits on the store, and for work that keeps a core busy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};
use parking_lot::{Condvar, Mutex};

use super::error::{Error, Result};
use super::patience::{Wait, may_wait};
use super::pool::{Pool, STACK_BYTES, Task};

const REQUESTS_AT_ONCE: usize = 16;
static REQUESTS: Pool = Pool::new("request", 128);

/// Applies `request` to every item with several in flight. Results keep their order, and the first
/// failure stops the rest.
pub(crate) fn map_requests<T: Sync, R: Send>(
    items: &[T],
    request: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    if items.len() > 1 {
        may_wait(Wait::Store)?;
    }
    let (stopped, results) = (AtomicBool::new(false), Mutex::new(Vec::with_capacity(items.len())));
    share_out(&REQUESTS, REQUESTS_AT_ONCE, items.iter().enumerate(), |(at, item)| {
        if !stopped.load(Relaxed) {
            let result = request(item);
            stopped.fetch_or(result.is_err(), Relaxed);
            results.lock().push((at, result));
        }
    });
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|(at, _)| *at);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Gives each item, in order, to `work` on this thread or on one of a few from `pool`.
pub(crate) fn share_out<T>(
    pool: &'static Pool,
    threads: usize,
    items: impl ExactSizeIterator<Item = T> + Send,
    work: impl Fn(T) + Sync,
) {
    let (threads, items) = (threads.min(items.len()), Mutex::new(items));
    let next = || items.lock().next();
    let take_part = || std::iter::from_fn(next).for_each(&work);
    pool.scope(|scope| {
        let helpers: Vec<_> = (1..threads).map(|_| scope.start(take_part)).collect();
        take_part();
        helpers.into_iter().for_each(Task::join);
    });
}

/// How many threads hash and compress. The cap bounds an upload's memory on a large host.
pub(crate) fn worker_count() -> usize {
    thread::available_parallelism().map_or(2, usize::from).clamp(2, 8)
}

/// Threads for one operation that keeps them busy.
pub(crate) fn worker_pool(threads: usize) -> Result<rayon::ThreadPool> {
    rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .stack_size(STACK_BYTES)
        .build()
        .map_err(|cause| Error::other(format!("cannot start worker threads: {cause}")))
}

/// For the few threads that last as long as what they serve. Other work goes to a [`Pool`].
pub(crate) fn spawn<R: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> R + Send + 'static,
) -> thread::JoinHandle<R> {
    let builder = thread::Builder::new().name(name.into()).stack_size(STACK_BYTES);
    builder.spawn(work).expect("the system allows another thread")
}

/// Waits for a thread, and passes its panic on.
pub(crate) fn join<R>(thread: thread::JoinHandle<R>) -> R {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Calls a function at intervals until dropped. Dropping does not wait for a call under way.
pub(crate) struct Ticker {
    _stop: Sender<()>,
}

impl Ticker {
    pub(crate) fn start(name: &str, interval: Duration, mut tick: impl FnMut() + Send + 'static) -> Self {
        let (stop, stopped) = crossbeam_channel::bounded(0);
        spawn(name, move || {
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                tick();
            }
        });
        Self { _stop: stop }
    }
}

/// A bound on how many of something are under way.
pub(crate) struct Slots {
    free: Mutex<usize>,
    freed: Condvar,
}

pub(crate) struct HeldSlot<'a>(&'a Slots);

impl Slots {
    pub(crate) const fn new(count: usize) -> Self {
        Self { free: Mutex::new(count), freed: Condvar::new() }
    }

    /// Waits for a slot.
    pub(crate) fn take(&self) -> HeldSlot<'_> {
        let mut free = self.free.lock();
        self.freed.wait_while(&mut free, |free| *free == 0);
        *free -= 1;
        HeldSlot(self)
    }

    pub(crate) fn try_take(&self) -> Option<HeldSlot<'_>> {
        let mut free = self.free.lock();
        *free = free.checked_sub(1)?;
        Some(HeldSlot(self))
    }
}

impl Drop for HeldSlot<'_> {
    fn drop(&mut self) {
        *self.0.free.lock() += 1;
        self.0.freed.notify_one();
    }
}
