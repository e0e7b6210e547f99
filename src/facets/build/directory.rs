//! What `<id>/<arch>/` holds: `meta.json`, the fragments that wait, and the files of both. And what lies beside it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::document::Document;
use super::files;
use super::fragment::{self, Fragment};
use super::name::{BUILD_FILES_DIR, META_JSON};
use super::record::{Build, BuildRef};
use crate::Result;
use crate::base::units::Time;
use crate::storage::cas::{Cas, IndexId};
use crate::storage::store::Store;
use crate::storage::tree::{Entry, FileName, Node, Snapshot};

pub(crate) enum Item {
    Text(String, Time),
    Stored(Node, Vec<IndexId>),
}

pub(crate) struct Directory {
    build: Build,
    /// The newest fragment of each artifact, by its file name.
    fragments: BTreeMap<String, Fragment>,
}

/// The files beside the directories of a build's architectures. Where these differ, the latest change counts.
pub(crate) fn files_beside(
    store: &Store,
    cas: &Arc<Cas>,
    arches: &[BuildRef],
) -> Result<BTreeMap<String, Item>> {
    let records: Vec<Build> = store.read_all(&arches.iter().map(BuildRef::key).collect::<Vec<_>>())?;
    let mut dirs = Vec::new();
    for Build { snapshot, .. } in &records {
        let found = snapshot.reader(cas).lookup(&snapshot.tree.dir, BUILD_FILES_DIR.as_bytes())?;
        dirs.extend(found.and_then(|node| Some((node.meta.mtime, *node.body.as_dir()?, snapshot))));
    }
    dirs.sort_by_key(|(stored, ..)| *stored);
    let mut files = BTreeMap::new();
    for (_, dir, snapshot) in dirs {
        for entry in snapshot.reader(cas).entries(&dir) {
            let Entry { name, node } = entry?;
            files.insert(
                String::from_utf8_lossy(name.as_bytes()).into_owned(),
                Item::Stored(node, snapshot.hints.clone()),
            );
        }
    }
    Ok(files)
}

impl Directory {
    /// Fragments first, so that a merge in between hides nothing.
    pub(crate) fn read(store: &Store, build: &BuildRef) -> Result<Option<Self>> {
        let waiting = fragment::waiting(store, build)?.fragments;
        Ok(store.read(&build.key())?.map(|build: Build| {
            let unmerged = waiting.into_iter().filter(|fragment| !build.merged.contains(&fragment.id));
            Self { fragments: unmerged.map(|fragment| (fragment.file_name(), fragment)).collect(), build }
        }))
    }

    pub(crate) fn delays_merge(&self) -> Result<bool> {
        Ok(self.build.document()?.delays_merge())
    }

    /// A name may repeat, or turn out to have no item.
    pub(crate) fn names(&self, cas: &Arc<Cas>) -> Result<Vec<String>> {
        let mut names: Vec<_> = self.fragments.keys().cloned().chain([META_JSON.to_owned()]).collect();
        for snapshot in
            self.fragments.values().map(|fragment| &fragment.snapshot).chain([&self.build.snapshot])
        {
            let files = files::load(cas, snapshot)?;
            names.extend(files.keys().filter_map(|name| Some(name.as_os_str().to_str()?.to_owned())));
        }
        Ok(names)
    }

    pub(crate) fn item(&self, cas: &Arc<Cas>, name: &str) -> Result<Option<Item>> {
        if name == META_JSON {
            return Ok(Some(Item::Text(self.build.meta.clone(), self.build.updated)));
        }
        if let Some(fragment) = self.fragments.get(name) {
            return Ok(Some(Item::Text(fragment.meta.clone(), fragment.stored)));
        }
        let Ok(file) = FileName::new(name) else { return Ok(None) };
        let find = |snapshot: &Snapshot| -> Result<_> {
            let node = snapshot.reader(cas).lookup(&snapshot.tree.dir, file.as_bytes())?;
            let is_shown = |node: &Node| name != BUILD_FILES_DIR || node.body.as_dir().is_none();
            Ok(node.filter(is_shown).map(|node| Item::Stored(node, snapshot.hints.clone())))
        };
        if let Some(item) = find(&self.build.snapshot)? {
            return Ok(Some(item));
        }
        for fragment in self.fragments.values() {
            if let Some(item) = find(&fragment.snapshot)?
                && self.agrees_with(fragment, &file)?
            {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }

    /// A fragment's file is never shown under a name that `meta.json` gives to other bytes.
    fn agrees_with(&self, fragment: &Fragment, file: &FileName) -> Result<bool> {
        let lists =
            |image| Document::parse(fragment.meta.clone()).is_ok_and(|given| given.lists(file, image));
        Ok(self.build.document()?.images().get(file).is_none_or(lists))
    }
}
