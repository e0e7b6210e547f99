//! A bounded set of threads for work that may block.
//!
//! Threads start when they are needed, and end when they have been idle for a while. Work that its caller
//! waits for is never queued: with no thread free, the caller does it. So pools cannot deadlock, however
//! they nest, and one caller's stalled work never holds up another's.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex};

/// Room for recursion through a tree of the greatest allowed depth. Pages are committed only when used.
pub(crate) const STACK_BYTES: usize = 64 << 20;
const IDLE_TIME: Duration = Duration::from_secs(10);

type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

pub(crate) struct Pool {
    name: &'static str,
    max_threads: usize,
    state: Mutex<State>,
    queued: Condvar,
}

struct State {
    jobs: VecDeque<Job<'static>>,
    threads: usize,
    busy: usize,
}

/// The result of work that was started. Dropping it lets the work finish unheard.
pub(crate) struct Task<T>(Receiver<thread::Result<T>>);

impl<T> Task<T> {
    /// Waits for the work, and passes its panic on.
    pub(crate) fn join(self) -> T {
        self.0.recv().expect("started work is never dropped").unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Like [`Self::join`], but gives up after `timeout`.
    pub(crate) fn join_within(self, timeout: Duration) -> Option<T> {
        Some(self.0.recv_timeout(timeout).ok()?.unwrap_or_else(|panic| resume_unwind(panic)))
    }
}

fn package<'a, T: Send + 'a>(work: impl FnOnce() -> T + Send + 'a) -> (Job<'a>, Task<T>) {
    let (done, result) = crossbeam_channel::bounded(1);
    (Box::new(move || drop(done.send(catch_unwind(AssertUnwindSafe(work))))), Task(result))
}

impl Pool {
    pub(crate) const fn new(name: &'static str, max_threads: usize) -> Self {
        let state = Mutex::new(State { jobs: VecDeque::new(), threads: 0, busy: 0 });
        Self { name, max_threads, state, queued: Condvar::new() }
    }

    /// Runs `work` on one of the threads, after whatever was queued before it.
    pub(crate) fn queue<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Task<T> {
        let ((job, task), mut state) = (package(work), self.state.lock());
        let has_thread = self.find_thread(&mut state) || state.threads > 0;
        assert!(has_thread, "the system allows no thread for {}", self.name);
        state.jobs.push_back(job);
        self.queued.notify_one();
        task
    }

    /// Runs `work` on a free thread, or else on this one.
    pub(crate) fn start<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Task<T> {
        let (job, task) = package(work);
        self.hand_over(job).unwrap_or_else(|job| job());
        task
    }

    /// Gives `body` a way to start work that borrows. It returns once all of that has ended.
    pub(crate) fn scope<'env, R>(&'static self, body: impl FnOnce(&Scope<'env>) -> R) -> R {
        let (running, ended) = crossbeam_channel::bounded(0);
        body(&Scope { pool: self, running: Some(running), ended, borrowed: PhantomData })
    }

    fn hand_over(&'static self, job: Job<'static>) -> Result<(), Job<'static>> {
        let mut state = self.state.lock();
        if !self.find_thread(&mut state) {
            return Err(job);
        }
        state.jobs.push_back(job);
        self.queued.notify_one();
        Ok(())
    }

    /// Whether a thread is free for one more job, if need be a new one.
    fn find_thread(&'static self, state: &mut State) -> bool {
        if state.threads > state.busy + state.jobs.len() {
            return true;
        }
        let thread = thread::Builder::new().name(self.name.into()).stack_size(STACK_BYTES);
        let started = state.threads < self.max_threads && thread.spawn(|| self.work()).is_ok();
        state.threads += usize::from(started);
        started
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.jobs.pop_front() {
                state.busy += 1;
                parking_lot::MutexGuard::unlocked(&mut state, job);
                state.busy -= 1;
            } else if self.queued.wait_for(&mut state, IDLE_TIME).timed_out() && state.jobs.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}

pub(crate) struct Scope<'env> {
    pool: &'static Pool,
    /// Each job holds a clone until it has let go of all that it borrows.
    running: Option<Sender<()>>,
    ended: Receiver<()>,
    borrowed: PhantomData<&'env mut &'env ()>,
}

impl<'env> Scope<'env> {
    /// Like [`Pool::start`].
    pub(crate) fn start<T: Send + 'env>(&self, work: impl FnOnce() -> T + Send + 'env) -> Task<T> {
        let ((job, task), running) = (package(work), self.running.clone());
        // SAFETY: only the lifetime changes. `running` is dropped after the job has been run and dropped,
        // and this scope, which cannot be leaked and does not outlive 'env, waits for that when it ends.
        let job = unsafe { std::mem::transmute::<Job<'env>, Job<'static>>(job) };
        let counted = Box::new(move || {
            job();
            drop(running);
        });
        self.pool.hand_over(counted).unwrap_or_else(|job| job());
        task
    }
}

impl Drop for Scope<'_> {
    fn drop(&mut self) {
        self.running = None;
        let _ = self.ended.recv();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn work_beyond_the_bound_runs_on_its_caller() {
        static POOL: Pool = Pool::new("test", 2);
        let (release, held) = crossbeam_channel::unbounded::<()>();
        let stalled =
            [held.clone(), held].map(|held| POOL.start(move || (held.recv(), thread::current().id()).1));
        assert_eq!(POOL.start(|| thread::current().id()).join(), thread::current().id());
        let queued = POOL.queue(|| thread::current().id());
        drop(release);
        let threads: HashSet<_> = stalled.into_iter().chain([queued]).map(Task::join).collect();
        assert!(threads.len() <= 2 && !threads.contains(&thread::current().id()));
    }

    #[test]
    fn a_scope_outlasts_its_work_even_when_it_panics() {
        static POOL: Pool = Pool::new("test", 4);
        let finished = AtomicUsize::new(0);
        let slowly = || {
            thread::sleep(Duration::from_millis(30));
            finished.fetch_add(1, SeqCst);
        };
        let body = || {
            POOL.scope(|scope| {
                (0..3).for_each(|_| drop(scope.start(slowly)));
                scope.start(|| panic!("passed on")).join()
            })
        };
        assert!(catch_unwind(AssertUnwindSafe(body)).is_err());
        assert_eq!(finished.load(SeqCst), 3);
    }
}
