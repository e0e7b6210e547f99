//! Writes trees of the store into a cache, each directory after all that it refers to.

use std::collections::{HashMap, HashSet};

use prost::Message;

use super::DIRECTORY_MESSAGE;
use super::blobs::Blobs;
use super::messages::{Digest, Directory, FileNode, Named, NodeProperties, SymlinkNode, decode, usual_mode};
use crate::base::parallel::map_requests;
use crate::base::progress::Progress;
use crate::base::text::show;
use crate::storage::cas::{self, Content, Reader};
use crate::storage::tree::{Body, Dir, Entry, FileName, Meta, Tree, TreePath};
use crate::{Error, Result};

pub(super) struct TreeExporter<'a> {
    pub(super) cache: &'a dyn Blobs,
    progress: &'a Progress,
    /// By shape and mode, which are all that a message is made from.
    described: HashMap<(cas::Digest, u16), Digest>,
    /// The shapes of the directories of messages that are written.
    restored: HashSet<cas::Digest>,
}

/// An entry that an origin must have.
pub(super) fn origin_entry(reader: &Reader, dir: &Dir, name: &str) -> Result<Body> {
    reader.lookup(dir, name.as_bytes())?.map(|node| node.body).ok_or_else(|| broken_origin(name))
}

pub(super) fn origin_dir(reader: &Reader, dir: &Dir, name: &str) -> Result<Dir> {
    origin_entry(reader, dir, name)?.as_dir().copied().ok_or_else(|| broken_origin(name))
}

pub(super) fn origin_file(reader: &Reader, dir: &Dir, name: &str) -> Result<Content> {
    origin_entry(reader, dir, name)?.as_file().copied().ok_or_else(|| broken_origin(name))
}

fn broken_origin(name: &str) -> Error {
    Error::corrupt(format!(
        "what was kept of its BuildStream messages disagrees with it about {}",
        show(name)
    ))
    .hint("delete the artifact, and import it again")
}

/// Only an unusual mode is written, so that a plain tree has the digest that BuildStream would give it.
fn properties_of(meta: &Meta, executable: bool) -> Option<NodeProperties> {
    (meta.mode != usual_mode(executable))
        .then(|| NodeProperties { mtime: None, unix_mode: Some(meta.mode.into()) })
}

fn text_of(bytes: &[u8], path: &TreePath) -> Result<String> {
    String::from_utf8(bytes.into()).map_err(|_| {
        Error::bad_input(format!("BuildStream cannot hold {path}: its name or target is not UTF-8"))
    })
}

impl<'a> TreeExporter<'a> {
    pub(super) fn new(cache: &'a dyn Blobs, progress: &'a Progress) -> Self {
        Self { cache, progress, described: HashMap::new(), restored: HashSet::new() }
    }

    pub(super) fn blob(&self, reader: &Reader, content: &Content) -> Result<Digest> {
        self.progress.check_stop()?;
        let digest = self.cache.export(reader, content)?;
        self.progress.add_file();
        self.progress.add_bytes(content.size);
        Ok(digest)
    }

    /// Writes an imported tree with the messages that it came as.
    pub(super) fn restore(
        &mut self,
        reader: &Reader,
        dir: &Dir,
        messages: &Dir,
        path: &mut TreePath,
    ) -> Result<()> {
        if self.restored.contains(&messages.shape) {
            return Ok(());
        }
        let bytes = reader.read_all(&origin_file(reader, messages, DIRECTORY_MESSAGE)?)?;
        let Directory { mut files, directories, .. } = decode(&bytes)?;
        files.retain(|file| !self.cache.has(&file.digest));
        map_requests(&files, |file| {
            let written = self.blob(reader, &origin_file(reader, dir, &file.name)?)?;
            if written == file.digest { Ok(()) } else { Err(broken_origin(&file.name)) }
        })?;
        for (index, Named { name, .. }) in directories.iter().enumerate() {
            let (dir, messages) =
                (origin_dir(reader, dir, name)?, origin_dir(reader, messages, &index.to_string())?);
            path.within(&FileName::new(name)?, |path| self.restore(reader, &dir, &messages, path))?;
        }
        self.cache.write(&bytes)?;
        self.restored.insert(messages.shape);
        Ok(())
    }

    /// Writes any tree, with messages that are made for it.
    pub(super) fn describe(&mut self, reader: &Reader, tree: &Tree, path: &mut TreePath) -> Result<Digest> {
        let id = (tree.dir.shape, tree.meta.mode);
        if let Some(digest) = self.described.get(&id) {
            return Ok(digest.clone());
        }
        let mut message =
            Directory { node_properties: properties_of(&tree.meta, true), ..Default::default() };
        let mut files = Vec::new();
        for entry in reader.entries(&tree.dir) {
            let Entry { name: file_name, node } = entry?;
            path.within(&file_name, |path| {
                let name = text_of(file_name.as_bytes(), path)?;
                match node.body {
                    Body::File(content) => files.push((name, node.meta, content)),
                    Body::Dir(dir) => {
                        let digest = self.describe(reader, &Tree { dir, meta: node.meta }, path)?;
                        message.directories.push(Named { name, digest });
                    }
                    Body::Symlink(target) => message.symlinks.push(SymlinkNode {
                        name,
                        target: text_of(&target, path)?,
                        node_properties: None,
                    }),
                    other => {
                        let kind = other.type_name();
                        return Err(Error::bad_input(format!(
                            "BuildStream cannot hold {path}: it is a {kind}"
                        )));
                    }
                }
                Ok(())
            })?;
        }
        message.files = map_requests(&files, |(name, meta, content)| {
            let is_executable = meta.mode & 0o100 != 0;
            let (digest, node_properties) = (self.blob(reader, content)?, properties_of(meta, is_executable));
            Ok(FileNode { name: name.clone(), digest, is_executable, node_properties })
        })?;
        let digest = self.cache.write(&message.encode_to_vec())?;
        self.described.insert(id, digest.clone());
        Ok(digest)
    }
}
