//! Unpacks a tar archive into the store.
//!
//! Links become copies of what they name, so nothing that is served can point out of the tree.

use std::collections::BTreeMap;
use std::io::{self, Read};

use tar::EntryType;

use super::served::{Files, below};
use super::stream::Item;
use crate::base::compression::decompress;
use crate::base::text::show;
use crate::base::units::format_size;
use crate::storage::cas::{Content, Writer};
use crate::storage::tree::TreePath;
use crate::{Error, Result};

const MAX_PATH_BYTES: usize = 1024;
const MAX_LINK_DEPTH: usize = 8;
const MAX_LINKS_FOLLOWED: usize = 40;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) entries: usize,
    /// When unpacked.
    pub(super) bytes: u64,
}

impl Limits {
    pub(super) const BOOTLOADER: Self = Self { entries: 10_000, bytes: 512 << 20 };

    fn passed(self) -> Error {
        let (entries, bytes) = (self.entries, format_size(self.bytes));
        Error::bad_input(format!("it passes the limit of {entries} entries or {bytes} unpacked"))
    }
}

pub(super) fn is_archive(item: &Item) -> bool {
    let names = ["ftype", "path"].into_iter().filter_map(|field| item.field(field)?.rsplit('/').next());
    names
        .flat_map(|name| name.split('.'))
        .any(|part| matches!(part, "tar" | "tgz" | "txz" | "tbz" | "tbz2" | "tzst"))
}

fn unreadable(cause: io::Error) -> Error {
    Error::corrupt(format!("it is not a whole tar archive, plain or in xz, gzip, bzip2 or zstd: {cause}"))
}

pub(super) fn checked_path(path: &[u8]) -> Result<String> {
    let text = String::from_utf8(TreePath::parse(path)?.to_bytes()).ok();
    text.filter(|text| text.len() <= MAX_PATH_BYTES).ok_or_else(|| {
        Error::bad_input(format!(
            "the path \"{}\" is not UTF-8 of at most {MAX_PATH_BYTES} bytes",
            show(path)
        ))
    })
}

/// The files and links of an archive or a directory, by their paths from its top.
pub(super) struct Listing {
    files: Files,
    /// The targets are from each link's directory.
    links: BTreeMap<String, String>,
    limits: Limits,
}

impl Listing {
    pub(super) fn new(limits: Limits) -> Self {
        Self { files: Files::new(), links: BTreeMap::new(), limits }
    }

    pub(super) fn add_file(&mut self, path: String, content: Content) {
        self.links.remove(&path);
        self.files.insert(path, content);
    }

    pub(super) fn add_symlink(&mut self, path: String, target: &[u8]) -> Result<()> {
        if target.starts_with(b"/") {
            return Err(leads_outside(&path));
        }
        self.files.remove(&path);
        self.links.insert(path, String::from_utf8_lossy(target).into_owned());
        Ok(())
    }

    /// The path without links that the link at `path` leads to. `None` if links go round in a circle.
    fn resolve(&self, path: &str) -> Result<Option<String>> {
        let (mut names, mut pending, mut followed) = (Vec::new(), Vec::from_iter(path.rsplit('/')), 0);
        while let Some(name) = pending.pop() {
            match name {
                "" | "." => continue,
                ".." => drop(names.pop().ok_or_else(|| leads_outside(path))?),
                name => names.push(name),
            }
            if let Some(target) = self.links.get(&names.join("/")) {
                followed += 1;
                if followed > MAX_LINKS_FOLLOWED {
                    return Ok(None);
                }
                names.pop();
                pending.extend(target.rsplit('/'));
            }
        }
        Ok(Some(names.join("/")))
    }

    /// With a copy of what each link names in its place.
    pub(super) fn into_files(self) -> Result<Files> {
        let mut targets = Vec::new();
        for path in self.links.keys() {
            // A link to a directory that it is in has no finite copy.
            let is_finite = |target: &String| !target.is_empty() && !path.starts_with(&format!("{target}/"));
            targets.extend(self.resolve(path)?.filter(is_finite).map(|target| (path, target)));
        }
        let mut files = self.files.clone();
        // A directory that is copied may hold links itself.
        for _ in 0..MAX_LINK_DEPTH {
            let before = files.len();
            for (path, target) in &targets {
                let copies: Vec<_> = below(&files, target)
                    .chain(files.get_key_value(target))
                    .map(|(name, content)| (format!("{path}{}", &name[target.len()..]), *content))
                    .collect();
                files.extend(copies);
                if files.len() > self.limits.entries {
                    return Err(self.limits.passed());
                }
            }
            if files.len() == before {
                break;
            }
        }
        for path in self.links.keys() {
            if !files.contains_key(path) && below(&files, path).next().is_none() {
                tracing::warn!("leaving out the link {path}, which leads to no file or in a circle");
            }
        }
        Ok(files)
    }
}

fn leads_outside(link: &str) -> Error {
    Error::bad_input(format!("the link {link} leads outside the archive or directory"))
        .hint("replace it with the file that it names")
}

pub(super) fn unpack(writer: &Writer, source: &mut dyn Read, limits: Limits) -> Result<Files> {
    let mut archive = tar::Archive::new(decompress(source).map_err(unreadable)?.take(limits.bytes));
    let listing = read_entries(writer, &mut archive, limits);
    let mut rest = archive.into_inner();
    let ended = listing.and_then(|listing| read_to_end(&mut rest).map(|()| listing));
    if rest.limit() == 0 {
        return Err(limits.passed());
    }
    ended?.into_files()
}

/// A compressor's checksum comes after the archive's last entry.
fn read_to_end(rest: &mut dyn Read) -> Result<()> {
    match io::copy(rest, &mut io::sink()) {
        // Into a pipe, bsdtar writes zeros after the compressed stream.
        Err(cause) if cause.to_string() != "invalid gzip header" => Err(unreadable(cause)),
        _ => Ok(()),
    }
}

fn read_entries(writer: &Writer, archive: &mut tar::Archive<impl Read>, limits: Limits) -> Result<Listing> {
    let (mut listing, mut bytes) = (Listing::new(limits), 0_u64);
    for (count, entry) in archive.entries().map_err(unreadable)?.enumerate() {
        let mut entry = entry.map_err(unreadable)?;
        let (kind, size) = (entry.header().entry_type(), entry.size());
        bytes = bytes.saturating_add(size);
        if count == limits.entries || bytes > limits.bytes {
            return Err(limits.passed());
        }
        if kind == EntryType::XGlobalHeader {
            continue;
        }
        let path = checked_path(&entry.path_bytes())?;
        let target = entry.link_name_bytes().unwrap_or_default().into_owned();
        match kind {
            EntryType::Directory => {}
            _ if path.is_empty() => return Err(Error::bad_input("an entry of the archive has no name")),
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                let content = writer.put_stream(&mut entry, size)?;
                if content.size != size {
                    return Err(Error::corrupt(format!("the archive ends in the middle of {path}")));
                }
                listing.add_file(path, content);
            }
            // A file that tar was given twice.
            EntryType::Link if checked_path(&target)? == path => {}
            EntryType::Link => {
                let from_its_dir = "../".repeat(path.matches('/').count()) + &checked_path(&target)?;
                listing.add_symlink(path, from_its_dir.as_bytes())?;
            }
            EntryType::Symlink => listing.add_symlink(path, &target)?,
            _ => tracing::warn!("leaving out {path} of an archive, which is a special file"),
        }
    }
    Ok(listing)
}
