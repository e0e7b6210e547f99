//! `mount --pin`: keeps paths wholly in the cache, and shows a change to them only once it is there.
//!
//! A round reads the pinned paths through a view of its own, which notes every record that it asks
//! for. Once their content is cached, the mount's mirror is made to give exactly those answers. They
//! are kept on disk, so the same tree is served after a restart, with or without the store.
//!
//! Lock order: the round, then the mirror and the cache.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Result;
use crate::fs::view::{Gathered, View};
use crate::storage::cas::Digest;
use crate::storage::store::Answers;
use crate::storage::tree::TreePath;

/// How often the cache is checked even though the records are unchanged. Anyone may have emptied it.
const RECHECK_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Pins {
    pub(super) paths: Vec<TreePath>,
    view: Arc<View>,
    /// The name under which the cache keeps this mount point's objects.
    owner: String,
    file: PathBuf,
    round: Mutex<Round>,
    /// Why the last round failed, if it did.
    pub(super) failure: Mutex<Option<String>>,
}

#[derive(Default)]
struct Round {
    answers: Answers,
    objects: HashSet<Digest>,
    ended: Option<Instant>,
}

impl Pins {
    /// Serves what was pinned here before, or else returns only once `paths` are in the cache.
    pub(super) fn start(view: &Arc<View>, state: &Path, paths: Vec<TreePath>) -> Result<Self> {
        let owner = state.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let pins = Self {
            paths,
            view: view.clone(),
            owner,
            file: state.join("pinned"),
            round: Mutex::default(),
            failure: Mutex::default(),
        };
        if pins.paths.is_empty() {
            let _ = std::fs::remove_file(&pins.file);
            return pins.keep(&HashSet::new()).map(|()| pins);
        }
        match Answers::load(&pins.file, &pins.subject()) {
            Some(answers) => {
                view.mirror.hold(answers);
                pins.round.lock().objects =
                    view.host.cas.cache().map(|cache| cache.pinned_by(&pins.owner)).unwrap_or_default();
            }
            None => drop(pins.advance()?),
        }
        Ok(pins)
    }

    fn subject(&self) -> Vec<u8> {
        self.paths.iter().map(TreePath::to_bytes).collect::<Vec<_>>().join(&0)
    }

    fn keep(&self, objects: &HashSet<Digest>) -> Result<()> {
        self.view.host.cas.cache().map_or(Ok(()), |cache| cache.set_pinned(&self.owner, objects))
    }

    /// Runs a round, and tells whether the mount has something new to show.
    pub(super) fn update(&self) -> bool {
        let result = if self.paths.is_empty() { Ok(false) } else { self.advance() };
        let failure = result.as_ref().err().map(ToString::to_string);
        let earlier = std::mem::replace(&mut *self.failure.lock(), failure.clone());
        if let Some(failure) = failure.filter(|_| earlier.is_none()) {
            tracing::error!("the pinned paths stay as they are: {failure}");
        }
        result.unwrap_or(false)
    }

    fn advance(&self) -> Result<bool> {
        let (mut round, host) = (self.round.lock(), &self.view.host);
        let was_whole = round.ended.is_some_and(|ended| ended.elapsed() < RECHECK_INTERVAL);
        if was_whole && round.answers.are_current(&host.store)? {
            return Ok(false);
        }
        let (view, recorder) = self.view.recording();
        let mut gathered = Gathered::default();
        for path in &self.paths {
            match gathered.add(&view, path) {
                // What was there has been deleted, and the mount must show that.
                Err(error) if error.kind() == crate::ErrorKind::NotFound && self.file.exists() => {}
                added => added.map_err(|error| error.context(format_args!("cannot pin {path}")))?,
            }
        }
        self.keep(&(&round.objects | &gathered.digests))?;
        let fetched =
            host.cas.cache().map_or(Ok(()), |cache| gathered.fetch(cache.limit()).map(|()| cache.sync()));
        fetched
            .map_err(|error| error.context("cannot pin the tree"))
            .inspect_err(|_| drop(self.keep(&round.objects)))?;
        let answers = recorder.answers();
        if answers != round.answers {
            answers.save(&self.file, &self.subject())?;
            self.view.mirror.hold(answers.clone());
        }
        *round = Round { answers, objects: gathered.digests, ended: Some(Instant::now()) };
        self.keep(&round.objects).map(|()| true)
    }
}
