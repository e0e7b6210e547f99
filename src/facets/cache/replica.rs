//! One server's copy of the cache's table, which it keeps in step with the log.
//!
//! Lock order: `folding`, `appending`, `following`, `state`. Only the last is never held during a request.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::head::{Head, segment_key};
use super::key::{BlobId, Key, Kind};
use super::log::{News, Tail, damaged};
use super::segment::{Edit, Segment};
use super::table::{Change, Moment, Position, Table, Totals, Usage};
use super::value::Value;
use crate::base::batcher::Batcher;
use crate::base::failpoint::failpoint;
use crate::base::units::age;
use crate::storage::cas::{MemoryCache, Writer};
use crate::storage::host::Host;
use crate::{Error, ErrorKind, Result};

/// What a hit names stays for a day, and for as long again as clocks may differ.
const PROMISE: Duration = Duration::from_secs(24 * 3600 + 600);
/// What must be left of a promise when the answer goes out.
const LEAST_PROMISE: Duration = Duration::from_secs(24 * 3600 + 300);
/// A promise is made for this much longer, so that the hits of the next hour write nothing.
const PROMISE_MARGIN: Duration = Duration::from_secs(3600);
const COARSEST_USE: Duration = Duration::from_secs(600);
const LENT_BYTES: usize = 256 << 20;
const LEAST_ROOM_BYTES: u64 = 64 << 10;
const APPEND_TRIES: usize = 1000;

#[derive(Clone, Copy, Default)]
pub(crate) struct Policy {
    pub(crate) max_size: Option<u64>,
    pub(crate) max_age: Option<Duration>,
    /// Clients store nothing, and so a store that refuses writes is served all the same.
    pub(crate) read_only: bool,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) tail: Tail,
    pub(super) table: Table,
}

/// A writer that large uploads share, so that they share its packs and its commits.
pub(super) struct SharedWriter {
    pub(super) writer: Writer,
    pub(super) commits: Batcher<Vec<Edit>>,
    pub(super) began: std::time::Instant,
}

pub(crate) struct RemoteCache {
    pub(crate) host: Host,
    pub(crate) policy: Policy,
    pub(super) state: RwLock<State>,
    following: Mutex<()>,
    appending: Mutex<()>,
    pub(super) folding: Mutex<()>,
    catch_ups: Batcher<()>,
    commits: Batcher<Vec<Edit>>,
    pub(super) shared_writer: Mutex<Option<Arc<SharedWriter>>>,
    /// Uses that the log has yet to hear of.
    pub(super) unnoted: Mutex<HashMap<Key, Moment>>,
    is_write_denied: AtomicBool,
    /// The blobs of artifacts that were offered while the store took no writes.
    pub(super) lent: MemoryCache<Key, Value>,
    is_in_step: AtomicBool,
    pub(crate) commit_count: AtomicU64,
    pub(crate) evicted_count: AtomicU64,
}

impl RemoteCache {
    pub(crate) fn open(host: Host, policy: Policy) -> Result<Self> {
        let cache = Self {
            host,
            policy,
            state: RwLock::default(),
            following: Mutex::new(()),
            appending: Mutex::new(()),
            folding: Mutex::new(()),
            catch_ups: Batcher::new(),
            commits: Batcher::new(),
            shared_writer: Mutex::new(None),
            unnoted: Mutex::default(),
            is_write_denied: AtomicBool::new(false),
            lent: MemoryCache::new(LENT_BYTES),
            is_in_step: AtomicBool::new(false),
            commit_count: AtomicU64::new(0),
            evicted_count: AtomicU64::new(0),
        };
        cache.catch_up().map(|()| cache)
    }

    pub(crate) fn totals(&self, kind: Kind) -> Totals {
        self.state.read().table.totals(kind)
    }

    /// Whether the last look at the log succeeded.
    pub(crate) fn is_in_step(&self) -> bool {
        self.is_in_step.load(Relaxed)
    }

    /// The entry as this server last saw it. It never waits for the store.
    pub(crate) fn known(&self, key: Key) -> Option<Value> {
        if key == Key::EMPTY_BLOB {
            return Some(Value::of(key, Bytes::new()));
        }
        let state = self.state.read();
        let stored = state.table.get(&key).map(|row| state.tail.value(&self.host.cas, key, row.content));
        stored.or_else(|| self.lent.get(&key))
    }

    /// The entry as every commit that has been acknowledged leaves it.
    pub(crate) fn current(&self, key: Key) -> Result<Option<Value>> {
        self.catch_up().map(|()| self.known(key))
    }

    /// Learns of every commit that ended before this call.
    pub(crate) fn catch_up(&self) -> Result<()> {
        self.catch_ups.submit((), 0, |_| self.follow(None))
    }

    /// `created` is a segment that this server has just written, and so need not read.
    fn follow(&self, mut created: Option<(Position, Segment)>) -> Result<()> {
        let (_turn, store) = (self.following.lock(), &self.host.store);
        let place = self.state.read().tail.place.clone();
        let mut step = || {
            let news = match created.take() {
                Some((at, segment)) if at == place.position + 1 => place.news_with(store, vec![segment])?,
                _ => place.news(store)?,
            };
            self.take(news)
        };
        // A fold and a collection may have taken the runs from under a load.
        let followed =
            step().or_else(|error| if error.kind() == ErrorKind::Corrupt { step() } else { Err(error) });
        self.is_in_step.store(followed.is_ok(), Relaxed);
        followed
    }

    fn take(&self, news: News) -> Result<()> {
        let loaded = news.is_restart.then(|| self.load(news.place.head.as_deref())).transpose()?;
        let mut state = self.state.write();
        let replaced = loaded.map(|table| std::mem::replace(&mut state.table, table));
        for (at, segment) in news.segments() {
            segment.edits.iter().for_each(|edit| state.table.apply(at, edit.key, edit.change));
        }
        if news.place.through() != state.tail.place.through()
            && let Some(oldest) = news.place.head.as_ref().and_then(|head| head.runs.first())
        {
            state.table.forget_removals(oldest.through);
        }
        state.tail.take(news);
        // Freeing a large table takes long, and readers need not wait for it.
        drop((state, replaced));
        Ok(())
    }

    fn load(&self, head: Option<&Head>) -> Result<Table> {
        let mut table = Table::default();
        let Some(head) = head else { return Ok(table) };
        let reader = self.host.cas.reader(&head.hints);
        for run in &head.runs {
            let mut apply = |key, change| table.apply(run.through, key, change);
            let visited =
                Kind::ALL.into_iter().try_for_each(|kind| run.trees.visit(&reader, kind, &mut apply));
            visited.map_err(|error| {
                if error.kind() == ErrorKind::Corrupt { damaged("a run", error) } else { error }
            })?;
        }
        Ok(table)
    }

    /// Makes edits durable, together with those of other callers. None of them may name packed content.
    pub(super) fn commit(&self, edits: Vec<Edit>) -> Result<()> {
        if edits.is_empty() {
            return Ok(());
        }
        let bytes = Edit::memory_of(&edits);
        self.commits.submit(edits, bytes, |all| {
            self.append(Segment { edits: all.into_iter().flatten().collect(), ..Segment::default() }, None)
        })
    }

    /// Adds a segment to the log, and follows the log past it. Its packed content has passed through `writer`.
    ///
    /// A segment may get in twice, which does no harm.
    pub(super) fn append(&self, segment: Segment, writer: Option<&Writer>) -> Result<()> {
        let (store, bytes) = (&self.host.store, segment.encode());
        let create = |key: &str| match writer {
            Some(writer) => writer.publish_object(key, bytes.clone()),
            None => store.create_object(key, bytes.clone()),
        };
        let (_turn, mut segment, mut taken) = (self.appending.lock(), Some(segment), 0);
        for _ in 0..APPEND_TRIES {
            let place = self.state.read().tail.place.clone();
            let Some(head) = place.head else {
                Head::create(store).and_then(|()| self.follow(None))?;
                continue;
            };
            let at = place.position.max(taken) + 1;
            failpoint("cache.before-append")?;
            if !create(&segment_key(at))? {
                // Reading what the winners wrote would give them time to win again.
                taken = at;
                while store.objects().size(&segment_key(taken + 1))?.is_some() {
                    taken += 1;
                }
                continue;
            }
            failpoint("cache.appended")?;
            self.commit_count.fetch_add(1, Relaxed);
            self.follow(segment.take().map(|segment| (at, segment)))?;
            let place = &self.state.read().tail.place;
            if place.position >= at
                && place.head.as_ref().is_some_and(|now| now.id == head.id && now.trimmed < at)
            {
                return Ok(());
            }
            taken = 0;
        }
        Err(Error::conflict("the log of the remote cache keeps changing under other servers"))
    }

    /// Does a write that a read-only server can do without, and tells whether the store took it.
    pub(super) fn unless_denied(&self, write: impl FnOnce() -> Result<()>) -> Result<bool> {
        if self.is_write_denied.load(Relaxed) {
            return Ok(false);
        }
        match write() {
            Err(error) if self.policy.read_only && error.kind() == ErrorKind::Denied => {
                tracing::warn!(
                    "hits will not be kept from eviction, since the store takes no writes: {error}"
                );
                self.is_write_denied.store(true, Relaxed);
                Ok(false)
            }
            written => written.map(|()| true),
        }
    }

    /// Notes a use for the order of eviction. The log hears of it a moment later.
    pub(crate) fn note_use(&self, key: Key) {
        self.note_uses(&self.state.read(), [key]);
    }

    fn note_uses(&self, state: &State, keys: impl IntoIterator<Item = Key>) {
        // The order needs to be no finer than a small part of the time that it spans.
        let span = state.tail.place.head.as_ref().map_or(Duration::ZERO, |head| age(head.created));
        let grain = (span.min(self.policy.max_age.unwrap_or(span)) / 100).min(COARSEST_USE);
        let now = Moment::now();
        let is_due = |key: &Key| state.table.get(key).is_some_and(|row| row.usage.used.plus(grain) < now);
        self.unnoted.lock().extend(keys.into_iter().filter(is_due).map(|key| (key, now)));
    }

    /// Like [`Self::known`], but quicker.
    pub(crate) fn has(&self, blob: BlobId) -> bool {
        let size = self.state.read().table.get(&blob.key()).map(|row| row.content.size);
        let apart = || {
            (blob.key() == Key::EMPTY_BLOB).then_some(0).or_else(|| Some(self.lent.get(&blob.key())?.size()))
        };
        size.or_else(apart) == Some(blob.size)
    }

    /// Whether it is here and will stay. One that was evicted and stored again has lost its promise.
    pub(super) fn is_promised(&self, blob: BlobId, now: Moment) -> bool {
        if blob.key() == Key::EMPTY_BLOB || self.is_write_denied.load(Relaxed) {
            return self.has(blob);
        }
        let state = self.state.read();
        let row = state.table.get(&blob.key());
        row.is_some_and(|row| row.content.size == blob.size && row.usage.promised >= now.plus(LEAST_PROMISE))
    }

    /// Keeps entries from eviction for a day, except those that an eviction gets to first.
    pub(super) fn promise(&self, keys: impl IntoIterator<Item = Key>) -> Result<()> {
        let (now, state) = (Moment::now(), self.state.read());
        let usage = Usage { used: now, promised: now.plus(PROMISE + PROMISE_MARGIN) };
        let is_due =
            |key: &Key| state.table.get(key).is_some_and(|row| row.usage.promised < now.plus(PROMISE));
        let (due, promised): (Vec<_>, Vec<_>) = keys.into_iter().partition(is_due);
        self.note_uses(&state, promised);
        drop(state);
        let edits = due.into_iter().map(|key| Edit::new(key, Change::Use(usage))).collect();
        self.commit_uses(edits)
    }

    /// They must not use up a full disk's reserve, which evictions, deletes and `gc` need.
    pub(super) fn commit_uses(&self, uses: Vec<Edit>) -> Result<()> {
        if uses.is_empty() {
            return Ok(());
        }
        let commit = || self.require_room(Edit::memory_of(&uses) as u64).and_then(|()| self.commit(uses));
        self.unless_denied(commit).map(drop)
    }

    pub(super) fn require_room(&self, bytes: u64) -> Result<()> {
        if self.host.store.objects().room().is_some_and(|room| room < bytes + LEAST_ROOM_BYTES) {
            return Err(Error::other("the store's disk is full")
                .with_errno(Some(libc::ENOSPC))
                .hint("free some space, or lower --max-size and run `facetfs gc`"));
        }
        Ok(())
    }

    /// Up to `len` bytes of a value. It is `NotFound` if it has gone meanwhile, or is damaged. A damaged
    /// entry is removed, so that the next client stores it again.
    pub(crate) fn read_at(&self, value: &Value, offset: u64, len: u32) -> Result<Bytes> {
        match value.read_at(offset, len) {
            Err(error) if error.kind() == ErrorKind::Corrupt => {}
            read => return read,
        }
        let key = value.key;
        if let Some(still) = self.current(key)?.filter(|now| now.content == value.content) {
            match still.read_at(offset, len) {
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    tracing::error!("dropping {key}: {error}")
                }
                read => return read,
            }
            // It would go on taking the damaged chunks for stored.
            self.retire_writer(|_| true);
            self.unless_denied(|| self.commit(vec![Edit::new(key, Change::Remove)]))?;
        }
        Err(Error::not_found(format!("{key} has left the cache")))
    }
}
