//! Any file at any path of the tree.

use std::path::Path;

use super::archive::{self, Limits, Listing};
use super::place::{BOOTLOADERS, CONTROL, OBJECTS, SNAPSHOTS};
use super::served::{Files, below};
use super::snapshot::{Outcome, commit};
use crate::base::error::IoContext;
use crate::base::input::is_stdio;
use crate::base::progress::Progress;
use crate::base::text::{show, show_path};
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::transfer::{Source, UploadOptions, upload_file};
use crate::storage::tree::Body;
use crate::{Error, ErrorKind, Result};

const LIMITS: Limits = Limits { entries: 100_000, bytes: 64 << 30 };

/// A path from the top of the boot tree, which is itself empty. A TFTP client's leading slash is dropped.
fn checked(path: &str) -> Result<String> {
    archive::checked_path(path.trim_start_matches('/').as_bytes())
}

fn read_directory(writer: &Writer, source: &Path, progress: &Progress) -> Result<Files> {
    let options = UploadOptions { progress: progress.clone(), ..UploadOptions::default() };
    let top = Source::open(source)?.upload(writer, &options)?.tree.dir;
    let mut listing = Listing::new(LIMITS);
    writer.cas().reader(&writer.hints()?).walk(&top, &mut |path, node| {
        let path = archive::checked_path(&path.to_bytes())?;
        match &node.body {
            Body::File(content) => listing.add_file(path, *content),
            Body::Symlink(target) => listing.add_symlink(path, target)?,
            Body::Dir(_) => {}
            _ => tracing::warn!("leaving out {path}, which is a special file"),
        }
        Ok(())
    })?;
    listing.into_files()
}

fn read_archive(writer: &Writer, source: &Path) -> Result<Files> {
    let unpacked = if is_stdio(source) {
        archive::unpack(writer, &mut std::io::stdin(), LIMITS)
    } else {
        archive::unpack(writer, &mut std::fs::File::open(source).at_input("read", source)?, LIMITS)
    };
    // No checksum vouches for this archive, so a broken one is the user's input and not damage.
    unpacked.map_err(|error| match error.kind() {
        ErrorKind::Corrupt => error.with_kind(ErrorKind::BadInput),
        _ => error,
    })
}

/// What `source` adds to the tree, by the paths that it gets there.
fn read(writer: &Writer, path: &str, source: &Path, unpack: bool, progress: &Progress) -> Result<Files> {
    let top = checked(path)?;
    let inner = match (source.is_dir(), unpack) {
        (true, true) => Err(Error::bad_input("it is a directory, and --unpack takes a tar archive")),
        (true, false) => read_directory(writer, source, progress),
        (false, true) => read_archive(writer, source),
        (false, false) => {
            let (_, content) = upload_file(writer, source, progress)?;
            let keeps_its_name = top.is_empty() || path.ends_with('/');
            let name = source.file_name().filter(|_| keeps_its_name).unwrap_or_default();
            Ok(Files::from([(archive::checked_path(name.as_encoded_bytes())?, content)]))
        }
    };
    let inner = inner.map_err(|error| error.context(show_path(source)))?;
    if inner.is_empty() {
        return Err(Error::bad_input(format!("{} holds no file", show_path(source))));
    }
    inner.into_iter().map(|(name, content)| Ok((checked(&format!("{top}/{name}"))?, content))).collect()
}

fn check_free(path: &str) -> Result<()> {
    let top = path.split('/').next().unwrap_or_default();
    if [OBJECTS, SNAPSHOTS].contains(&top) || [CONTROL, BOOTLOADERS].contains(&path) {
        return Err(Error::bad_input(format!("cannot put {}: {top}/ is the boot tree's own", show(path)))
            .hint("choose another path"));
    }
    Ok(())
}

/// Adds a file, or all that is in a directory or an archive, to what was put before.
pub(crate) fn put(
    host: &Host,
    path: &str,
    source: &Path,
    unpack: bool,
    progress: &Progress,
) -> Result<Outcome> {
    check_free(&format!("{}/", checked(path)?))?;
    let writer = Writer::new(&host.cas)?;
    let files = read(&writer, path, source, unpack, progress)?;
    files.keys().try_for_each(|path| check_free(path))?;
    commit(&writer, &format!("put {path}"), |_, manifest| {
        manifest.put.extend(files.clone());
        if manifest.put.len() > LIMITS.entries {
            return Err(Error::bad_input(format!(
                "the tree would pass the limit of {} put files",
                LIMITS.entries
            )));
        }
        Ok(())
    })
}

/// Takes away what was put at `path` or below it.
pub(crate) fn remove(host: &Host, path: &str) -> Result<Outcome> {
    if path.is_empty() {
        return Err(Error::bad_input("the path is empty").hint("give `.` to remove all that was put"));
    }
    let top = checked(path)?;
    commit(&Writer::new(&host.cas)?, &format!("remove {path}"), |_, manifest| {
        let mut gone: Vec<_> = below(&manifest.put, &top).map(|(path, _)| path.clone()).collect();
        gone.extend(manifest.put.contains_key(&top).then(|| top.clone()));
        if gone.is_empty() {
            return Err(Error::not_found(format!("nothing was put at {}", show(path)))
                .hint("see `facetfs boot list --files`"));
        }
        gone.iter().for_each(|path| _ = manifest.put.remove(path));
        Ok(())
    })
}
