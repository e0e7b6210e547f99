//! Reads all the records under a directory, with one listing and a request for each that has changed.

use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

use super::backend::Listed;
use super::catalog::Shelf;
use super::handle::Store;
use super::record::{Record, Slot};
use crate::Result;
use crate::base::parallel::map_requests;

const SUMMARIES_DIR: &str = "gc/summary";
/// This many records, or one in fifty, are cheaper to read one by one than from a summary.
const FEW_RECORDS: usize = 8;

/// A record as it was when it was listed, or later.
pub(crate) struct Scanned {
    pub(crate) key: String,
    /// `None` if it was deleted after the listing.
    pub(super) bytes: Option<Bytes>,
    /// Whether this host had seen this version before the listing began.
    pub(crate) is_old_news: bool,
}

impl Scanned {
    pub(crate) fn slot<T: Record>(&self) -> Result<Slot<T>> {
        self.bytes.as_ref().map_or(Ok(Slot::absent()), |bytes| Slot::decode(&self.key, bytes, None))
    }

    pub(crate) fn record<T: Record>(&self) -> Result<Option<T>> {
        self.slot().map(Slot::into_record)
    }
}

fn top_dir(dir: &str) -> &str {
    dir.split('/').next().unwrap_or(dir)
}

fn summary_key(dir: &str) -> String {
    format!("{SUMMARIES_DIR}/{}", top_dir(dir))
}

impl Store {
    /// Every record at any depth under `dir`, sorted by key. It shows each write that ended before the call.
    pub(crate) fn scan(&self, dir: &str) -> Result<Vec<Scanned>> {
        let Some(catalog) = &self.catalog else { return self.scan_with(dir, None) };
        let shelf = catalog.shelf(top_dir(dir));
        let scanned = self.scan_with(dir, Some(&shelf))?;
        shelf.lock().is_whole |= dir == top_dir(dir);
        Ok(scanned)
    }

    /// The records under `dir` whose keys `wanted` accepts.
    pub(crate) fn records_under<T: Record>(
        &self,
        dir: &str,
        wanted: impl Fn(&str) -> bool,
    ) -> Result<Vec<T>> {
        let scanned = self.scan(dir)?;
        scanned
            .iter()
            .filter(|found| wanted(&found.key))
            .filter_map(|found| found.record().transpose())
            .collect()
    }

    fn scan_with(&self, dir: &str, shelf: Option<&Mutex<Shelf>>) -> Result<Vec<Scanned>> {
        let began = Instant::now();
        let mut listed = self.backend.list(dir)?;
        listed.retain(|object| object.key.ends_with(".yaml"));
        let copy_of = |object: &Listed| shelf?.lock().current(object);
        let mut scanned = Vec::with_capacity(listed.len());
        for object in &listed {
            let bytes = copy_of(object);
            let is_old_news =
                bytes.is_some() && shelf.is_some_and(|shelf| shelf.lock().knew_by(&object.key, began));
            scanned.push(Scanned { key: object.key.clone(), bytes, is_old_news });
        }
        let mut missing: Vec<_> = (0..listed.len()).filter(|at| scanned[*at].bytes.is_none()).collect();
        if let Some(shelf) = shelf {
            shelf.lock().keep_listed(dir, &listed);
            let few = FEW_RECORDS.max(shelf.lock().len() / 50);
            if missing.iter().filter(|at| listed[**at].tag.is_some()).count() > few {
                self.read_summary(dir).inspect(|summary| shelf.lock().adopt(summary, &listed));
                missing.iter().for_each(|at| scanned[*at].bytes = copy_of(&listed[*at]));
                missing.retain(|at| scanned[*at].bytes.is_none());
            }
        }
        let fetch = |at: &usize| {
            let Some(object) = self.backend.get(&listed[*at].key)? else { return Ok(None) };
            shelf.inspect(|shelf| shelf.lock().insert(&listed[*at], &object.bytes));
            Ok(Some(object.bytes.into()))
        };
        for (at, bytes) in missing.iter().zip(map_requests(&missing, fetch)?) {
            scanned[*at].bytes = bytes;
        }
        Ok(scanned)
    }

    /// A summary that is missing, damaged or forbidden only costs requests.
    fn read_summary(&self, dir: &str) -> Option<Shelf> {
        Shelf::decode(&self.backend.get(&summary_key(dir)).ok()??.bytes)
    }

    /// Leaves what this host knows of a top-level directory in the store, for other hosts to start from.
    pub(crate) fn summarize(&self, dir: &str) -> Result<()> {
        let Some(shelf) = self.catalog.as_ref().map(|catalog| catalog.shelf(dir)) else { return Ok(()) };
        if !shelf.lock().is_whole {
            self.scan_with(dir, Some(&shelf))?;
        }
        let summary = Some(shelf.lock())
            .filter(|shelf| shelf.len() > FEW_RECORDS)
            .and_then(|shelf| shelf.new_summary());
        let Some((checksum, bytes)) = summary else { return Ok(()) };
        // The one name that is written over unconditionally: any version of it is as safe as any other.
        self.put_immutable(&summary_key(dir), &[bytes.into()])?;
        shelf.lock().note_summary(checksum);
        Ok(())
    }

    /// Writes out what scans have learned: all of it, or what has not been used for a while.
    pub(crate) fn save_catalog(&self, all: bool) {
        self.catalog.as_ref().inspect(|catalog| catalog.put_away(all));
    }
}
