//! Reads of records as values, so that they can be remembered, compared and replayed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::backend::{Backend, Condition, Listed, Object, Version};
use super::handle::Store;
use crate::base::error::IoContext;
use crate::base::files::{replace_file, sync_dir};
use crate::base::parallel::map_requests;
use crate::{Error, Result};

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Question {
    Get(String),
    List(String),
    Children(String),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Answer {
    Object(Option<Object>),
    Listed(Vec<Listed>),
    Names(Vec<String>),
}

impl Question {
    pub(super) fn put_to(&self, store: &dyn Backend) -> Result<Answer> {
        Ok(match self {
            Self::Get(key) => Answer::Object(store.get(key)?),
            Self::List(dir) => Answer::Listed(store.list(dir)?),
            Self::Children(dir) => Answer::Names(store.children(dir)?),
        })
    }
}

/// Makes a backend that reads records, and does nothing else, of a function that answers questions.
pub(super) struct Asking<F>(pub(super) F);

fn misuse() -> Error {
    Error::other("this view of the store only reads records")
}

impl<F: Fn(Question) -> Result<Answer> + Send + Sync> Backend for Asking<F> {
    fn get(&self, key: &str) -> Result<Option<Object>> {
        if let Answer::Object(object) = self.0(Question::Get(key.into()))? {
            Ok(object)
        } else {
            Err(misuse())
        }
    }

    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        if let Answer::Listed(listed) = self.0(Question::List(dir.into()))? {
            Ok(listed)
        } else {
            Err(misuse())
        }
    }

    fn children(&self, dir: &str) -> Result<Vec<String>> {
        if let Answer::Names(names) = self.0(Question::Children(dir.into()))? {
            Ok(names)
        } else {
            Err(misuse())
        }
    }

    fn get_range(&self, _key: &str, _range: Range<u64>) -> Result<Option<Bytes>> {
        Err(misuse())
    }

    fn size(&self, _key: &str) -> Result<Option<u64>> {
        Err(misuse())
    }

    fn put(&self, _key: &str, _parts: &[Bytes], _condition: Condition<'_>) -> Result<Option<Version>> {
        Err(misuse())
    }

    fn delete(&self, _key: &str) -> Result<()> {
        Err(misuse())
    }
}

/// Saves a value behind a checksum, so that a torn file reads as none.
fn save_checked(path: &Path, value: &impl Serialize) -> Result<()> {
    let body = postcard::to_stdvec(value).map_err(|cause| Error::other(cause.to_string()))?;
    replace_file(path, &[blake3::hash(&body).as_bytes(), &body[..]].concat())
}

fn load_checked<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let bytes = std::fs::read(path).ok()?;
    let (checksum, body) = bytes.split_first_chunk::<32>()?;
    (blake3::hash(body) == *checksum).then(|| postcard::from_bytes(body).ok())?
}

/// What the store said to some questions.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Answers(pub(super) BTreeMap<Question, Answer>);

impl Answers {
    /// Whether the store would still say the same.
    pub(crate) fn are_current(&self, store: &Store) -> Result<bool> {
        let same =
            |(question, answer): &(&Question, &Answer)| Ok(question.put_to(store.objects())? == **answer);
        Ok(map_requests(&self.0.iter().collect::<Vec<_>>(), same)?.into_iter().all(|same| same))
    }

    /// Durably. They load only for the same `subject`.
    pub(crate) fn save(&self, path: &Path, subject: &[u8]) -> Result<()> {
        save_checked(path, &(subject, self))?;
        std::fs::File::open(path)
            .and_then(|file| file.sync_all())
            .and_then(|()| path.parent().map_or(Ok(()), sync_dir))
            .at("sync", path)
    }

    pub(crate) fn load(path: &Path, subject: &[u8]) -> Option<Self> {
        load_checked::<(Vec<u8>, Self)>(path)
            .filter(|(saved_for, _)| saved_for == subject)
            .map(|(_, answers)| answers)
    }
}

/// Notes what is asked through a store, and gives each question one answer however often it comes.
pub(crate) struct Recorder(Arc<Mutex<Answers>>);

impl Recorder {
    pub(crate) fn answers(&self) -> Answers {
        self.0.lock().clone()
    }
}

impl Store {
    /// The same store for reading records through a [`Recorder`].
    pub(crate) fn recorded(&self) -> (Self, Recorder) {
        let (answers, backend) = (Arc::<Mutex<Answers>>::default(), self.backend.clone());
        let recorder = Recorder(answers.clone());
        let ask = move |question: Question| {
            let known = answers.lock().0.get(&question).cloned();
            let answer = known.map_or_else(|| question.put_to(&*backend), Ok)?;
            Ok(answers.lock().0.entry(question).or_insert(answer).clone())
        };
        (self.through(Arc::new(Asking(ask))), recorder)
    }

    /// The same store for a report, which may be a moment old: no question is sent twice.
    pub(crate) fn asking_once(&self) -> Self {
        let mut store = self.recorded().0;
        store.catalog.clone_from(&self.catalog);
        store
    }
}
