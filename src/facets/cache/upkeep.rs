//! What a server does besides answering: it notes uses, evicts, folds the log and trims it.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::head::Head;
use super::key::Key;
use super::replica::{Policy, RemoteCache, State};
use super::segment::Edit;
use super::table::{Change, Moment, Table, Usage};
use crate::Result;
use crate::base::failpoint::failpoint;

const FOLD_BYTES: usize = 32 << 20;
const FOLD_SEGMENTS: usize = 2000;
const FOLD_AFTER: Duration = Duration::from_secs(60);
/// A server that has not read a segment by the time it goes must load the whole table again.
const TRIM_AFTER: Duration = Duration::from_secs(30);
const IDLE_LOOK_INTERVAL: Duration = Duration::from_secs(5);
const WRITER_LIFE: Duration = Duration::from_secs(60);
/// Evictions, with the folds that follow them, take at most one part in this many of the time.
const EVICTION_TIME_SHARE: u32 = 20;
/// Bounds a server's memory, whatever its other limits are.
const MAX_ENTRIES: u64 = 10_000_000;
const EVICTIONS_PER_COMMIT: usize = 100_000;

pub(crate) struct Upkeep {
    cache: Arc<RemoteCache>,
    looked: Instant,
    next_eviction: Instant,
    /// The last fold that was seen, and since when the log has had something after it.
    unfolded_since: (u64, Instant),
    /// A head whose folded segments are still there, and when it was seen.
    to_trim: Option<(Arc<Head>, Instant)>,
    /// The count of commits at the last turn.
    commits: u64,
}

impl Upkeep {
    pub(crate) const INTERVAL: Duration = Duration::from_secs(1);

    pub(crate) fn new(cache: Arc<RemoteCache>) -> Self {
        let now = Instant::now();
        Self { cache, looked: now, next_eviction: now, unfolded_since: (0, now), to_trim: None, commits: 0 }
    }

    /// A step that fails, as on a full disk, does not keep the others from making room.
    pub(crate) fn take_turn(&mut self) -> Result<()> {
        let cache = self.cache.clone();
        let commits = cache.commit_count.load(Relaxed);
        let is_idle = std::mem::replace(&mut self.commits, commits) == commits;
        cache.retire_writer(|shared| is_idle || shared.began.elapsed() >= WRITER_LIFE);
        if self.looked.elapsed() >= IDLE_LOOK_INTERVAL || !cache.is_in_step() {
            cache.catch_up()?;
            cache.host.cas.settle();
            self.looked = Instant::now();
        }
        [self.note_uses(), self.evict(), self.fold(), self.trim()].into_iter().collect()
    }

    /// The last turn, which leaves the log folded.
    pub(crate) fn finish(&mut self) -> Result<()> {
        self.cache.retire_writer(|_| true);
        self.next_eviction = Instant::now();
        self.note_uses()?;
        self.evict()?;
        self.cache.fold_if(|state| !state.tail.segments().is_empty())
    }

    fn note_uses(&self) -> Result<()> {
        let uses = std::mem::take(&mut *self.cache.unnoted.lock());
        let edit = |(key, used)| Edit::new(key, Change::Use(Usage { used, ..Usage::default() }));
        self.cache.commit_uses(uses.into_iter().map(edit).collect())
    }

    fn evict(&mut self) -> Result<()> {
        let (cache, began) = (&self.cache, Instant::now());
        if began < self.next_eviction || cache.policy.read_only {
            return Ok(());
        }
        let now = Moment::now();
        let candidates = candidates(&cache.state.read().table, cache.policy, now);
        let evictions = choose(candidates, cache.policy, now);
        let mut evicted = Ok(());
        if !evictions.is_empty() {
            failpoint("cache.evicting")?;
            cache.retire_writer(|_| true);
            evicted = evictions.chunks(EVICTIONS_PER_COMMIT).try_for_each(|some| cache.commit(some.to_vec()));
            evicted = evicted.and_then(|()| {
                cache.evicted_count.fetch_add(evictions.len() as u64, Relaxed);
                cache.fold_if(|_| true)
            });
        }
        self.next_eviction = began + began.elapsed() * EVICTION_TIME_SHARE;
        evicted
    }

    fn fold(&mut self) -> Result<()> {
        let state = self.cache.state.read();
        let through = state.tail.place.through();
        if state.tail.segments().is_empty() || self.unfolded_since.0 != through {
            self.unfolded_since = (through, Instant::now());
        }
        drop(state);
        // Servers that all fold at once would waste all but one's work.
        let is_late = self.unfolded_since.1.elapsed() >= FOLD_AFTER.mul_f64(1.0 + fastrand::f64());
        self.cache.fold_if(|State { tail, .. }| {
            tail.bytes >= FOLD_BYTES
                || tail.segments().len() >= FOLD_SEGMENTS
                || (is_late && tail.place.through() == through)
        })
    }

    fn trim(&mut self) -> Result<()> {
        if let Some((head, _)) = self.to_trim.take_if(|(_, seen)| seen.elapsed() >= TRIM_AFTER) {
            self.cache.unless_denied(|| head.trim(&self.cache.host.store))?;
            self.cache.catch_up()?;
        }
        if self.to_trim.is_none() {
            let head = self.cache.state.read().tail.place.head.clone();
            self.to_trim =
                head.filter(|head| head.trimmed < head.through()).map(|head| (head, Instant::now()));
        }
        Ok(())
    }
}

struct Candidate {
    key: Key,
    usage: Usage,
    size: u64,
}

/// Every entry, if a limit is passed. An eviction rewrites all runs, so age gets a tenth of slack.
fn candidates(table: &Table, policy: Policy, now: Moment) -> Vec<Candidate> {
    let has_overdue = |limit: Duration| {
        let limit = limit.saturating_add(limit / 10);
        table.rows().any(|(_, row)| row.usage.used.plus(limit).max(row.usage.promised.plus(limit / 11)) < now)
    };
    let is_over = table.len() > MAX_ENTRIES
        || policy.max_size.is_some_and(|limit| table.bytes() > limit)
        || policy.max_age.is_some_and(has_overdue);
    if !is_over {
        return Vec::new();
    }
    table.rows().map(|(key, row)| Candidate { key: *key, usage: row.usage, size: row.content.size }).collect()
}

/// Keeps the most recently used, up to nine tenths of a limit that is passed, and whatever is promised. A
/// promise that outlasts its turn pushes nothing newer out, or uploads would go before their results came.
fn choose(mut candidates: Vec<Candidate>, policy: Policy, now: Moment) -> Vec<Edit> {
    let target = |total: u64, limit: u64| if total > limit { limit - limit / 10 } else { u64::MAX };
    let total_bytes = candidates.iter().map(|candidate| candidate.size).sum();
    let max_bytes = target(total_bytes, policy.max_size.unwrap_or(u64::MAX));
    let max_count = target(candidates.len() as u64, MAX_ENTRIES);
    candidates.sort_unstable_by_key(|candidate| Reverse(candidate.usage.used));
    let (mut bytes, mut evictions) = (0, Vec::new());
    for (count, Candidate { key, usage, size }) in (1..).zip(candidates) {
        // One that could never fit must not take all the others with it.
        let is_outsized = policy.max_size.is_some_and(|limit| size > limit);
        bytes += if is_outsized { 0 } else { size };
        let is_old = policy.max_age.is_some_and(|limit| usage.used.plus(limit) < now);
        let is_beyond = count > 1 && (bytes > max_bytes || count > max_count);
        if (is_old || is_outsized || is_beyond) && usage.promised < now {
            evictions.push(Edit::new(key, Change::Evict(Usage { used: usage.used, promised: now })));
        }
    }
    evictions
}
