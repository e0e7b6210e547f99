//! The record that names the runs, and says which segments of the log still count.

use serde::{Deserialize, Serialize};

use super::run::Trees;
use super::table::Position;
use crate::Result;
use crate::base::id::Token;
use crate::base::parallel::map_requests;
use crate::base::units::{Time, now};
use crate::storage::cas::IndexId;
use crate::storage::store::{Change, Store};

pub(super) const CACHE_DIR: &str = "cache";
pub(super) const HEAD_KEY: &str = "cache/head.yaml";
const LOG_DIR: &str = "cache/log";

pub(super) fn segment_key(position: Position) -> String {
    format!("{LOG_DIR}/{position:016}")
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Head {
    /// Tells this cache from one that was deleted before it.
    pub(super) id: Token,
    pub(super) created: Time,
    /// Oldest first. Each has the changes since the one before.
    pub(super) runs: Vec<Run>,
    pub(super) hints: Vec<IndexId>,
    pub(super) folded: Time,
    /// Segments up to here may have been deleted. One that is found there may be a stalled writer's, and is void.
    pub(super) trimmed: Position,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) through: Position,
    pub(super) trees: Trees,
}

impl Head {
    /// It comes before the first segment, so that an older `gc` finds a record that it does not know, and stops.
    pub(super) fn create(store: &Store) -> Result<()> {
        let (runs, hints) = Default::default();
        let head = Self { id: Token::random(), created: now(), runs, hints, folded: now(), trimmed: 0 };
        store.create(HEAD_KEY, &head).map(drop)
    }

    /// The last segment that is folded.
    pub(super) fn through(&self) -> Position {
        self.runs.last().map_or(0, |run| run.through)
    }

    /// Deletes the segments that this head has folded. The record says so first.
    pub(super) fn trim(&self, store: &Store) -> Result<()> {
        let through = self.through();
        let slot = store.update::<Self>(HEAD_KEY, |slot| {
            let behind = slot.get().filter(|head| head.id == self.id && head.trimmed < through);
            Ok(behind.map_or(Change::Keep, |head| Change::Put(Self { trimmed: through, ..head.clone() })))
        })?;
        let trimmed = slot.get().map_or(0, |head| head.trimmed);
        let listed = store.objects().children(LOG_DIR)?;
        let void: Vec<Position> =
            listed.iter().filter_map(|name| name.parse().ok()).filter(|at| *at <= trimmed).collect();
        map_requests(&void, |at| store.objects().delete(&segment_key(*at))).map(drop)
    }
}
