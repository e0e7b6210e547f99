//! Which of a split's files to upload, and when.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use crate::fs::workspace::file::{FileData, GROWTH_STEP_BYTES};
use crate::fs::workspace::ids::Ino;
use crate::fs::workspace::table::{Mode, State, Table};

/// A batch costs a pack and an index file, so it waits to grow: this long at first, and longer in a
/// split that has been running for long.
const BATCH_DELAY: std::ops::RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(30);
const RIPE_BYTES: u64 = 64 << 20;
/// Uploading an edited file reads all of it, so it waits in case more edits follow.
const EDITED_DELAY: Duration = Duration::from_secs(60);
/// An edit that leaves more than this untouched, and more than it wrote, waits for the seal.
const MAX_UNTOUCHED_BYTES: u64 = 64 << 20;
/// To make room, a file is uploaded only if that frees at least this share of what it has to read.
const MAX_READ_PER_BYTE_FREED: u64 = 64;
const RETRY_DELAY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub(in crate::fs::workspace) enum Urgency {
    WhenDue,
    /// The disk is full.
    ForRoom,
    ForSeal,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Work {
    /// Make the file's stored content safe from collection.
    Pin,
    /// Make the whole file stored content.
    Store,
    /// Store what an open file has so far, in the hope that it will only grow until it is closed.
    Follow,
}

struct Waiting {
    since: Instant,
    /// Set after a failure, so that one file cannot hold up those around it.
    not_before: Option<Instant>,
}

pub(super) struct Queue {
    started: Instant,
    /// In the order of creation, which keeps neighbours together in their packs.
    waiting: BTreeMap<Ino, Waiting>,
}

/// What is to be done about a file, if storing it is `due`.
fn work_for(file: &FileData, due: impl FnOnce() -> bool) -> Option<Work> {
    let (is_closed, is_whole) = (file.writers == 0, file.content().is_some());
    if is_closed && !is_whole && file.lost.is_empty() && due() {
        return Some(Work::Store);
    }
    let has_idle_staging = is_closed && is_whole && file.staged.is_some();
    if !file.pinned || has_idle_staging {
        return Some(Work::Pin);
    }
    (!is_closed && file.has_only_grown() && file.size >= GROWTH_STEP_BYTES).then_some(Work::Follow)
}

fn is_due(file: &FileData, waited: Duration) -> bool {
    let untouched = file.bytes_from_store();
    untouched == 0 || (waited >= EDITED_DELAY && untouched <= MAX_UNTOUCHED_BYTES.max(file.size - untouched))
}

fn frees_room(file: &FileData, table: &Table) -> bool {
    let metadata = file.staged.as_ref().and_then(|staged| table.metadata(staged.id).ok());
    metadata.is_some_and(|metadata| metadata.blocks() * 512 * MAX_READ_PER_BYTE_FREED >= file.size)
}

impl Queue {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), waiting: BTreeMap::new() }
    }

    /// Takes in the files that were offered, and drops those that need nothing until they are again.
    pub(super) fn update(&mut self, state: &mut State) {
        let since = Instant::now();
        let offered = state.take_offered().into_iter();
        self.waiting.extend(offered.map(|ino| (ino, Waiting { since, not_before: None })));
        let needs_work = |ino| state.named_file(ino).and_then(|file| work_for(file, || true)).is_some();
        self.waiting.retain(|ino, _| state.mode != Mode::Retired && needs_work(*ino));
    }

    /// Leaves a file alone until it is offered again.
    pub(super) fn remove(&mut self, ino: Ino) {
        self.waiting.remove(&ino);
    }

    pub(super) fn put_off(&mut self, ino: Ino) {
        if let Some(waiting) = self.waiting.get_mut(&ino) {
            waiting.not_before = Some(Instant::now() + RETRY_DELAY);
        }
    }

    /// The files to work on now, each with how long it has waited.
    pub(super) fn ready<'a>(
        &'a self,
        (table, state): (&'a Table, &'a State),
        urgency: Urgency,
    ) -> impl Iterator<Item = (Ino, &'a FileData, Work, Duration)> {
        let now = Instant::now();
        self.waiting.iter().filter_map(move |(ino, waiting)| {
            if urgency != Urgency::ForSeal && waiting.not_before.is_some_and(|time| now < time) {
                return None;
            }
            let (file, waited) = (state.named_file(*ino)?, now - waiting.since);
            let work = work_for(file, || match urgency {
                Urgency::WhenDue => is_due(file, waited),
                Urgency::ForRoom => frees_room(file, table),
                Urgency::ForSeal => true,
            })?;
            // Following a file frees no room.
            (work != Work::Follow || urgency == Urgency::WhenDue).then_some((*ino, file, work, waited))
        })
    }

    /// Whether what is ready is worth a batch.
    pub(super) fn is_ripe(&self, split: (&Table, &State), urgency: Urgency) -> bool {
        let delay = (self.started.elapsed() / 20).clamp(*BATCH_DELAY.start(), *BATCH_DELAY.end());
        let mut bytes = 0;
        self.ready(split, urgency).any(|(_, file, _, waited)| {
            bytes += file.size;
            urgency != Urgency::WhenDue || bytes >= RIPE_BYTES || waited >= delay
        })
    }
}
