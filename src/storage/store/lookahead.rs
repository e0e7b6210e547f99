//! One scan of a directory, kept for a moment to answer the many questions that a listing of it raises.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Once;

use super::answers::{Answer, Question};
use super::backend::{Listed, Object, Version};
use super::handle::Store;
use crate::Result;

/// With the kernel's own second of caching, another host's change shows within 2 s.
pub(super) const FRESH_FOR: Duration = Duration::from_millis(700);
pub(super) const KEYS_PER_PAGE: usize = 1000;
/// For this long, lookups of its records are taken for the rest of an `ls -l`.
const KEPT_FOR: Duration = Duration::from_secs(60);

/// Which part of a record's key is its name in the mount.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NamedBy {
    Directory,
    File,
}

pub(super) struct Lookahead {
    pub(super) dir: String,
    pub(super) named_by: NamedBy,
    /// When the scan began, and in which of the mirror's epochs.
    pub(super) asked: (Instant, u64),
    ended: Instant,
    records: BTreeMap<String, Bytes>,
    /// The names that the scan showed, if files give them. It never hides a name that is newer than itself.
    file_names: HashSet<String>,
    late_lookups: AtomicUsize,
    renewal: Once,
}

fn file_name(key: &str) -> &str {
    key.rsplit('/').next().unwrap_or(key)
}

impl Lookahead {
    pub(super) fn take(store: &Store, dir: &str, named_by: NamedBy, epoch: u64) -> Result<Self> {
        let asked = (Instant::now(), epoch);
        let records: BTreeMap<_, _> =
            store.scan(dir)?.into_iter().filter_map(|found| Some((found.key, found.bytes?))).collect();
        let keys = records.keys().filter(|_| named_by == NamedBy::File);
        let file_names = keys.map(|key| file_name(key).to_owned()).collect();
        let (dir, ended, late_lookups) = (dir.to_owned(), Instant::now(), AtomicUsize::new(0));
        Ok(Self { dir, named_by, asked, ended, records, file_names, late_lookups, renewal: Once::new() })
    }

    fn pages(&self) -> usize {
        self.records.len().div_ceil(KEYS_PER_PAGE).max(1)
    }

    /// Whether a new listing may begin from it.
    pub(super) fn is_new(&self) -> bool {
        self.ended.elapsed() < FRESH_FOR
    }

    pub(super) fn is_spent(&self) -> bool {
        self.ended.elapsed() >= KEPT_FOR.max(FRESH_FOR * self.pages() as u32)
    }

    fn covers(&self, key: &str) -> bool {
        key.strip_prefix(&self.dir).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    fn knows(&self, key: &str) -> bool {
        self.records.contains_key(key) || (self.covers(key) && self.file_names.contains(file_name(key)))
    }

    fn under(&self, dir: &str) -> impl Iterator<Item = (&String, &Bytes)> {
        // `0` follows `/`.
        self.records.range(format!("{dir}/")..format!("{dir}0"))
    }

    /// Records are answered for longer the more there are, or a long listing could never use one scan.
    pub(super) fn answer(&self, question: &Question) -> Option<Answer> {
        match question {
            Question::Get(key)
                if self.knows(key) && self.ended.elapsed() < FRESH_FOR * self.pages() as u32 =>
            {
                let object = |bytes: &Bytes| Object { bytes: bytes.to_vec(), version: Version::default() };
                Some(Answer::Object(self.records.get(key).map(object)))
            }
            Question::Children(dir) if self.covers(dir) && self.is_new() => {
                let names = self.under(dir).filter_map(|(key, _)| key[dir.len() + 1..].split('/').next());
                let mut names: Vec<_> = names.map(str::to_owned).collect();
                names.sort_unstable();
                names.dedup();
                Some(Answer::Names(names))
            }
            Question::List(dir) if self.covers(dir) && self.is_new() => {
                let listed = |(key, bytes): (&String, &Bytes)| Listed {
                    key: key.clone(),
                    size: bytes.len() as u64,
                    modified: Default::default(),
                    tag: None,
                };
                Some(Answer::Listed(self.under(dir).map(listed).collect()))
            }
            _ => None,
        }
    }

    /// Counts a question that came too late. Once those have cost more than another scan would, it calls
    /// `renew`, for which the questions beside it wait.
    pub(super) fn note_late(&self, question: &Question, renew: impl FnOnce()) {
        if matches!(question, Question::Get(key) if self.knows(key))
            && self.late_lookups.fetch_add(1, Relaxed) > self.pages()
        {
            self.renewal.call_once(renew);
        }
    }
}
