//! Follows the log. Segments are read first and the head after them, which tells whether they still counted.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::head::{HEAD_KEY, Head, segment_key};
use super::key::Key;
use super::segment::{Edit, Segment};
use super::table::{Change, Position};
use super::value::Value;
use crate::base::parallel::map_requests;
use crate::storage::cas::{Cas, Content, Digest, IndexId, Reader, merge_hints};
use crate::storage::store::Store;
use crate::{Error, Result};

const MAX_SEGMENTS_AT_ONCE: u64 = 32;

/// How far a follower has come.
#[derive(Clone, Default)]
pub(super) struct Place {
    /// `None` until something is stored.
    pub(super) head: Option<Arc<Head>>,
    /// The head's text, to see cheaply that it has not changed.
    head_text: Arc<[u8]>,
    pub(super) position: Position,
}

/// What the store has that a follower has not.
pub(super) struct News {
    pub(super) place: Place,
    /// The last of them is at the new position.
    segments: Vec<Segment>,
    /// The follower must forget all that it knows, and begin again from the head's runs.
    pub(super) is_restart: bool,
}

impl Place {
    pub(super) fn through(&self) -> Position {
        self.head.as_ref().map_or(0, |head| head.through())
    }

    /// Every commit that ended before this call.
    pub(super) fn news(&self, store: &Store) -> Result<News> {
        let segments = if self.head.is_some() { read_after(store, self.position)? } else { Vec::new() };
        self.news_with(store, segments)
    }

    /// Like [`Self::news`], for a caller that has just read or created the next segments.
    pub(super) fn news_with(&self, store: &Store, segments: Vec<Segment>) -> Result<News> {
        let mut news = News { place: self.clone(), segments, is_restart: false };
        while !news.place.read_head(store)? {
            news.is_restart = true;
            news.place.position = news.place.through();
            let has_log = news.place.head.is_some();
            news.segments = if has_log { read_after(store, news.place.position)? } else { Vec::new() };
        }
        news.place.position += news.segments.len() as u64;
        Ok(news)
    }

    /// Tells whether the log still goes on from this position.
    fn read_head(&mut self, store: &Store) -> Result<bool> {
        let text = store.objects().get(HEAD_KEY)?.map(|object| object.bytes).unwrap_or_default();
        if *text == *self.head_text {
            return Ok(true);
        }
        let (old_id, head) = (self.head.as_ref().map(|head| head.id), store.read::<Head>(HEAD_KEY)?);
        let goes_on = |head: &Head| Some(head.id) == old_id && head.trimmed <= self.position;
        let goes_on = head.as_ref().map_or(old_id.is_none(), goes_on);
        (self.head, self.head_text) = (head.map(Arc::new), text.into());
        Ok(goes_on)
    }
}

impl News {
    pub(super) fn segments(&self) -> impl Iterator<Item = (Position, &Segment)> {
        (self.place.position + 1 - self.segments.len() as u64..).zip(&self.segments)
    }
}

fn read_after(store: &Store, position: Position) -> Result<Vec<Segment>> {
    let mut segments = Vec::new();
    loop {
        // Most often there is none, and so the first request goes alone.
        let (read, next) = (segments.len() as u64, position + 1 + segments.len() as u64);
        let wanted: Vec<_> = (next..next + read.clamp(1, MAX_SEGMENTS_AT_ONCE)).collect();
        for segment in map_requests(&wanted, |at| read_segment(store, *at))? {
            let Some(segment) = segment else { return Ok(segments) };
            segments.push(segment);
        }
    }
}

fn read_segment(store: &Store, position: Position) -> Result<Option<Segment>> {
    let key = segment_key(position);
    let Some(object) = store.objects().get(&key)? else { return Ok(None) };
    Segment::decode(&object.bytes.into()).map(Some).map_err(|error| damaged(&key, error))
}

pub(super) fn damaged(what: &str, error: Error) -> Error {
    let hint =
        "restore it from a backup, or stop the servers and delete cache/ in the store, which empties it";
    error.context(format_args!("{what} of the remote cache is damaged")).hint(hint)
}

/// A place in the log, with the segments before it that are not folded yet.
#[derive(Default)]
pub(super) struct Tail {
    pub(super) place: Place,
    segments: VecDeque<Arc<Segment>>,
    /// Their small values, each with the last segment that has it.
    small: HashMap<Digest, (Position, Bytes)>,
    /// What they take in memory.
    pub(super) bytes: usize,
    /// Theirs and the head's.
    pub(super) hints: Arc<[IndexId]>,
}

impl Tail {
    pub(super) fn read(store: &Store) -> Result<Self> {
        let mut tail = Self::default();
        tail.place.news(store).map(|news| tail.take(news)).map(|()| tail)
    }

    pub(super) fn take(&mut self, news: News) {
        if news.is_restart {
            *self = Self::default();
        }
        let old_through = self.place.through();
        let has_new_hints = news.segments.iter().any(|segment| !segment.hints.is_empty());
        for (at, segment) in news.segments() {
            for edit in &segment.edits {
                if let (Change::Put(content, _), Some(bytes)) = (edit.change, &edit.small) {
                    self.small.insert(content.digest, (at, bytes.clone()));
                }
            }
            self.bytes += Edit::memory_of(&segment.edits);
        }
        self.segments.extend(news.segments.into_iter().map(Arc::new));
        self.place = news.place;
        let through = self.place.through();
        // The head may be ahead of the segments, which are then folded as they come.
        let folded = self.segments.len().saturating_sub(self.place.position.saturating_sub(through) as usize);
        if folded > 0 {
            self.bytes -= self.segments.drain(..folded).map(|old| Edit::memory_of(&old.edits)).sum::<usize>();
            self.small.retain(|_, (at, _)| *at > through);
        }
        if has_new_hints || through != old_through {
            let newest = self.segments.iter().rev().flat_map(|segment| &segment.hints);
            let all = newest.chain(self.place.head.iter().flat_map(|head| &head.hints));
            self.hints = merge_hints(&[&Vec::from_iter(all.copied())]).into();
        }
    }

    pub(super) fn segments(&self) -> &VecDeque<Arc<Segment>> {
        &self.segments
    }

    pub(super) fn edits(&self) -> impl Iterator<Item = &Edit> {
        self.segments.iter().flat_map(|segment| &segment.edits)
    }

    pub(super) fn reader(&self, cas: &Arc<Cas>) -> Reader {
        cas.reader_sharing(self.hints.clone())
    }

    pub(super) fn value(&self, cas: &Arc<Cas>, key: Key, content: Content) -> Value {
        match self.small.get(&content.digest) {
            Some((_, bytes)) if content.chunks.is_none() => Value::held(key, content, bytes.clone()),
            _ => Value::packed(key, content, self.reader(cas)),
        }
    }
}
