//! Puts a group's sources into the store: from this host's directories, or as a saved manifest recorded them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::links::refuse_outside_links;
use super::manifest::{Manifest, Planned, Recorded};
use crate::base::error::IoContext;
use crate::base::text::show_path;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::transfer::{Source, UploadOptions};
use crate::storage::tree::{Snapshot, Tree};
use crate::{Error, ErrorKind, Result};

/// Where sources are on this host, and how they are read.
pub(crate) struct Sources<'a> {
    /// `--source-dir`.
    pub(crate) given_dir: Option<&'a Path>,
    /// That of the graph or the manifest.
    pub(crate) file_dir: &'a Path,
    pub(crate) options: UploadOptions,
}

impl Sources<'_> {
    /// Gives each Habitat line the directory of its plan, which is `ORIGIN/NAME` or `NAME`.
    fn find_plans(&self, manifest: &mut Manifest) {
        let Some(dir) = self.given_dir else { return };
        for job in manifest.jobs.iter_mut().filter(|job| job.instance.is_some() && job.source.is_none()) {
            let name = job.package.rsplit('/').next().unwrap_or_default();
            let places = [&*job.package, name].into_iter().filter(|place| !place.contains(".."));
            job.source = places.map(PathBuf::from).find(|place| dir.join(place).is_dir());
        }
    }

    /// Stores each source once, and records it in the manifest.
    pub(super) fn store(&self, host: &Host, writer: &Writer, manifest: &mut Manifest) -> Result<()> {
        self.find_plans(manifest);
        let of = |job: &Planned| {
            let thing = format!("the source of {}", job.package);
            move |error: Error| error.context(thing)
        };
        let mut trees = BTreeMap::new();
        for job in &manifest.jobs {
            let Some(path) = job.source.as_ref().filter(|path| !trees.contains_key(*path)) else { continue };
            let stored = match manifest.recorded.get(path) {
                Some(recorded) => self.replay(host, writer, path, recorded),
                None => self.upload(writer, self.given_dir.unwrap_or(self.file_dir).join(path)),
            };
            trees.insert(path.clone(), stored.map_err(of(job))?);
        }
        let hints = writer.hints()?;
        let record = |(path, (directory, tree)): (PathBuf, (String, Tree))| {
            (path, Recorded { directory, snapshot: Snapshot { tree, hints: hints.clone() } })
        };
        manifest.recorded = trees.into_iter().map(record).collect();

        // In a sandbox a link reaches only what the command could name itself.
        let mut checked = BTreeSet::new();
        for job in manifest.jobs.iter().filter(|job| !job.sandbox) {
            let Some(path) = job.source.as_ref().filter(|path| checked.insert(*path)) else { continue };
            let source = &manifest.recorded[path].snapshot;
            refuse_outside_links(&source.reader(&host.cas), &source.tree.dir).map_err(of(job))?;
        }
        hint_at_git(host, manifest)
    }

    fn upload(&self, writer: &Writer, dir: PathBuf) -> Result<(String, Tree)> {
        let tree = Source::open(&dir)?.upload(writer, &self.options)?.tree;
        Ok((std::path::absolute(&dir).at("resolve", &dir)?.to_string_lossy().into_owned(), tree))
    }

    /// Once `gc` has taken the recorded tree, a directory will do that has the same files.
    fn replay(
        &self,
        host: &Host,
        writer: &Writer,
        path: &Path,
        recorded: &Recorded,
    ) -> Result<(String, Tree)> {
        let Recorded { directory, snapshot } = recorded;
        match writer.adopt_dir(&snapshot.reader(&host.cas), &snapshot.tree.dir) {
            Ok(()) => return Ok((directory.clone(), snapshot.tree.clone())),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Corrupt) => {}
            Err(error) => return Err(error),
        }
        let dir = self.given_dir.map_or_else(|| directory.into(), |given| given.join(path));
        let uploaded = dir.is_dir().then(|| self.upload(writer, dir.clone())).transpose()?;
        uploaded.filter(|(_, tree)| tree.dir.shape == snapshot.tree.dir.shape).ok_or_else(|| {
            Error::not_found(format!("the store no longer has it as recorded, nor has {}", show_path(&dir)))
                .hint("give --source-dir a copy of the sources as they were, or submit the graph")
        })
    }
}

fn hint_at_git(host: &Host, manifest: &Manifest) -> Result<()> {
    for Recorded { directory, snapshot } in manifest.recorded.values() {
        if snapshot.reader(&host.cas).lookup(&snapshot.tree.dir, b".git")?.is_some() {
            tracing::warn!(
                "{} holds .git, so any git command there can cause a rebuild; unless the build calls git, \
                 put .git in a .facetfsignore there, or pass --exclude .git",
                show_path(Path::new(directory))
            );
            break;
        }
    }
    Ok(())
}
