//! Downloads items, checks them, and only then stores them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::archive;
use super::checksum::Checksum;
use super::config::Source;
use super::encoding::Encoding;
use super::manifest::Fetched;
use super::mirror::with_retries;
use super::staging::Staging;
use super::stream::Item;
use crate::base::failpoint::failpoint;
use crate::base::files::SparseReader;
use crate::base::parallel::{Slots, map_requests};
use crate::base::progress::Progress;
use crate::storage::cas::Writer;
use crate::storage::tree::TreePath;
use crate::{Error, ErrorKind, Result};

/// Each takes a connection, and room for its item in the state directory.
const DOWNLOADS_AT_ONCE: usize = 4;
/// For an item whose stream gives no size, so that a server cannot fill the disk without end.
const MAX_UNSIZED_BYTES: u64 = 64 << 30;
const STEP_BYTES: u64 = 1 << 20;

pub(super) struct Download<'a> {
    /// The same for downloads that give the same files, in this sync or a later one.
    pub(super) key: String,
    pub(super) size: Option<u64>,
    source: &'a Source,
    path: TreePath,
    checksum: Option<Checksum>,
    unpack: bool,
    subject: String,
}

/// How errors name an item.
pub(super) fn subject_of(source: &Source, item: &Item) -> String {
    let Item { name, product, version, .. } = item;
    let path = item.field("path").unwrap_or_default();
    format!("source {}: item {name} of {product} {version} ({path})", source.mirror)
}

impl<'a> Download<'a> {
    pub(super) fn of(source: &'a Source, item: &Item, is_bootloader: bool) -> Result<Self> {
        let path = TreePath::parse(item.field("path").unwrap_or_default())?;
        // Some JSON writers give every number a fraction.
        let bytes = |text: &str| {
            text.strip_suffix(".0")
                .unwrap_or(text)
                .parse::<u64>()
                .map_err(|_| Error::bad_input(format!("its size {text:?} is not a byte count")))
        };
        let (size, checksum) = (item.field("size").map(bytes).transpose()?, Checksum::of(item)?);
        let mut key = match &checksum {
            Some(checksum) if checksum.resists_collisions() => checksum.to_string(),
            Some(checksum) => format!("{checksum} from {}", source.mirror),
            None if source.keyring.is_some() => {
                return Err(Error::corrupt("it has no checksum, so the signature does not cover its bytes"));
            }
            None => format!("{}/{path} version {} size {}", source.mirror, item.version, size.unwrap_or(0)),
        };
        let unpack = is_bootloader && archive::is_archive(item);
        if unpack {
            key += " unpacked";
        }
        Ok(Self { key, size, source, path, checksum, unpack, subject: subject_of(source, item) })
    }

    /// Whether what was fetched under this key before also has the size that the stream gives now.
    pub(super) fn is_met_by(&self, fetched: &Fetched) -> bool {
        !matches!((fetched, self.size), (Fetched::File(content), Some(size)) if content.size != size)
    }

    fn size_limit(&self) -> u64 {
        self.size.unwrap_or(MAX_UNSIZED_BYTES)
    }

    /// Appends what `file` lacks, as the server sends it, and returns the encoding that the server names.
    /// `reached` is left at the file's length.
    fn extend(&self, mut file: &File, reached: &mut u64, progress: &Progress) -> Result<Option<Encoding>> {
        // Only a checksum can tell that two parts belong together.
        let have = if self.checksum.is_some() { file.metadata().map_err(Error::from_io)?.len() } else { 0 };
        if have > 0 && self.size.is_some_and(|size| have >= size) {
            return Ok(None);
        }
        let mut body = self.source.mirror.open(&self.path, have)?;
        *reached = body.offset;
        file.set_len(*reached).and_then(|()| file.seek(SeekFrom::End(0))).map_err(Error::from_io)?;
        // Encoding makes bytes that do not compress a little longer.
        let slack = if body.encoding.is_some() { self.size_limit() / 4 + STEP_BYTES } else { 0 };
        while *reached <= self.size_limit().saturating_add(slack) {
            progress.check_stop()?;
            let copied = io::copy(&mut body.by_ref().take(STEP_BYTES), &mut file);
            let before = std::mem::replace(reached, file.stream_position().map_err(Error::from_io)?);
            progress.add_bytes(*reached - before);
            if copied.map_err(Error::from_io)? == 0 {
                break;
            }
        }
        Ok(body.encoding)
    }

    fn verify(&self, file: &File, progress: &Progress) -> Result<u64> {
        let len = file.metadata().map_err(Error::from_io)?.len();
        let fault = match self.size {
            Some(size) if len < size => format!("it is truncated: its size is {len} bytes, not {size}"),
            Some(size) if len > size => {
                format!("its size is more than the {size} bytes that the stream says")
            }
            None if len > MAX_UNSIZED_BYTES => "it has no size, and passes the limit of 64 GiB".into(),
            _ => {
                let mut bytes = SparseReader::new(file, |_| progress.check_stop());
                self.checksum.as_ref().map(|checksum| checksum.verify(&mut bytes)).transpose()?;
                return Ok(len);
            }
        };
        Err(Error::corrupt(fault))
    }

    /// Whether a server has named the item's own compression as an encoding, as many do for `.gz`.
    fn was_sent_as_is(&self, sent: &File, encoding: Encoding, progress: &Progress) -> Result<bool> {
        match self.verify(sent, progress) {
            Err(error) if error.kind() == ErrorKind::Corrupt => return Ok(false),
            verified => verified?,
        };
        if self.checksum.is_some() {
            return Ok(true);
        }
        let decoded = encoding.decode(SparseReader::new(sent, |_| progress.check_stop()))?;
        if let Some(size) = self.size {
            // An encoding can have the item's size by chance.
            let decoded_size = io::copy(&mut decoded.take(size.saturating_add(1)), &mut io::sink());
            return Ok(decoded_size.ok() != Some(size));
        }
        let Some(magic) = encoding.magic_of_file(&self.path.to_string()) else { return Ok(false) };
        let mut start = Vec::new();
        decoded.take(magic.len() as u64).read_to_end(&mut start).map_err(Error::from_io)?;
        Ok(start != magic)
    }

    /// The item's own bytes, unchecked: `sent` itself, or a decoded copy.
    fn decoded(
        &self,
        sent: &File,
        encoding: Option<Encoding>,
        staging: &Staging,
        progress: &Progress,
    ) -> Result<File> {
        match encoding {
            Some(encoding) if !self.was_sent_as_is(sent, encoding, progress)? => {
                let decoded = encoding.decode(SparseReader::new(sent, |_| progress.check_stop()))?;
                let mut copy = staging.unnamed()?;
                let enough_to_refuse = self.size_limit().saturating_add(1);
                io::copy(&mut decoded.take(enough_to_refuse), &mut copy).map_err(Error::from_io)?;
                Ok(copy)
            }
            _ => sent.try_clone().map_err(Error::from_io),
        }
    }

    /// Downloads into `file`, and returns the item's checked bytes with their count.
    fn complete(&self, file: &File, staging: &Staging, progress: &Progress) -> Result<(File, u64)> {
        let attempt = || {
            let encoding = with_retries(progress, |reached| self.extend(file, reached, progress))?;
            let verified = self
                .decoded(file, encoding, staging, progress)
                .and_then(|item| self.verify(&item, progress).map(|len| (item, len)));
            if verified.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt) {
                file.set_len(0).map_err(Error::from_io)?;
            }
            verified
        };
        // The fault may lie in what an earlier sync left, or in one bad answer.
        let result = match attempt() {
            Err(error) if error.kind() == ErrorKind::Corrupt => attempt(),
            result => result,
        };
        result.map_err(|error| match error.kind() {
            ErrorKind::Corrupt | ErrorKind::NotFound => {
                error.hint("the mirror may be in the middle of an update: sync again later")
            }
            _ => error,
        })
    }

    fn store(&self, writer: &Writer, staging: &Staging, progress: &Progress) -> Result<Fetched> {
        let still_stored = |fetched: &Fetched| {
            self.is_met_by(fetched) && fetched.contents().all(|content| writer.reuse_content(content))
        };
        if let Some(fetched) = staging.receipt(&self.key).filter(still_stored) {
            progress.add_bytes(self.size.unwrap_or(0));
            return Ok(fetched);
        }
        let partial = staging.partial(&self.key)?;
        let (file, len) = self.complete(&partial, staging, progress)?;
        failpoint("boot.downloaded")?;
        let mut bytes = SparseReader::new(&file, |_| progress.check_stop());
        let fetched = if self.unpack {
            Fetched::Archive(archive::unpack(writer, &mut bytes, archive::Limits::BOOTLOADER)?)
        } else {
            Fetched::File(writer.put_stream(&mut bytes, len)?)
        };
        staging.stored(&self.key, &fetched);
        Ok(fetched)
    }
}

pub(super) fn fetch_all(
    writer: &Writer,
    staging: &Staging,
    downloads: &[&Download<'_>],
    progress: &Progress,
) -> Result<BTreeMap<String, Fetched>> {
    downloads.iter().filter_map(|download| download.size).for_each(|size| progress.expect_bytes(size));
    let (slots, failed) = (Slots::new(DOWNLOADS_AT_ONCE), AtomicBool::new(false));
    let fetched = map_requests(downloads, |download| {
        let _slot = slots.take();
        if failed.load(Relaxed) {
            return Ok(None);
        }
        let fetched = download.store(writer, staging, progress).map_err(|error| {
            failed.store(true, Relaxed);
            error.context(&download.subject)
        })?;
        progress.add_file();
        Ok(Some((download.key.clone(), fetched)))
    });
    // Also after a failure, which makes the receipts good for the next sync.
    let flushed = writer.flush();
    let fetched = fetched?;
    flushed.map(|()| fetched.into_iter().flatten().collect())
}
