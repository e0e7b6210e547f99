//! The files of a build or a fragment. One that its document lists always has the listed sha256.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::document::Document;
use crate::storage::cas::{Cas, Writer};
use crate::storage::tree::{Entry, FileName, Meta, Node, Snapshot, Timestamp, Tree, build_dir};
use crate::{Error, Result};

pub(super) type Files = BTreeMap<FileName, Node>;

pub(super) fn load(cas: &Arc<Cas>, snapshot: &Snapshot) -> Result<Files> {
    let reader = snapshot.reader(cas);
    reader.entries(&snapshot.tree.dir).map(|entry| entry.map(|entry| (entry.name, entry.node))).collect()
}

pub(super) fn store(writer: &Writer, files: Files) -> Result<Tree> {
    let entries = files.into_iter().map(|(name, node)| Entry { name, node }).collect();
    Ok(Tree { dir: build_dir(writer, entries)?, meta: Meta::plain(0o755, Timestamp::now()) })
}

/// A document with its files.
#[derive(Clone)]
pub(super) struct Contents {
    pub(super) document: Document,
    pub(super) files: Files,
}

/// The files that go with `merged`. A file follows its checksum, so the bytes of a replaced image are
/// dropped and never shown under the new entry.
pub(super) fn after_merge(
    stored: &Contents,
    given: &Contents,
    merged: &Document,
    force: bool,
) -> Result<Files> {
    let mut files = stored.files.clone();
    files.retain(|name, _| !stored.document.images().contains_key(name));
    for (name, image) in merged.images() {
        let sides = [stored, given].into_iter().filter(|side| side.document.lists(name, image));
        let node = sides.filter_map(|side| side.files.get(name)).next();
        if let Some(unlisted) = files.remove(name)
            && !force
            && !node.is_some_and(|node| node.body.same_content(&unlisted.body))
        {
            return Err(Error::conflict(format!(
                "image {} would replace the build's file {name}",
                image.name
            ))
            .hint("give it another path, or use --force"));
        }
        if let Some(node) = node {
            image.check_size(&name.to_string(), node.body.as_file().map_or(0, |content| content.size))?;
            files.insert(name.clone(), node.clone());
        }
    }
    Ok(files)
}
