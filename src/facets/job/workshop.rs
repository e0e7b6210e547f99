//! A worker's own directory, with one below it for each attempt, and the trees that attempts may read.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

use super::db::Materials;
use super::name::flatten;
use crate::Result;
use crate::base::error::IoContext;
use crate::base::files::{ScratchDir, create_private_dir, entries_of, try_lock};
use crate::base::id::Token;
use crate::base::progress::Progress;
use crate::storage::host::Host;
use crate::storage::transfer::{Overwrite, download};
use crate::storage::tree::Snapshot;

const MOUNT_POINT: &str = "deps";
const ATTEMPTS: &str = "attempts";

type Trees = Arc<BTreeMap<String, Snapshot>>;

/// The dependencies of each running attempt, which the worker's mount shows.
#[derive(Clone, Default)]
pub(crate) struct Shelf(Arc<RwLock<BTreeMap<String, Trees>>>);

impl Shelf {
    pub(crate) fn attempts(&self) -> Vec<String> {
        self.0.read().keys().cloned().collect()
    }

    pub(crate) fn trees_of(&self, attempt: &str) -> Option<Trees> {
        self.0.read().get(attempt).cloned()
    }
}

pub(crate) struct Workshop {
    dir: ScratchDir,
    pub(crate) shelf: Shelf,
}

/// Visits `dir` and all below it, each directory before it is listed. Links are not followed.
fn visit_all(dir: &Path, visit: impl Fn(&Path, &fs::Metadata)) {
    let mut pending = vec![dir.to_owned()];
    while let Some(path) = pending.pop() {
        let Ok(found) = path.symlink_metadata() else { continue };
        visit(&path, &found);
        if found.is_dir() {
            pending.extend(entries_of(&path).map(|entry| entry.path()));
        }
    }
}

/// Gives the owner full use of all below `dir`.
fn unlock(dir: &Path, files_too: bool) {
    visit_all(dir, |path, found| {
        let (mode, wanted) = (found.permissions().mode(), if found.is_dir() { 0o700 } else { 0o600 });
        if mode & wanted != wanted && (found.is_dir() || (files_too && found.is_file())) {
            let _ = fs::set_permissions(path, fs::Permissions::from_mode(mode | wanted));
        }
    });
}

/// Root downloads files with their owners, and in a sandbox has no power over those of others.
fn take_over(dir: &Path) {
    let (user, group) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    visit_all(dir, |path, found| {
        if (found.uid(), found.gid()) != (user, group) {
            let _ = lchown(path, Some(user), Some(group));
        }
    });
}

impl Workshop {
    /// Clears what dead workers left under `parent`, calling `unmount` with each of their mount points.
    pub(crate) fn open(parent: &Path, unmount: impl Fn(&Path)) -> Result<Self> {
        create_private_dir(parent)?;
        let parent = parent.canonicalize().at("resolve", parent)?;
        let dir = ScratchDir::create_after(&parent, || {
            for dir in entries_of(&parent).map(|entry| entry.path()) {
                if matches!(try_lock(&dir.join("lock")), Ok(Some(_))) {
                    unmount(&dir.join(MOUNT_POINT));
                    unlock(&dir.join(ATTEMPTS), false);
                }
            }
        })?;
        let workshop = Self { dir, shelf: Shelf::default() };
        create_private_dir(&workshop.mount_point()).map(|()| workshop)
    }

    /// Where the shelf must be mounted.
    pub(crate) fn mount_point(&self) -> PathBuf {
        self.dir.path().join(MOUNT_POINT)
    }

    pub(super) fn bench(&self, attempt: Token) -> Bench<'_> {
        let name = attempt.to_string();
        Bench { workshop: self, dir: self.dir.path().join(ATTEMPTS).join(&name), name }
    }
}

/// The place of one attempt, which is cleared when this is dropped.
pub(super) struct Bench<'a> {
    workshop: &'a Workshop,
    name: String,
    dir: PathBuf,
}

impl Bench<'_> {
    pub(super) fn source(&self) -> PathBuf {
        self.dir.join("source")
    }

    pub(super) fn out(&self) -> PathBuf {
        self.dir.join("out")
    }

    /// `/tmp` in a sandbox.
    pub(super) fn tmp(&self) -> PathBuf {
        self.dir.join("tmp")
    }

    pub(super) fn log(&self) -> PathBuf {
        self.dir.join("log")
    }

    pub(super) fn deps(&self) -> PathBuf {
        self.workshop.mount_point().join(&self.name)
    }

    /// Starts from nothing, so it may be repeated.
    pub(super) fn lay_out(
        &self,
        host: &Host,
        materials: &Materials,
        sandbox: bool,
        progress: &Progress,
    ) -> Result<()> {
        self.clear();
        create_private_dir(&self.source())?;
        create_private_dir(&self.out())?;
        fs::set_permissions(self.out(), fs::Permissions::from_mode(0o755)).at("prepare", self.out())?;
        if let Some(source) = &materials.source {
            download(&source.reader(&host.cas), &source.tree, &self.source(), Overwrite::Refuse, progress)?;
            self.open_up_source();
        }
        if sandbox {
            create_private_dir(&self.tmp())?;
            take_over(&self.source());
        }
        let trees = materials.deps.iter().map(|(package, output)| (flatten(package), output.files.clone()));
        self.workshop.shelf.0.write().insert(self.name.clone(), Arc::new(trees.collect()));
        Ok(())
    }

    pub(super) fn open_up_source(&self) {
        unlock(&self.source(), true);
    }

    fn clear(&self) {
        self.workshop.shelf.0.write().remove(&self.name);
        if fs::remove_dir_all(&self.dir).is_err() {
            unlock(&self.dir, false);
            let _ = fs::remove_dir_all(&self.dir);
        }
    }
}

impl Drop for Bench<'_> {
    fn drop(&mut self) {
        self.clear();
    }
}
