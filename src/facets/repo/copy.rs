//! Copies bundles to another store under their own ids: content first, then the record, then its names.
//!
//! Every step may be repeated, and none deletes anything, so a copy that was cut short is finished by another.

use std::collections::HashMap;

use super::bundle::{self, Bundle, BundleId};
use super::record::{self, RepoName};
use super::resolve::resolve;
use super::upload::hold_repo_of;
use super::{label, latest};
use crate::base::failpoint::failpoint;
use crate::base::progress::Progress;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::store::Change;
use crate::storage::transfer::TreeCopier;
use crate::storage::tree::Snapshot;
use crate::{Error, ErrorKind, Result};

pub(crate) struct Copier<'a> {
    from: &'a Host,
    to: &'a Host,
    progress: &'a Progress,
    /// Made for the first bundle that is missing, because that reads the store's index files.
    trees: Option<TreeCopier>,
}

impl<'a> Copier<'a> {
    pub(crate) fn new(from: &'a Host, to: &'a Host, progress: &'a Progress) -> Self {
        Self { from, to, progress, trees: None }
    }

    /// Copies the bundle `only`, or all of the repo. `arrived` hears of each one that the other store then has.
    pub(crate) fn copy(
        &mut self,
        repo: &RepoName,
        only: Option<&str>,
        arrived: &dyn Fn(&BundleId) -> Result<()>,
    ) -> Result<()> {
        let (from, to) = (&self.from.store, &self.to.store);
        if from.url() == to.url() {
            return Err(Error::bad_input(format!("{} is the store that the copy is from", to.url())));
        }
        let description = record::get(from, repo)?.description;
        // The names first, so that the bundles which they lead to are among those listed.
        let (labels, newest) = (label::list(from, repo)?, latest::find(from, repo)?);
        let bundles = match only {
            Some(name) => vec![resolve(from, repo, name)?],
            None => bundle::list(from, repo)?,
        };
        match record::create(to, repo, description) {
            Err(error) if error.kind() != ErrorKind::Conflict => return Err(error),
            _ => {}
        }
        let there = if only.is_some() { Vec::new() } else { bundle::list(to, repo)? };
        let there: HashMap<_, _> = there.iter().map(|bundle| (&bundle.id, bundle)).collect();
        let mut copied = HashMap::new();
        for bundle in &bundles {
            let sent = match there.get(&bundle.id) {
                Some(twin) => check_twin(bundle, twin),
                None => self.send(bundle),
            };
            match sent {
                Ok(()) => {
                    copied.insert(&bundle.id, bundle);
                    arrived(&bundle.id)?;
                }
                Err(_) if only.is_none() && matches!(bundle::find(from, repo, &bundle.id), Ok(None)) => {
                    tracing::warn!("leaving out bundle {}, which was deleted meanwhile", bundle.id);
                }
                Err(error) => return Err(error.context(format_args!("cannot copy bundle {}", bundle.id))),
            }
        }
        failpoint("copy.bundles-stored")?;
        let by = self.from.settings.contributor();
        for label in labels {
            if let Some(id) = label.bundle().filter(|id| copied.contains_key(id)) {
                label::set(to, repo, &label.name, id, &by, None)?;
            }
        }
        let newest = newest.and_then(|newest| copied.get(&newest.id).copied());
        let Some(newest) = newest.or(bundles.iter().rfind(|bundle| copied.contains_key(&bundle.id))) else {
            return Ok(());
        };
        // `latest` goes back in time only from a bundle that the source itself has left behind.
        let is_ahead =
            |now: &Bundle| now.id == newest.id || (now.time > newest.time && !copied.contains_key(&now.id));
        let seen = latest::generation(to, repo)?;
        match latest::find(to, repo)?.filter(is_ahead) {
            Some(_) => Ok(()),
            None => latest::advance(to, newest, Some(seen)),
        }
    }

    /// A bundle that was deleted there comes back, which is how a backup is restored.
    fn send(&mut self, bundle: &Bundle) -> Result<()> {
        if let Some(twin) = bundle::find(&self.to.store, &bundle.repo, &bundle.id)? {
            return check_twin(bundle, &twin);
        }
        let trees = match &mut self.trees {
            Some(trees) => trees,
            none => none.insert(TreeCopier::new(Writer::new(&self.to.cas)?, self.progress)?),
        };
        let tree = &bundle.snapshot.tree;
        self.progress.expect_bytes(tree.dir.bytes);
        trees.copy(&bundle.snapshot.reader(&self.from.cas), &tree.dir)?;
        let twin =
            Bundle { snapshot: Snapshot::of(&trees.writer, tree.clone())?, deleting: None, ..bundle.clone() };
        trees.writer.publish::<Bundle>(&twin.key(), |slot| match slot.get() {
            Some(other) => check_twin(bundle, other).map(|()| Change::Keep),
            None => Ok(Change::Put(twin.clone())),
        })?;
        hold_repo_of(&self.to.store, &twin)
    }

    /// The compressed bytes that the other store has gained.
    pub(crate) fn sent_bytes(&self) -> u64 {
        self.trees.as_ref().map_or(0, |trees| trees.writer.stored_bytes())
    }
}

fn check_twin(bundle: &Bundle, twin: &Bundle) -> Result<()> {
    if twin.snapshot.tree == bundle.snapshot.tree {
        return Ok(());
    }
    Err(Error::conflict("the other store has other files under that id").hint("delete that bundle there"))
}
