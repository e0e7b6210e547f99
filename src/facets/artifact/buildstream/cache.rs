//! The files of a BuildStream cache: blobs by their SHA-256, and refs by name.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::blobs::Blobs;
use super::messages::{Digest, digest_of, finish_digest};
use crate::base::error::IoContext;
use crate::base::files::{open_to_read, sync_dir};
use crate::base::hashing::Hashing;
use crate::base::input::{MAX_INPUT_BYTES, read_bytes};
use crate::base::text::{show, show_path};
use crate::base::units::{Time, format_size};
use crate::facets::artifact::name::ArtifactRef;
use crate::storage::cas::{Content, Reader, Writer};
use crate::{Error, ErrorKind, Result};

pub(super) const REFS_DIR: &str = "artifacts/refs";
pub(super) const LEGACY_REFS_DIR: &str = "cas/refs/heads";
const OBJECTS_DIR: &str = "cas/objects";

pub(super) struct Cache {
    root: PathBuf,
    /// The directories with new names in them, which are synced before the next ref is written.
    unsynced: Mutex<BTreeSet<PathBuf>>,
}

/// The bytes of a ref, and when BuildStream last wrote or used it.
pub(super) struct RefFile {
    pub(super) bytes: Vec<u8>,
    pub(super) modified: Time,
}

fn finish<T>(hashing: Hashing<T>) -> (T, Digest) {
    (hashing.inner, finish_digest(hashing.hasher, hashing.size))
}

impl Cache {
    pub(super) fn open(root: &Path) -> Result<Self> {
        fs::read_dir(root).at_input("read", root)?;
        if ![REFS_DIR, LEGACY_REFS_DIR, OBJECTS_DIR].iter().any(|dir| root.join(dir).is_dir()) {
            return Err(Error::bad_input(format!(
                "{} is not a BuildStream cache: it has no {REFS_DIR} and no {OBJECTS_DIR}",
                show_path(root)
            ))
            .hint("give BuildStream's `cachedir`, which by default is ~/.cache/buildstream"));
        }
        Ok(Self { root: root.into(), unsynced: Mutex::default() })
    }

    pub(super) fn create(root: &Path) -> Result<Self> {
        for dir in [REFS_DIR, OBJECTS_DIR, "tmp"].map(|dir| root.join(dir)) {
            fs::create_dir_all(&dir).at_input("create", &dir)?;
        }
        Self::open(root)
    }

    fn blob_path(&self, digest: &Digest) -> Result<PathBuf> {
        let is_hex = digest.hash.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        if !is_hex || digest.hash.len() != 64 || digest.size_bytes < 0 {
            let start: String = digest.hash.chars().take(80).collect();
            return Err(Error::corrupt(format!("\"{}\" is not a SHA-256 digest with a size", show(start))));
        }
        Ok(self.root.join(OBJECTS_DIR).join(&digest.hash[..2]).join(&digest.hash[2..]))
    }

    /// Gives a blob to `consume`, and then checks what that has read. A missing one is `NotFound`.
    fn stream<T>(&self, digest: &Digest, consume: impl FnOnce(&mut dyn Read) -> Result<T>) -> Result<T> {
        let path = self.blob_path(digest)?;
        // The empty blob need not be stored.
        if digest.size_bytes == 0 && *digest == digest_of(&[]) {
            return consume(&mut io::empty());
        }
        let file = open_to_read(&path);
        let mut blob = Hashing::new(file.at_input("read", &path)?.take(digest.size_bytes as u64 + 1));
        let consumed = consume(&mut blob)?;
        if finish(blob).1 != *digest {
            return Err(Error::corrupt(format!("{} does not match its digest", show_path(&path)))
                .hint("delete that file, and have BuildStream build or pull the element again"));
        }
        Ok(consumed)
    }

    /// Stores what `fill` writes, under its own digest.
    fn write_with(&self, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<Digest> {
        let mut blob = Hashing::new(self.temporary()?);
        fill(&mut blob)?;
        let (file, digest) = finish(blob);
        if !self.has(&digest) {
            self.install(file, &self.blob_path(&digest)?)?;
        }
        Ok(digest)
    }

    fn temporary(&self) -> Result<NamedTempFile> {
        let dir = self.root.join("tmp");
        let mut builder = tempfile::Builder::new();
        builder.prefix("facetfs-").permissions(Permissions::from_mode(0o644));
        builder.tempfile_in(&dir).at("create a file in", &dir)
    }

    fn install(&self, file: NamedTempFile, path: &Path) -> Result<()> {
        let dir = path.parent().unwrap_or(&self.root);
        file.as_file().sync_all().at("write", path)?;
        fs::create_dir_all(dir).at("create", dir)?;
        file.persist(path).at("write", path)?;
        let above = dir.ancestors().take_while(|above| *above != self.root);
        self.unsynced.lock().extend(above.map(Path::to_owned));
        Ok(())
    }

    pub(super) fn sync(&self) -> Result<()> {
        std::mem::take(&mut *self.unsynced.lock()).iter().try_for_each(|dir| sync_dir(dir).at("sync", dir))
    }

    /// The paths of the form `project/element/key` under `dir`, in order.
    pub(super) fn ref_names(&self, dir: &str) -> Result<Vec<String>> {
        let top = self.root.join(dir);
        let mut found = vec![top.clone()];
        for _ in 0..3 {
            let mut below = Vec::new();
            for dir in found.iter().filter(|dir| dir.is_dir()) {
                for entry in fs::read_dir(dir).at("list", dir)? {
                    below.push(entry.at("list", dir)?.path());
                }
            }
            found = below;
        }
        found.retain(|path| path.is_file());
        found.sort();
        Ok(found.iter().filter_map(|path| path.strip_prefix(&top).ok()).map(show_path).collect())
    }

    pub(super) fn read_ref(&self, dir: &str, name: &ArtifactRef) -> Result<Option<RefFile>> {
        let path = self.root.join(dir).join(name.to_string());
        let read = read_bytes(&path).and_then(|bytes| {
            let modified =
                path.metadata().and_then(|metadata| metadata.modified()).at_input("read", &path)?;
            Ok(RefFile { bytes, modified: modified.into() })
        });
        if_present(read)
    }

    /// Writes a ref, once every blob before it is durable.
    pub(super) fn write_ref(&self, name: &ArtifactRef, RefFile { bytes, modified }: &RefFile) -> Result<()> {
        self.sync()?;
        let (mut file, path) = (self.temporary()?, self.root.join(REFS_DIR).join(name.to_string()));
        file.write_all(bytes)
            .and_then(|()| file.as_file().set_modified((*modified).into()))
            .at("write", &path)?;
        self.install(file, &path)
    }
}

impl Blobs for Cache {
    fn has(&self, digest: &Digest) -> bool {
        let metadata = self.blob_path(digest).ok().and_then(|path| path.metadata().ok());
        metadata.is_some_and(|metadata| metadata.is_file() && metadata.len() == digest.size_bytes as u64)
    }

    fn read(&self, digest: &Digest) -> Result<Vec<u8>> {
        let path = self.blob_path(digest)?;
        if digest.size_bytes as u64 > MAX_INPUT_BYTES {
            let limit = format_size(MAX_INPUT_BYTES);
            return Err(Error::bad_input(format!(
                "{} is larger than the limit of {limit}",
                show_path(&path)
            )));
        }
        let mut bytes = Vec::new();
        self.stream(digest, |blob| blob.read_to_end(&mut bytes).at("read", &path)).map(|_| bytes)
    }

    fn write(&self, bytes: &[u8]) -> Result<Digest> {
        let digest = digest_of(bytes);
        if self.has(&digest) {
            return Ok(digest);
        }
        self.write_with(|blob| blob.write_all(bytes).at("write in", &self.root))
    }

    fn import(&self, digest: &Digest, writer: &Writer) -> Result<Content> {
        self.stream(digest, |blob| writer.put_stream(blob, digest.size_bytes as u64))
    }

    fn export(&self, reader: &Reader, content: &Content) -> Result<Digest> {
        self.write_with(|blob| reader.copy_to(content, blob))
    }
}

/// For what may dangle.
pub(super) fn if_present<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
