//! Records: small YAML documents that change only by compare-and-swap.
//!
//! Each write adds a random operation id to the record. A writer whose reply was lost, or whose
//! retried request was refused, reads the record back and looks for its id.

use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::backend::{Condition, Version};
use super::handle::Store;
use crate::base::id::Token;
use crate::base::input::MAX_INPUT_BYTES;
use crate::base::parallel::map_requests;
use crate::{Error, ErrorKind, Result};

/// What a collector creates in place of an object that a revoked writer was about to create.
pub(crate) const FENCE: &[u8] = b"fenced\n";
const REMEMBERED_OPERATIONS: usize = 32;
const WRITE_TRIES: u32 = 3;
const CONTENDED_TRIES: u32 = 500;

pub(crate) trait Record: Serialize + DeserializeOwned + Send {}
impl<T: Serialize + DeserializeOwned + Send> Record for T {}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Envelope<T> {
    record: Option<T>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    deleted: bool,
    generation: u64,
    /// Last and required, so that a file that was cut short does not parse.
    operations: Vec<Token>,
}

/// What a key held when it was read: a record, a tombstone or nothing.
#[derive(Clone, Debug)]
pub(crate) struct Slot<T> {
    envelope: Envelope<T>,
    version: Option<Version>,
}

impl<T> Slot<T> {
    /// The slot of a key that was never written, to create a record without reading first.
    pub(crate) fn absent() -> Self {
        let envelope = Envelope { record: None, deleted: false, generation: 0, operations: Vec::new() };
        Self { envelope, version: None }
    }

    pub(crate) fn get(&self) -> Option<&T> {
        self.envelope.record.as_ref()
    }

    pub(crate) fn into_record(self) -> Option<T> {
        self.envelope.record
    }

    pub(crate) fn is_tombstone(&self) -> bool {
        self.envelope.deleted
    }

    /// Whether the key has never held a record.
    pub(crate) fn is_vacant(&self) -> bool {
        self.get().is_none() && !self.is_tombstone()
    }

    /// How many times the key has been written.
    pub(crate) fn generation(&self) -> u64 {
        self.envelope.generation
    }
}

impl<T: Record> Slot<T> {
    /// Without a `version`, no swap from it can succeed.
    pub(super) fn decode(key: &str, bytes: &[u8], version: Option<Version>) -> Result<Self> {
        let text = str::from_utf8(bytes).map_err(|_| "it is not UTF-8".to_owned());
        let envelope = text.and_then(|text| serde_yaml::from_str(text).map_err(|cause| cause.to_string()));
        let damaged = |cause| Error::corrupt(format!("record {key} is damaged: {cause}"));
        Ok(Self {
            envelope: envelope.map_err(|cause| damaged(cause).hint("restore it from a backup"))?,
            version,
        })
    }
}

/// What to do with a slot that was just read.
pub(crate) enum Change<T> {
    Keep,
    Put(T),
    /// Leaves a tombstone, because no backend can delete conditionally.
    Remove,
}

impl Store {
    /// Reads a key in a way that it can then be swapped.
    pub(crate) fn slot<T: Record>(&self, key: &str) -> Result<Slot<T>> {
        let Some(object) = self.backend.get(key)? else { return Ok(Slot::absent()) };
        Slot::decode(key, &object.bytes, Some(object.version))
    }

    pub(crate) fn read<T: Record>(&self, key: &str) -> Result<Option<T>> {
        self.slot(key).map(Slot::into_record)
    }

    /// The keys of the records at any depth under `dir`.
    pub(crate) fn record_keys(&self, dir: &str) -> Result<Vec<String>> {
        Ok(self
            .backend
            .list(dir)?
            .into_iter()
            .map(|object| object.key)
            .filter(|key| key.ends_with(".yaml"))
            .collect())
    }

    /// The records that `keys` hold, read in parallel.
    pub(crate) fn read_all<T: Record>(&self, keys: &[String]) -> Result<Vec<T>> {
        Ok(map_requests(keys, |key| self.read(key))?.into_iter().flatten().collect())
    }

    /// The records in `dir/*/file`, in the order of their directories' names.
    pub(crate) fn read_each<T: Record>(&self, dir: &str, file: &str) -> Result<Vec<T>> {
        let keys: Vec<_> =
            self.backend.children(dir)?.iter().map(|name| format!("{dir}/{name}/{file}")).collect();
        self.read_all(&keys)
    }

    /// Creates a record under a key that has never held one, and tells whether it did.
    pub(crate) fn create<T: Record + Clone>(&self, key: &str, record: &T) -> Result<bool> {
        let mut created = false;
        self.update(key, |slot| {
            created = slot.is_vacant();
            Ok(if created { Change::Put(record.clone()) } else { Change::Keep })
        })?;
        Ok(created)
    }

    /// Reads, decides and swaps, again if another writer came between. Returns the slot as it was left.
    pub(crate) fn update<T: Record>(
        &self,
        key: &str,
        mut decide: impl FnMut(&Slot<T>) -> Result<Change<T>>,
    ) -> Result<Slot<T>> {
        for round in 0..CONTENDED_TRIES {
            let slot = self.slot(key)?;
            let next = match decide(&slot)? {
                Change::Keep => return Ok(slot),
                Change::Put(record) => Some(record),
                Change::Remove => None,
            };
            if let Some(written) = self.swap(key, &slot, next)? {
                return Ok(written);
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(0..2 << round.min(6))));
        }
        Err(Error::conflict(format!("record {key} keeps changing under other writers")).hint("try again"))
    }

    /// Replaces `seen` with a record or a tombstone. `None` means that the key has changed since.
    pub(crate) fn swap<T: Record>(
        &self,
        key: &str,
        seen: &Slot<T>,
        next: Option<T>,
    ) -> Result<Option<Slot<T>>> {
        self.write(key, seen, next.is_none(), next)
    }

    /// Creates an object that is no record. After `false`, it may still be this caller's, whose reply was lost.
    pub(crate) fn create_object(&self, key: &str, bytes: Bytes) -> Result<bool> {
        Ok(self.backend.put(key, &[bytes], Condition::Absent)?.is_some())
    }

    /// Rewrites a key unchanged, so that every swap prepared before now fails.
    pub(crate) fn fence(&self, key: &str) -> Result<()> {
        if !key.ends_with(".yaml") {
            return self.create_object(key, Bytes::from_static(FENCE)).map(drop);
        }
        let slot = self.slot::<serde_yaml::Value>(key)?;
        // Losing to another writer fences just as well.
        self.write(key, &slot, slot.is_tombstone(), slot.get().cloned()).map(drop)
    }

    /// Deletes records whose names are never reused. A key that was only fenced stays, or the writer
    /// that was fenced off could still create it.
    pub(crate) fn delete_records(&self, keys: impl IntoIterator<Item = String>) -> Result<()> {
        let delete = |key: &String| match self.slot::<serde_yaml::Value>(key) {
            Ok(slot) if slot.is_vacant() => Ok(()),
            Err(error) if error.kind() != ErrorKind::Corrupt => Err(error),
            _ => self.backend.delete(key),
        };
        map_requests(&Vec::from_iter(keys), delete).map(drop)
    }

    fn write<T: Record>(
        &self,
        key: &str,
        seen: &Slot<T>,
        deleted: bool,
        record: Option<T>,
    ) -> Result<Option<Slot<T>>> {
        let operation = Token::random();
        let earlier = seen.envelope.operations.iter().copied().take(REMEMBERED_OPERATIONS - 1);
        let operations = std::iter::once(operation).chain(earlier).collect();
        let envelope = Envelope { record, deleted, generation: seen.generation() + 1, operations };
        let body = [encode(&envelope).map_err(|error| error.context(format_args!("record {key}")))?.into()];
        let condition = seen.version.as_ref().map_or(Condition::Absent, Condition::Unchanged);
        let mut failure = None;
        for _ in 0..WRITE_TRIES {
            match self.backend.put(key, &body, condition) {
                Ok(Some(version)) => return Ok(Some(Slot { envelope, version: Some(version) })),
                Ok(None) => {}
                Err(error) if error.kind() == ErrorKind::Unreachable => failure = Some(error),
                Err(error) => return Err(error),
            }
            let now = self.slot::<serde_yaml::Value>(key)?;
            if now.envelope.operations.contains(&operation) {
                // If others have written since, this slot must be too stale to swap from.
                let version =
                    if now.generation() == envelope.generation { now.version } else { seen.version.clone() };
                return Ok(Some(Slot { envelope, version }));
            }
            if now.generation() >= envelope.generation + REMEMBERED_OPERATIONS as u64 && failure.is_some() {
                break;
            }
            if now.version != seen.version {
                return Ok(None);
            }
        }
        Err(failure.unwrap_or_else(|| Error::unreachable(format!("the store keeps refusing to write {key}"))))
    }
}

fn encode<T: Record>(envelope: &Envelope<T>) -> Result<String> {
    let text = serde_yaml::to_string(envelope).map_err(|cause| Error::other(cause.to_string()))?;
    if text.len() as u64 > MAX_INPUT_BYTES {
        return Err(Error::bad_input("it is larger than the limit of 64 MiB"));
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fence_outlasts_the_deletion_of_its_neighbours() {
        let dir = tempfile::tempdir().unwrap();
        let store = crate::storage::host::Host::for_test(dir.path()).store;
        store.create("jobs/published.yaml", &1).and_then(|_| store.fence("jobs/fenced.yaml")).unwrap();
        store.delete_records(["jobs/published.yaml".into(), "jobs/fenced.yaml".into()]).unwrap();
        assert!(store.swap("jobs/fenced.yaml", &Slot::absent(), Some(1)).unwrap().is_none());
        assert_eq!(store.objects().children("jobs").unwrap(), ["fenced.yaml"]);
    }
}
