//! The entries at one position of the log, and the changes that lead from one position to the next.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use super::key::{Key, Kind};
use crate::base::units::now;
use crate::storage::cas::Content;

/// The number of a segment. The first is 1.
pub(super) type Position = u64;

/// Microseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(pub(super) u64);

impl Moment {
    pub(super) fn now() -> Self {
        Self(now().timestamp_micros().max(0) as u64)
    }

    pub(super) fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Usage {
    pub(super) used: Moment,
    /// No eviction takes the entry before this.
    pub(super) promised: Moment,
}

impl Usage {
    pub(super) fn now() -> Self {
        Self { used: Moment::now(), promised: Moment::default() }
    }

    fn raise_to(&mut self, other: Self) {
        *self = Self { used: self.used.max(other.used), promised: self.promised.max(other.promised) };
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Change {
    Put(Content, Usage),
    Use(Usage),
    /// Removes the entry, unless either of its times is later than these.
    Evict(Usage),
    Remove,
}

#[derive(Clone, Copy)]
pub(super) struct Row {
    pub(super) content: Content,
    pub(super) usage: Usage,
    /// When it got its content, and when it last changed at all. Either may be too late, but not too early.
    put_at: Position,
    changed_at: Position,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
}

#[derive(Default)]
pub(super) struct Table {
    rows: BTreeMap<Key, Row>,
    /// The keys that an older run may still have.
    removed_at: BTreeMap<Key, Position>,
    totals: [Totals; Kind::ALL.len()],
}

impl Table {
    pub(super) fn get(&self, key: &Key) -> Option<&Row> {
        self.rows.get(key)
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&Key, &Row)> {
        self.rows.iter()
    }

    pub(super) fn totals(&self, kind: Kind) -> Totals {
        self.totals[kind as usize]
    }

    pub(super) fn len(&self) -> u64 {
        self.rows.len() as u64
    }

    pub(super) fn bytes(&self) -> u64 {
        self.totals.iter().map(|totals| totals.bytes).sum()
    }

    pub(super) fn apply(&mut self, at: Position, key: Key, change: Change) {
        let totals = &mut self.totals[key.kind as usize];
        match (self.rows.entry(key), change) {
            (Entry::Vacant(vacant), Change::Put(content, usage)) => {
                vacant.insert(Row { content, usage, put_at: at, changed_at: at });
                *totals = Totals { entries: totals.entries + 1, bytes: totals.bytes + content.size };
                self.removed_at.remove(&key);
            }
            (Entry::Vacant(_), _) => {}
            (Entry::Occupied(mut row), Change::Put(_, usage) | Change::Use(usage)) => {
                let row = row.get_mut();
                if let Change::Put(content, _) = change
                    && content != row.content
                {
                    totals.bytes = totals.bytes - row.content.size + content.size;
                    (row.content, row.put_at) = (content, at);
                }
                row.usage.raise_to(usage);
                row.changed_at = at;
            }
            (Entry::Occupied(row), Change::Evict(seen))
                if row.get().usage.used > seen.used || row.get().usage.promised > seen.promised => {}
            (Entry::Occupied(row), Change::Evict(_) | Change::Remove) => {
                let size = row.remove().content.size;
                *totals = Totals { entries: totals.entries - 1, bytes: totals.bytes - size };
                self.removed_at.insert(key, at);
            }
        }
    }

    /// What leads from the entries at `since` to those of now: at most one change for a key.
    pub(super) fn changes_since(&self, since: Position) -> impl Iterator<Item = (Key, Change)> {
        let changed =
            self.rows.iter().filter(move |(_, row)| row.changed_at > since).map(move |(key, row)| {
                (
                    *key,
                    if row.put_at > since {
                        Change::Put(row.content, row.usage)
                    } else {
                        Change::Use(row.usage)
                    },
                )
            });
        let removed = self.removed_at.iter().filter(move |(_, at)| since > 0 && **at > since);
        changed.chain(removed.map(|(key, _)| (*key, Change::Remove)))
    }

    /// For when the oldest run reaches to `through`.
    pub(super) fn forget_removals(&mut self, through: Position) {
        self.removed_at.retain(|_, at| *at > through);
    }
}
