//! Unpacks a bootloader's tar archive into the store.
//!
//! Links become copies of what they name, so nothing that is served can point out of the tree.

use std::collections::BTreeMap;
use std::io::{self, Read};

use tar::EntryType;

use super::served::Files;
use super::stream::Item;
use crate::base::compression::decompress;
use crate::base::text::show;
use crate::storage::cas::Writer;
use crate::storage::tree::TreePath;
use crate::{Error, Result};

const MAX_ENTRIES: usize = 10_000;
const MAX_UNPACKED_BYTES: u64 = 512 << 20;
const MAX_PATH_BYTES: usize = 1024;
const MAX_LINK_DEPTH: usize = 8;

pub(super) fn is_archive(item: &Item) -> bool {
    let names = ["ftype", "path"].into_iter().filter_map(|field| item.field(field)?.rsplit('/').next());
    names.flat_map(|name| name.split('.')).any(|part| matches!(part, "tar" | "tgz" | "txz"))
}

fn unreadable(cause: io::Error) -> Error {
    Error::corrupt(format!("it is not a whole tar archive, plain or in xz, gzip or zstd: {cause}"))
}

fn too_large() -> Error {
    Error::bad_input(format!("the archive passes the limit of {MAX_ENTRIES} entries or 512 MiB unpacked"))
}

fn checked_path(path: &[u8]) -> Result<String> {
    let text = String::from_utf8(TreePath::parse(path)?.to_bytes()).ok();
    text.filter(|text| text.len() <= MAX_PATH_BYTES).ok_or_else(|| {
        Error::bad_input(format!(
            "the path \"{}\" is not UTF-8 of at most {MAX_PATH_BYTES} bytes",
            show(path)
        ))
    })
}

/// Where the symbolic link at `path` leads, from the top of the archive.
fn link_target(path: &str, target: &[u8]) -> Result<String> {
    let outside = || Error::bad_input(format!("the link {path} leads outside the archive"));
    if target.starts_with(b"/") {
        return Err(outside());
    }
    let mut names: Vec<_> = path.split('/').map(str::as_bytes).collect();
    names.pop();
    for name in target.split(|byte| *byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => drop(names.pop().ok_or_else(outside)?),
            name => names.push(name),
        }
    }
    checked_path(&names.join(&b'/'))
}

pub(super) fn unpack(writer: &Writer, source: &mut dyn Read) -> Result<Files> {
    let mut archive = tar::Archive::new(decompress(source).map_err(unreadable)?.take(MAX_UNPACKED_BYTES));
    let read = read_entries(writer, &mut archive);
    if archive.into_inner().limit() == 0 {
        return Err(too_large());
    }
    let (files, links) = read?;
    copy_links(files, &links)
}

/// The files, and the targets of the links.
fn read_entries(
    writer: &Writer,
    archive: &mut tar::Archive<impl Read>,
) -> Result<(Files, BTreeMap<String, String>)> {
    let (mut files, mut links, mut bytes) = (Files::new(), BTreeMap::new(), 0_u64);
    for (count, entry) in archive.entries().map_err(unreadable)?.enumerate() {
        let mut entry = entry.map_err(unreadable)?;
        let (kind, size) = (entry.header().entry_type(), entry.size());
        bytes = bytes.saturating_add(size);
        if count == MAX_ENTRIES || bytes > MAX_UNPACKED_BYTES {
            return Err(too_large());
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
                links.remove(&path);
                files.insert(path, content);
            }
            EntryType::Link => drop(links.insert(path, checked_path(&target)?)),
            EntryType::Symlink => drop(links.insert(path.clone(), link_target(&path, &target)?)),
            _ => tracing::warn!("leaving out {path} of a bootloader archive, which is a special file"),
        }
    }
    Ok((files, links))
}

fn copy_links(mut files: Files, links: &BTreeMap<String, String>) -> Result<Files> {
    // A link to a directory that it is in has no finite copy.
    let loops = |path: &str, target: &str| target.is_empty() || path.starts_with(&format!("{target}/"));
    for _ in 0..MAX_LINK_DEPTH {
        let before = files.len();
        for (path, target) in links.iter().filter(|(path, target)| !loops(path, target)) {
            // '0' is the character after '/'.
            let below = files.range(format!("{target}/")..format!("{target}0"));
            let copies: Vec<_> = below
                .chain(files.get_key_value(target))
                .map(|(name, content)| (format!("{path}{}", &name[target.len()..]), *content))
                .collect();
            files.extend(copies);
            if files.len() > MAX_ENTRIES {
                return Err(too_large());
            }
        }
        if files.len() == before {
            break;
        }
    }
    Ok(files)
}
