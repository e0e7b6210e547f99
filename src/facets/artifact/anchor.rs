//! Notes that an artifact is being read, so that its parts outlive a trim or a delete by a day.

use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use super::model::Artifact;
use super::name::ArtifactRef;
use super::record::ArtifactRecord;
use super::usage::is_due;
use crate::Result;
use crate::base::patience::{Wait, may_wait};
use crate::base::pool::Pool;
use crate::base::units::{Time, now};
use crate::storage::store::{Change, Store};

/// How long a request to a mount waits for its touch.
const TOUCH_PATIENCE: Duration = Duration::from_millis(500);
static TOUCHES: Pool = Pool::new("anchor", 16);

/// When this process last tried a touch, by the artifact's name and the time that it was stored.
static TRIED: LazyLock<Mutex<LruCache<(ArtifactRef, Time), Time>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(NonZeroUsize::new(16_384).unwrap())));

impl Artifact {
    /// Notes a read, and gives the artifact as it then was, or `None` if it had just been deleted.
    /// It never fails: a reader that may not write gets the artifact with no anchor.
    pub(crate) fn anchored(self, store: &Store) -> Option<Self> {
        if !is_due(self.usage.read) {
            return Some(self);
        }
        let touched = store.update::<ArtifactRecord>(&self.name().record_key(), |slot| {
            Ok(match slot.get() {
                Some(record) if is_due(record.usage.read) => {
                    let mut record = record.clone();
                    record.usage.read = Some(now());
                    Change::Put(record)
                }
                _ => Change::Keep,
            })
        });
        touched.and_then(|slot| ArtifactRecord::artifact_in(&slot)).unwrap_or_else(|error| {
            tracing::debug!("cannot anchor artifact {}: {error}", self.name());
            Some(self)
        })
    }

    /// [`Self::anchored`] for a mount, which looks an artifact up again and again, and must go on serving
    /// while the store is slow, away or read-only.
    pub(crate) fn anchor_in_passing(&self, store: &Store) -> Result<()> {
        if !is_due(self.usage.read) {
            return Ok(());
        }
        let (id, mut tried) = ((self.name().clone(), self.usage.stored), TRIED.lock());
        if !is_due(tried.get(&id).copied()) {
            return Ok(());
        }
        may_wait(Wait::KnownRecord)?;
        tried.put(id, now());
        drop(tried);
        let (artifact, store) = (self.clone(), store.clone());
        TOUCHES.queue(move || drop(artifact.anchored(&store))).join_within(TOUCH_PATIENCE);
        Ok(())
    }
}
