//! Stores and removes entries. Each call returns once its entries are durable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::key::Key;
use super::replica::{RemoteCache, SharedWriter};
use super::run::Trees;
use super::segment::{Edit, Segment};
use super::spool::Upload;
use super::table::{Change, Usage};
use super::value::Value;
use crate::base::batcher::Batcher;
use crate::base::parallel::Slots;
use crate::storage::cas::Writer;
use crate::{ErrorKind, Result};

/// Each holds some 20 MiB.
static INGESTS: Slots = Slots::new(4);
/// Past this, uploads wait for a fold.
const MAX_TAIL_BYTES: usize = 192 << 20;
/// With the tail's own bytes, what a fold after an eviction may need of the store's disk.
const FOLD_BYTES_PER_ENTRY: u64 = 200;
/// For the promises of hits, once uploads are refused.
const KEPT_BYTES: u64 = 1 << 20;
const WRITER_TRIES: usize = 3;

impl RemoteCache {
    pub(crate) fn put(&self, uploads: &[Upload]) -> Result<()> {
        self.put_using(uploads, [])
    }

    /// Also counts as a use of the entries `used`.
    pub(super) fn put_using(&self, uploads: &[Upload], used: impl IntoIterator<Item = Key>) -> Result<()> {
        let (mut edits, mut large) = (Vec::new(), Vec::new());
        for upload in uploads.iter().filter(|upload| upload.key() != Key::EMPTY_BLOB) {
            match upload.as_value().and_then(Value::small_put) {
                Some(edit) => edits.push(edit),
                None => large.push(upload),
            }
        }
        // Later than the puts, so that an entry is never evicted after what it names.
        let usage = Usage::now();
        edits.extend(used.into_iter().map(|key| Edit::new(key, Change::Use(usage))));
        self.make_room(Edit::memory_of(&edits) as u64)?;
        if large.is_empty() {
            return self.commit(edits);
        }
        // A conflict is a collector's doing: it took a pack that was to be reused, or the pin.
        for _ in 1..WRITER_TRIES {
            match self.put_large(&large, edits.clone()) {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                put => return put,
            }
        }
        self.put_large(&large, edits)
    }

    /// Tells whether there was such an entry.
    pub(crate) fn remove(&self, key: Key) -> Result<bool> {
        if self.current(key)?.is_none() {
            return Ok(false);
        }
        self.commit(vec![Edit::new(key, Change::Remove)]).map(|()| true)
    }

    /// Uploads must leave the disk able to take a fold, without which no eviction would free anything.
    fn make_room(&self, bytes: u64) -> Result<()> {
        self.fold_if(|state| state.tail.bytes > MAX_TAIL_BYTES)?;
        let state = self.state.read();
        let kept = KEPT_BYTES + state.tail.bytes as u64 + state.table.len() * FOLD_BYTES_PER_ENTRY;
        drop(state);
        self.require_room(kept + 2 * bytes)
    }

    fn put_large(&self, large: &[&Upload], mut edits: Vec<Edit>) -> Result<()> {
        let slot = INGESTS.take();
        // A value that is packed already takes no more.
        let is_new = |upload: &&&Upload| upload.as_value().is_none_or(|value| value.at_hand().is_some());
        let new_bytes: u64 = large.iter().filter(is_new).map(|upload| upload.size()).sum();
        self.make_room(new_bytes / 2)?;
        let shared = self.writer()?;
        let put = || {
            for upload in large {
                let content = upload.pass_through(&shared.writer)?;
                edits.push(Edit::new(upload.key(), Change::Put(content, Usage::now())));
            }
            drop(slot);
            let bytes = Edit::memory_of(&edits);
            shared.commits.submit(edits, bytes, |all| self.append_packed(&shared.writer, all.concat()))
        };
        put().inspect_err(|_| self.retire_writer(|current| Arc::ptr_eq(current, &shared)))
    }

    fn append_packed(&self, writer: &Writer, edits: Vec<Edit>) -> Result<()> {
        let is_packed = |edit: &&Edit| matches!(edit.change, Change::Put(..)) && edit.small.is_none();
        // Of two puts of one key, only the later can ever be seen.
        let puts: BTreeMap<_, _> =
            edits.iter().filter(is_packed).map(|edit| (edit.key, edit.change)).collect();
        let packed = Trees::write(writer, puts.into_iter().collect())?;
        self.append(Segment { edits, packed, hints: writer.hints()? }, Some(writer))
    }

    fn writer(&self) -> Result<Arc<SharedWriter>> {
        let mut current = self.shared_writer.lock();
        if let Some(shared) = &*current {
            return Ok(shared.clone());
        }
        let writer = Writer::new(&self.host.cas)?;
        let shared = SharedWriter { writer, commits: Batcher::new(), began: Instant::now() };
        Ok(current.insert(Arc::new(shared)).clone())
    }

    /// Its pin goes once the uploads that have it are done. Until then `gc` cannot free what it stored.
    pub(super) fn retire_writer(&self, is_due: impl FnOnce(&Arc<SharedWriter>) -> bool) {
        let retired = self.shared_writer.lock().take_if(|shared| is_due(shared));
        drop(retired);
    }
}
