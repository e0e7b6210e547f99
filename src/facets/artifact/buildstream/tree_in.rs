//! Stores the blobs and directories of a cache, checking each against its digest.

use std::collections::HashMap;

use parking_lot::Mutex;
use rayon::iter::{IntoParallelRefIterator, ParallelIterator};

use super::DIRECTORY_MESSAGE;
use super::blobs::Blobs;
use super::messages::{Digest, Directory, FileNode, NodeProperties, decode, usual_mode};
use crate::base::progress::Progress;
use crate::storage::cas::{Content, Writer};
use crate::storage::tree::{
    Body, Dir, Entry, FileName, MAX_DEPTH, Meta, Node, Timestamp, Tree, build_dir, too_deep,
};
use crate::{Error, Result};

/// The mtime that BuildStream gives a file that has none of its own: 2011-11-11 11:11:11 UTC.
pub(super) const USUAL_MTIME: Timestamp = Timestamp { seconds: 1_321_009_871, nanos: 0 };
/// A few messages that name each other many times can stand for a tree that no walk would finish.
const MAX_ENTRIES: u64 = 100_000_000;
/// An origin holds a tree one level down.
const MAX_HEIGHT: usize = MAX_DEPTH - 1;

#[derive(Clone)]
pub(super) struct ImportedTree {
    pub(super) tree: Tree,
    /// Its `Directory` messages, as an origin keeps them.
    pub(super) messages: Dir,
    height: usize,
    entries: u64,
}

pub(super) struct TreeImporter<'a> {
    pub(super) cache: &'a dyn Blobs,
    pub(super) writer: &'a Writer,
    progress: &'a Progress,
    blobs: Mutex<HashMap<Digest, Content>>,
    trees: Mutex<HashMap<Digest, ImportedTree>>,
}

fn meta_of(properties: Option<NodeProperties>, usual_mode: u16) -> Meta {
    let NodeProperties { mtime, unix_mode } = properties.unwrap_or_default();
    let mode = unix_mode.map_or(usual_mode, |mode| (mode & 0o7777) as u16);
    Meta::plain(mode, mtime.map_or(USUAL_MTIME, Into::into))
}

/// An entry of an origin.
pub(super) fn plain_entry(name: &str, body: Body) -> Result<Entry> {
    let meta = meta_of(None, usual_mode(body.as_dir().is_some()));
    Ok(Entry { name: FileName::new(name)?, node: Node::new(meta, body) })
}

impl<'a> TreeImporter<'a> {
    pub(super) fn new(cache: &'a dyn Blobs, writer: &'a Writer, progress: &'a Progress) -> Self {
        Self { cache, writer, progress, blobs: Mutex::default(), trees: Mutex::default() }
    }

    pub(super) fn blob(&self, digest: &Digest) -> Result<Content> {
        if let Some(content) = self.blobs.lock().get(digest) {
            return Ok(*content);
        }
        self.progress.check_stop()?;
        let content = self.cache.import(digest, self.writer)?;
        self.progress.add_file();
        self.progress.add_bytes(content.size);
        self.blobs.lock().insert(digest.clone(), content);
        Ok(content)
    }

    pub(super) fn directory_of(&self, entries: Vec<Entry>) -> Result<Tree> {
        Ok(Tree { dir: build_dir(self.writer, entries)?, meta: meta_of(None, usual_mode(true)) })
    }

    pub(super) fn tree(&self, digest: &Digest) -> Result<ImportedTree> {
        self.subtree(digest, 0)
    }

    fn subtree(&self, digest: &Digest, depth: usize) -> Result<ImportedTree> {
        let known = self.trees.lock().get(digest).cloned();
        if depth + known.as_ref().map_or(0, |known| known.height) > MAX_HEIGHT {
            return Err(too_deep());
        }
        if let Some(known) = known {
            return Ok(known);
        }
        let bytes = self.cache.read(digest)?;
        let message: Directory =
            decode(&bytes).map_err(|error| error.context(format_args!("directory {}", digest.hash)))?;
        let mut entries: Vec<_> =
            message.files.par_iter().map(|file| self.file(file)).collect::<Result<_>>()?;
        for link in &message.symlinks {
            let node =
                Node::new(meta_of(link.node_properties, 0o777), Body::Symlink(link.target.as_bytes().into()));
            entries.push(Entry { name: FileName::new(&link.name)?, node });
        }
        let mut messages = vec![plain_entry(DIRECTORY_MESSAGE, Body::File(self.writer.put_bytes(&bytes)?))?];
        let (mut height, mut count) = (0, entries.len() as u64);
        for (index, directory) in message.directories.iter().enumerate() {
            let (name, below) =
                (FileName::new(&directory.name)?, self.subtree(&directory.digest, depth + 1)?);
            (height, count) = (height.max(below.height + 1), count + below.entries + 1);
            if count > MAX_ENTRIES {
                return Err(Error::bad_input(format!(
                    "a tree has more than the limit of {MAX_ENTRIES} entries"
                )));
            }
            messages.push(plain_entry(&index.to_string(), Body::Dir(below.messages))?);
            entries.push(Entry { name, node: below.tree.into() });
        }
        let meta = meta_of(message.node_properties, usual_mode(true));
        let imported = ImportedTree {
            tree: Tree { dir: build_dir(self.writer, entries)?, meta },
            messages: build_dir(self.writer, messages)?,
            height,
            entries: count,
        };
        self.trees.lock().insert(digest.clone(), imported.clone());
        Ok(imported)
    }

    fn file(&self, file: &FileNode) -> Result<Entry> {
        let (name, meta) =
            (FileName::new(&file.name)?, meta_of(file.node_properties, usual_mode(file.is_executable)));
        let content = self.blob(&file.digest).map_err(|error| error.context(&name))?;
        Ok(Entry { name, node: Node::new(meta, Body::File(content)) })
    }
}
