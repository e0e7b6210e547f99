//! Reads the cache without loading its table, for a mount: a key is looked up in each run, and then in the log.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::key::{Key, Kind, Sha256};
use super::log::Tail;
use super::named::Lookup;
use super::outputs::Action;
use super::table::{Change, Table};
use super::value::Value;
use crate::Result;
use crate::base::patience::{Wait, may_wait};
use crate::storage::cas::{Digest, MemoryCache};
use crate::storage::host::Host;

/// With the kernel's own second of caching, a server's commit shows within 2 s.
const FRESH_FOR: Duration = Duration::from_millis(700);
const PARSED_BYTES: usize = 32 << 20;

#[derive(Default)]
struct Seen {
    tail: Tail,
    /// The tail's edits by key.
    changes: HashMap<Key, Vec<Change>>,
}

pub(crate) struct Browser {
    host: Host,
    looked: Mutex<Option<Instant>>,
    seen: RwLock<Seen>,
    /// Whole results, by the digest of their bytes.
    parsed: MemoryCache<Digest, Arc<Action>>,
}

impl Browser {
    pub(crate) fn new(host: Host) -> Self {
        Self {
            host,
            looked: Mutex::new(None),
            seen: RwLock::default(),
            parsed: MemoryCache::new(PARSED_BYTES),
        }
    }

    fn refresh(&self) -> Result<()> {
        may_wait(Wait::Content)?;
        let mut looked = self.looked.lock();
        if looked.is_some_and(|time| time.elapsed() < FRESH_FOR) {
            return Ok(());
        }
        let place = self.seen.read().tail.place.clone();
        let news = place.news(&self.host.store)?;
        let Seen { tail, changes } = &mut *self.seen.write();
        let is_same = !news.is_restart
            && (news.place.position, news.place.through()) == (place.position, place.through());
        tail.take(news);
        if !is_same {
            *changes = HashMap::new();
            tail.edits().for_each(|edit| changes.entry(edit.key).or_default().push(edit.change));
        }
        *looked = Some(Instant::now());
        Ok(())
    }

    pub(crate) fn action_ids(&self) -> Result<Vec<Sha256>> {
        self.refresh()?;
        let (tail, mut table) = (&self.seen.read().tail, Table::default());
        for run in tail.place.head.iter().flat_map(|head| &head.runs) {
            run.trees.visit(&tail.reader(&self.host.cas), Kind::Actions, |key, change| {
                table.apply(1, key, change)
            })?;
        }
        let edits = tail.edits().filter(|edit| edit.key.kind == Kind::Actions);
        edits.for_each(|edit| table.apply(1, edit.key, edit.change));
        Ok(table.rows().map(|(key, _)| key.id).collect())
    }

    pub(crate) fn action(&self, id: Sha256) -> Result<Option<Arc<Action>>> {
        let Some(value) = self.find(Key::action("", id))? else { return Ok(None) };
        if let Some(action) = self.parsed.get(&value.content.digest) {
            return Ok(Some(action));
        }
        let action = Arc::new(Action::read(self, &value)?);
        // What is missing may yet be stored again.
        if let Action::Whole { bytes, .. } = &*action {
            // Even an outsized one must stay, or each lookup in it would read it all again.
            self.parsed.insert(value.content.digest, action.clone(), (*bytes).min(PARSED_BYTES * 3 / 4));
        }
        Ok(Some(action))
    }
}

impl Lookup for Browser {
    fn find(&self, key: Key) -> Result<Option<Value>> {
        if key == Key::EMPTY_BLOB {
            return Ok(Some(Value::of(key, Bytes::new())));
        }
        self.refresh()?;
        let (Seen { tail, changes }, mut table) = (&*self.seen.read(), Table::default());
        let reader = tail.reader(&self.host.cas);
        for run in tail.place.head.iter().flat_map(|head| &head.runs) {
            run.trees.find(&reader, key)?.into_iter().for_each(|change| table.apply(1, key, change));
        }
        changes.get(&key).into_iter().flatten().for_each(|change| table.apply(1, key, *change));
        Ok(table.get(&key).map(|row| tail.value(&self.host.cas, key, row.content)))
    }

    fn read(&self, value: &Value, len: u32) -> Result<Bytes> {
        value.read_at(0, len)
    }
}
