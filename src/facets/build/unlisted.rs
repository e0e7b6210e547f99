//! The files of an imported build that no document lists and other tools expect, such as signatures,
//! `commitmeta.json` and `release.json`.

use std::fs;
use std::path::{Path, PathBuf};

use super::files::{self, Files};
use super::name::BUILD_FILES_DIR;
use super::record::{Build, BuildRef};
use crate::Result;
use crate::base::error::IoContext;
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::base::units::now;
use crate::storage::cas::Writer;
use crate::storage::store::{Change, Slot};
use crate::storage::transfer::{Source, UploadOptions, upload_file};
use crate::storage::tree::{Body, FileName, Node, Snapshot};

pub(super) type Entries = Vec<(String, PathBuf)>;

/// A directory's entries by name, without dot files, such as locks.
pub(super) fn entries_of(dir: &Path) -> Result<Entries> {
    let mut entries = Entries::new();
    for entry in fs::read_dir(dir).and_then(Iterator::collect::<Result<Vec<_>, _>>).at("list", dir)? {
        match entry.file_name().into_string() {
            Ok(name) if name.starts_with('.') => {}
            Ok(name) => entries.push((name, entry.path())),
            Err(_) => tracing::warn!("leaving out {}, whose name is not UTF-8", show_path(&entry.path())),
        }
    }
    entries.sort();
    Ok(entries)
}

/// What one architecture has, and what lies beside the architectures.
pub(super) struct Unlisted {
    pub(super) own: Entries,
    pub(super) of_build: Entries,
}

impl Unlisted {
    pub(super) fn is_empty(&self) -> bool {
        self.own.is_empty() && self.of_build.is_empty()
    }

    pub(super) fn upload(&self, writer: &Writer, progress: &Progress) -> Result<Files> {
        let mut all = upload_each(writer, &self.own, progress)?;
        let of_build = upload_each(writer, &self.of_build, progress)?;
        if !of_build.is_empty() {
            all.insert(FileName::new(BUILD_FILES_DIR)?, files::store(writer, of_build)?.into());
        }
        Ok(all)
    }

    /// Adds the files to a build that exists, in place of those that differ. Tells whether any was new.
    pub(super) fn add_to(&self, writer: &Writer, build: &BuildRef, progress: &Progress) -> Result<bool> {
        let (given, mut changed) = (self.upload(writer, progress)?, Vec::new());
        writer.flush()?;
        let is_same = |a: &Node, b: &Node| match a.body.as_dir().zip(b.body.as_dir()) {
            Some((a, b)) => a.shape == b.shape,
            None => a.body.same_content(&b.body),
        };
        writer.publish(&build.key(), |slot: &Slot<Build>| {
            let record = slot.get().ok_or_else(|| build.gone())?;
            let (document, mut stored) = (record.document()?, files::load(writer.cas(), &record.snapshot)?);
            changed.clear();
            for (name, node) in given.iter().filter(|(name, _)| !document.images().contains_key(name)) {
                if !stored.get(name).is_some_and(|old| is_same(old, node)) {
                    changed.push((name, stored.insert(name.clone(), node.clone()).is_some()));
                }
            }
            if changed.is_empty() {
                return Ok(Change::Keep);
            }
            let snapshot = Snapshot::drawing_on(writer, files::store(writer, stored)?, [&record.snapshot])?;
            Ok(Change::Put(Build { updated: now(), snapshot, ..record.clone() }))
        })?;
        for (name, _) in changed.iter().filter(|(_, was_there)| *was_there) {
            let name = if name.as_bytes() == BUILD_FILES_DIR.as_bytes() {
                "the files beside it".into()
            } else {
                name.to_string()
            };
            tracing::warn!("build {}: replacing {name}, which changed since the last import", build.name);
        }
        Ok(!changed.is_empty())
    }
}

fn upload_each(writer: &Writer, entries: &Entries, progress: &Progress) -> Result<Files> {
    let mut files = Files::new();
    for (name, path) in entries {
        let (name, kind) =
            (FileName::new(&**name)?, fs::symlink_metadata(path).at("upload", path)?.file_type());
        if kind.is_file() {
            let (meta, content) = upload_file(writer, path, progress)?;
            files.insert(name, Node::new(meta, Body::File(content)));
        } else if kind.is_dir() {
            let options = UploadOptions { progress: progress.clone(), ..UploadOptions::default() };
            files.insert(name, Source::open(path)?.upload(writer, &options)?.tree.into());
        } else {
            tracing::warn!("leaving out {}, which is neither a file nor a directory", show_path(path));
        }
    }
    Ok(files)
}
