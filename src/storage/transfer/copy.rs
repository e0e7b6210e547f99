//! Copies trees from another store, and sends only the objects that are missing.

use std::collections::HashSet;

use parking_lot::Mutex;
use rayon::iter::{IntoParallelRefIterator, ParallelIterator};

use crate::Result;
use crate::base::parallel::{worker_count, worker_pool};
use crate::base::progress::Progress;
use crate::storage::cas::{Class, Digest, Reader, Writer};
use crate::storage::tree::{Body, Dir, Entry, TreePath};

const ENTRIES_AT_ONCE: usize = 4096;

pub(crate) struct TreeCopier {
    pub(crate) writer: Writer,
    progress: Progress,
    pool: rayon::ThreadPool,
    /// The directories that have passed through the writer whole. Most of a bundle is in the one before.
    copied: Mutex<HashSet<Digest>>,
}

impl TreeCopier {
    pub(crate) fn new(writer: Writer, progress: &Progress) -> Result<Self> {
        Ok(Self {
            writer,
            progress: progress.clone(),
            pool: worker_pool(worker_count())?,
            copied: Mutex::default(),
        })
    }

    pub(crate) fn copy(&self, source: &Reader, dir: &Dir) -> Result<()> {
        // Flushed on failure too, so that the next try sends nothing twice.
        let copied = self.pool.install(|| self.dir(source, dir, &TreePath::default()));
        copied.inspect_err(|_| drop(self.writer.flush()))
    }

    fn dir(&self, source: &Reader, dir: &Dir, path: &TreePath) -> Result<()> {
        if self.copied.lock().contains(&dir.root) {
            self.progress.add_bytes(dir.bytes);
            return Ok(());
        }
        source.visit_pages::<Entry>(dir.root, &mut |page, _| self.writer.adopt(source, Class::Tree, page))?;
        let mut entries = source.entries(dir).peekable();
        while entries.peek().is_some() {
            let batch: Vec<_> = entries.by_ref().take(ENTRIES_AT_ONCE).collect::<Result<_>>()?;
            batch.par_iter().try_for_each(|Entry { name, node }| match &node.body {
                Body::Dir(below) => path.clone().within(name, |path| self.dir(source, below, path)),
                Body::File(content) => {
                    self.progress.check_stop()?;
                    self.writer
                        .adopt_content(source, content)
                        .map_err(|error| error.context(path.join(name)))?;
                    self.progress.add_file();
                    self.progress.add_bytes(content.size);
                    Ok(())
                }
                _ => Ok(()),
            })?;
        }
        self.copied.lock().insert(dir.root);
        Ok(())
    }
}
