//! A read-only copy of the records that a mount has looked at.
//!
//! It spares the store a request for each lookup, and it is kept on disk so that a mount can start,
//! and go on serving what it has cached, while the store is unreachable.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::backend::{Backend, Condition, Listed, Object, Version};
use crate::base::files::replace_file;
use crate::base::id::derive_bytes;
use crate::base::{parallel, patience};
use crate::{Error, ErrorKind, Result};

/// With the kernel's own second of caching, another host's change shows within 2 s.
const FRESH_FOR: Duration = Duration::from_millis(700);
/// How long a store may be silent before the last known answer is given instead.
const PATIENCE: Duration = Duration::from_secs(3);
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

#[derive(Clone, PartialEq, Eq, Hash)]
enum Question {
    Get(String),
    List(String),
    Children(String),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
enum Answer {
    Object(Option<Object>),
    Listed(Vec<Listed>),
    Names(Vec<String>),
}

struct Known {
    answer: Answer,
    asked: Instant,
    epoch: u64,
}

#[derive(Clone)]
pub(crate) struct Mirror(Arc<Shared>);

struct Shared {
    store: Arc<dyn Backend>,
    dir: PathBuf,
    known: Mutex<LruCache<Question, Known>>,
    epoch: AtomicU64,
    /// Set while the store is silent or failing.
    down: AtomicBool,
    /// Set while one request finds out whether it is back.
    probing: AtomicBool,
}

impl Mirror {
    pub(super) fn new(store: Arc<dyn Backend>, dir: PathBuf) -> Self {
        let (epoch, down, probing) = Default::default();
        Self(Arc::new(Shared {
            store,
            dir,
            known: Mutex::new(LruCache::new(REMEMBERED)),
            epoch,
            down,
            probing,
        }))
    }

    /// Makes the next reads ask the store, because this host has just changed it.
    pub(crate) fn expire(&self) {
        self.0.epoch.fetch_add(1, SeqCst);
        self.0.down.store(false, SeqCst);
    }

    fn ask(&self, question: Question) -> Result<Answer> {
        let shared = &self.0;
        let remembered = match shared.known.lock().get(&question) {
            // Absence is never fresh, so that a new record shows at once to a lookup by name.
            Some(known) if known.answer == Answer::Object(None) => Some(known.answer.clone()),
            Some(known) if known.epoch == shared.epoch.load(SeqCst) && known.asked.elapsed() < FRESH_FOR => {
                return Ok(known.answer.clone());
            }
            known => known.map(|known| known.answer.clone()),
        };
        patience::may_wait()?;
        // An outage is never reported as absence, so a remembered absence is no fallback.
        let last = remembered.or_else(|| shared.load(&question)).filter(|last| *last != Answer::Object(None));
        let Some(last) = last else { return shared.refresh(&question) };
        let down = shared.down.load(SeqCst);
        if down && shared.probing.swap(true, SeqCst) {
            return Ok(last);
        }
        let (reply, replied) = crossbeam_channel::bounded(1);
        let background = shared.clone();
        parallel::spawn("mirror", move || {
            let answer = background.refresh(&question);
            background.probing.fetch_and(!down, SeqCst);
            let _ = reply.send(answer);
        });
        match replied.recv_timeout(if down { Duration::from_millis(100) } else { PATIENCE }) {
            Ok(Err(error)) if error.kind() != ErrorKind::Unreachable => Err(error),
            Ok(Ok(answer)) => Ok(answer),
            _ => {
                shared.down.store(true, SeqCst);
                Ok(last)
            }
        }
    }
}

impl Shared {
    fn refresh(&self, question: &Question) -> Result<Answer> {
        let (asked, epoch) = (Instant::now(), self.epoch.load(SeqCst));
        let answer = match question {
            Question::Get(key) => Answer::Object(self.store.get(key)?),
            Question::List(dir) => Answer::Listed(self.store.list(dir)?),
            Question::Children(dir) => Answer::Names(self.store.children(dir)?),
        };
        self.down.store(false, SeqCst);
        let mut known = self.known.lock();
        if let Some(newer) = known.peek(question).filter(|known| known.asked > asked) {
            return Ok(newer.answer.clone());
        }
        let earlier = known.put(question.clone(), Known { answer: answer.clone(), asked, epoch });
        drop(known);
        if earlier.is_none_or(|earlier| earlier.answer != answer) {
            self.save(question, &answer);
        }
        Ok(answer)
    }

    fn path(&self, question: &Question) -> PathBuf {
        let (verb, key) = match question {
            Question::Get(key) => ("get", key),
            Question::List(dir) => ("list", dir),
            Question::Children(dir) => ("children", dir),
        };
        self.dir.join(hex::encode(derive_bytes::<16>(&[verb.as_bytes(), key.as_bytes()])))
    }

    /// Best effort: without the copy, only serving through an outage suffers.
    fn save(&self, question: &Question, answer: &Answer) {
        if *answer == Answer::Object(None) {
            let _ = std::fs::remove_file(self.path(question));
        } else if self.load(question).as_ref() != Some(answer)
            && let Ok(body) = postcard::to_stdvec(answer)
        {
            let _ = replace_file(&self.path(question), &[blake3::hash(&body).as_bytes(), &body[..]].concat());
        }
    }

    fn load(&self, question: &Question) -> Option<Answer> {
        let bytes = std::fs::read(self.path(question)).ok()?;
        let (checksum, body) = bytes.split_first_chunk::<32>()?;
        (blake3::hash(body) == *checksum).then(|| postcard::from_bytes(body).ok())?
    }
}

fn misuse() -> Error {
    Error::other("the mirror of the store only reads records")
}

impl Backend for Mirror {
    fn get(&self, key: &str) -> Result<Option<Object>> {
        let Answer::Object(object) = self.ask(Question::Get(key.into()))? else { return Err(misuse()) };
        Ok(object)
    }

    fn list(&self, dir: &str) -> Result<Vec<Listed>> {
        let Answer::Listed(listed) = self.ask(Question::List(dir.into()))? else { return Err(misuse()) };
        Ok(listed)
    }

    fn children(&self, dir: &str) -> Result<Vec<String>> {
        let Answer::Names(names) = self.ask(Question::Children(dir.into()))? else { return Err(misuse()) };
        Ok(names)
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
