//! The gate that every request to a backend passes: it counts requests, turns impatient threads
//! away, and injects the faults that tests ask for.
//!
//! `FACETFS_STORE_FAULT` is one of `fail:N` (the Nth request fails), `lose:N` (it takes effect but
//! its reply is lost), `down:N` (so, and all later ones fail), `no-delete` and `read-only`.
//! `FACETFS_STORE_TRACE` names a file that gets a line for each request: verb, key and bytes moved.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;

use super::backend::{Backend, Condition, Listed, Object, Version};
use crate::base::patience::{Wait, may_wait};
use crate::{Error, ErrorKind, Result};

/// Totals since this process opened the store.
#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) requests: AtomicU64,
    pub(crate) failures: AtomicU64,
    pub(crate) bytes_read: AtomicU64,
    pub(crate) bytes_written: AtomicU64,
    /// The records for which a write or a delete was tried, whatever came of it, up to one more than the bound.
    changed: Mutex<BTreeSet<String>>,
}

const MAX_CHANGED_RECORDS: usize = 1000;

impl Traffic {
    /// The keys of the records that may have been changed, or `None` if there are too many to name.
    pub(crate) fn changed_records(&self) -> Option<Vec<String>> {
        let changed = self.changed.lock();
        (changed.len() <= MAX_CHANGED_RECORDS).then(|| changed.iter().cloned().collect())
    }

    fn note_change(&self, key: &str) {
        let mut changed = self.changed.lock();
        if key.ends_with(".yaml") && changed.len() <= MAX_CHANGED_RECORDS {
            changed.insert(key.to_owned());
        }
    }
}

#[derive(Clone, Copy)]
enum Fault {
    Fail(u64),
    Lose(u64),
    Down(u64),
    NoDelete,
    ReadOnly,
}

impl Fault {
    fn from_env() -> Option<Self> {
        let spec = std::env::var("FACETFS_STORE_FAULT").ok()?;
        match spec.split_once(':').unwrap_or((&spec, "")) {
            ("fail", nth) => nth.parse().ok().map(Self::Fail),
            ("lose", nth) => nth.parse().ok().map(Self::Lose),
            ("down", nth) => nth.parse().ok().map(Self::Down),
            ("no-delete", _) => Some(Self::NoDelete),
            ("read-only", _) => Some(Self::ReadOnly),
            _ => None,
        }
    }
}

pub(super) struct Metered {
    inner: Box<dyn Backend>,
    traffic: Arc<Traffic>,
    fault: Option<Fault>,
    trace: Option<File>,
}

impl Metered {
    pub(super) fn new(inner: Box<dyn Backend>, traffic: Arc<Traffic>) -> Self {
        let trace = std::env::var_os("FACETFS_STORE_TRACE")
            .and_then(|path| File::options().create(true).append(true).open(path).ok());
        Self { inner, traffic, fault: Fault::from_env(), trace }
    }

    fn request<T>(
        &self,
        verb: &str,
        key: &str,
        send: impl FnOnce() -> Result<T>,
        bytes_moved: impl FnOnce(&T) -> usize,
    ) -> Result<T> {
        may_wait(Wait::Store)?;
        let number = self.traffic.requests.fetch_add(1, Relaxed) + 1;
        let changes = matches!(verb, "put" | "delete");
        if changes {
            self.traffic.note_change(key);
        }
        let injected = |kind| Error::new(kind, format!("injected fault in request {number}, {verb} {key}"));
        let result = match self.fault {
            Some(Fault::Fail(nth)) if number == nth => Err(injected(ErrorKind::Unreachable)),
            Some(Fault::Down(nth)) if number > nth => Err(injected(ErrorKind::Unreachable)),
            Some(Fault::Lose(nth) | Fault::Down(nth)) if number == nth => {
                send().and(Err(injected(ErrorKind::Unreachable)))
            }
            Some(Fault::NoDelete) if verb == "delete" => Err(injected(ErrorKind::Denied)),
            Some(Fault::ReadOnly) if changes => Err(injected(ErrorKind::Denied)),
            _ => send(),
        };
        let bytes = result.as_ref().map_or(0, bytes_moved);
        let total = if changes { &self.traffic.bytes_written } else { &self.traffic.bytes_read };
        total.fetch_add(bytes as u64, Relaxed);
        self.traffic.failures.fetch_add(result.is_err().into(), Relaxed);
        if let Some(mut trace) = self.trace.as_ref() {
            let _ = trace.write_all(format!("{verb} {key} {bytes}\n").as_bytes());
        }
        result
    }
}

impl Backend for Metered {
    fn get(&self, key: &str) -> Result<Option<Object>> {
        self.request("get", key, || self.inner.get(key), |found| found.as_ref().map_or(0, |o| o.bytes.len()))
    }

    fn get_range(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.request(
            "get",
            key,
            || self.inner.get_range(key, range),
            |found| found.as_ref().map_or(0, Bytes::len),
        )
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        self.request("head", key, || self.inner.size(key), |_| 0)
    }

    fn put(&self, key: &str, parts: &[Bytes], condition: Condition<'_>) -> Result<Option<Version>> {
        self.request(
            "put",
            key,
            || self.inner.put(key, parts, condition),
            |_| parts.iter().map(Bytes::len).sum(),
        )
    }

    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        self.request("list", dir, || self.inner.list(dir), |_| 0)
    }

    fn list_some(&self, dir: &str, enough: usize) -> Result<(Vec<Listed>, bool)> {
        self.request("list", dir, || self.inner.list_some(dir, enough), |_| 0)
    }

    fn room(&self) -> Option<u64> {
        self.inner.room()
    }

    fn children(&self, dir: &str) -> Result<Vec<String>> {
        self.request("list", dir, || self.inner.children(dir), |_| 0)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.request("delete", key, || self.inner.delete(key), |()| 0)
    }
}
