//! Stores the images that a document lists, and proves that they are the listed bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use sha2::Digest;

use super::document::{Image, Input, UNCOMPRESSED_SHA256};
use super::files::Files;
use crate::base::compression::decompress;
use crate::base::error::IoContext;
use crate::base::files::{SparseReader, open_to_read};
use crate::base::hashing::Hashing;
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::storage::cas::Writer;
use crate::storage::tree::{Body, FileName, Meta, Node};
use crate::{Error, Result};

/// What a build wants of an image that a document lists.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    /// It has the file, or will not take the entry.
    Nothing,
    /// It lists the image already, and has been warned that the file is missing.
    IfSupplied,
    Expected,
}

pub(super) fn upload(
    writer: &Writer,
    input: &Input,
    need: impl Fn(&FileName, &Image) -> Need,
    progress: &Progress,
) -> Result<Files> {
    // All are opened first, so that a wrong size is reported before a long upload.
    let mut supplied = Vec::new();
    for (name, image) in input.document.images() {
        let (need, path) = (need(name, image), input.dir.join(name.as_os_str()));
        if need == Need::Nothing {
            continue;
        }
        match open(&path, image, progress)? {
            Some(file) => supplied.push((name, image, path, file)),
            None if need == Need::Expected => tracing::warn!(
                "image {} is listed but not supplied: there is no {}",
                image.name,
                show_path(&path)
            ),
            None => {}
        }
    }
    supplied
        .into_iter()
        .map(|(name, image, path, file)| Ok((name.clone(), store(writer, &file, &path, image, progress)?)))
        .collect()
}

fn open(path: &Path, image: &Image, progress: &Progress) -> Result<Option<File>> {
    let file = match open_to_read(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        opened => opened.at_input("upload", path)?,
    };
    let metadata = file.metadata().at("upload", path)?;
    if !metadata.is_file() {
        return Err(Error::bad_input(format!("cannot upload {}: it is not a regular file", show_path(path))));
    }
    image.check_size(&show_path(path), metadata.len())?;
    progress.expect_bytes(metadata.len());
    Ok(Some(file))
}

/// One pass feeds both the checksum and the store, so a file that changes meanwhile cannot part them.
fn store(writer: &Writer, file: &File, path: &Path, image: &Image, progress: &Progress) -> Result<Node> {
    let (shown, metadata) = (show_path(path), file.metadata().at("upload", path)?);
    let proceed = |read| {
        progress.add_bytes(read);
        progress.check_stop()
    };
    let mut source = Hashing::new(SparseReader::new(file, proceed).take(metadata.len() + 1));
    let content = writer
        .put_stream(&mut source, metadata.len())
        .map_err(|error| error.context(format_args!("cannot upload {shown}")))?;
    image.check_size(&shown, content.size)?;
    let sha256 = hex::encode(source.hasher.finalize());
    if sha256 != image.sha256 {
        return Err(image.mismatch(&shown, "sha256", &sha256, &image.sha256));
    }
    if let Some(listed) = &image.uncompressed_sha256 {
        check_uncompressed(file, &shown, image, listed, progress)?;
    }
    progress.add_file();
    Ok(Node::new(Meta::plain(0o644, metadata.modified().at("upload", path)?.into()), Body::File(content)))
}

/// Reads the file a second time, and so checks its own sha256 again.
fn check_uncompressed(
    file: &File,
    shown: &str,
    image: &Image,
    listed: &str,
    progress: &Progress,
) -> Result<()> {
    let mut packed = Hashing::new(SparseReader::new(file, |_| progress.check_stop()));
    let mut unpacked = Hashing::new(io::sink());
    let limit = image.uncompressed_size.map_or(u64::MAX, |size| size.saturating_add(1));
    let read = unpack(&mut packed).and_then(|source| io::copy(&mut source.take(limit), &mut unpacked));
    progress.check_stop()?;
    read.and_then(|_| io::copy(&mut packed, &mut io::sink())).map_err(|cause| {
        Error::bad_input(format!("cannot unpack {shown}: {cause}")).hint("supply the whole file")
    })?;
    let (own, sha256) = (hex::encode(packed.hasher.finalize()), hex::encode(unpacked.hasher.finalize()));
    if own != image.sha256 {
        return Err(image.mismatch(shown, "sha256", &own, &image.sha256));
    }
    if let Some(size) = image.uncompressed_size.filter(|size| *size != unpacked.size) {
        let actual = if unpacked.size > size { format!("above {size}") } else { unpacked.size.to_string() };
        return Err(image.mismatch(shown, "an uncompressed size", &actual, &size.to_string()));
    }
    if sha256 == listed { Ok(()) } else { Err(image.mismatch(shown, UNCOMPRESSED_SHA256, &sha256, listed)) }
}

/// Also a zip file of one deflated member, which `cosa compress` makes for Hyper-V.
fn unpack<'a>(source: &'a mut dyn Read) -> io::Result<Box<dyn Read + 'a>> {
    const ZIP_HEADER_BYTES: u64 = 30;
    let (mut source, mut head) = (decompress(source)?, Vec::new());
    source.by_ref().take(ZIP_HEADER_BYTES).read_to_end(&mut head)?;
    let [b'P', b'K', 3, 4, _, _, _, _, 8, 0, .., name_low, name_high, extra_low, extra_high] = head[..]
    else {
        return Ok(Box::new(io::Cursor::new(head).chain(source)));
    };
    let skipped = [[name_low, name_high], [extra_low, extra_high]].map(u16::from_le_bytes).map(u64::from);
    io::copy(&mut source.by_ref().take(skipped[0] + skipped[1]), &mut io::sink())?;
    Ok(Box::new(flate2::read::DeflateDecoder::new(source)))
}

impl Image {
    pub(super) fn check_size(&self, file: &str, size: u64) -> Result<()> {
        match self.size {
            Some(listed) if listed != size => {
                Err(self.mismatch(file, "size", &size.to_string(), &listed.to_string()))
            }
            _ => Ok(()),
        }
    }

    fn mismatch(&self, file: &str, what: &str, actual: &str, listed: &str) -> Error {
        Error::bad_input(format!("{file} has {what} {actual}, but image {} lists {listed}", self.name))
            .hint("supply the file that the document describes, or correct the document")
    }
}
