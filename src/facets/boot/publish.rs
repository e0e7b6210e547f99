//! Puts items at a place, above whatever the sources offer.

use std::path::PathBuf;

use super::head::Head;
use super::images::Images;
use super::loader::is_config;
use super::manifest::Published;
use super::place::{ItemName, Place};
use super::served::Files;
use super::snapshot::{Outcome, commit};
use super::triplet::Triplet;
use crate::base::progress::Progress;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::transfer::upload_file;
use crate::{Error, Result};

/// Stores this host's files under the names that they are given.
pub(crate) fn upload_items(
    writer: &Writer,
    items: &[(ItemName, PathBuf)],
    progress: &Progress,
) -> Result<Files> {
    let mut files = Files::new();
    for (name, path) in items {
        if files.contains_key(&**name) {
            return Err(Error::bad_input(format!("item {name} is given twice")));
        }
        let (_, content) = upload_file(writer, path, progress)
            .map_err(|error| error.context(format_args!("item {name}")))?;
        files.insert(name.to_string(), content);
        progress.add_file();
    }
    Ok(files)
}

/// `items` have passed through `writer`, or are in its store. With `overlay` the place keeps its other
/// items. Without, it has these alone.
pub(crate) fn publish(writer: &Writer, place: &Place, items: &Files, overlay: bool) -> Result<Outcome> {
    let (served, mut triplet) = (Head::read(writer.cas().store())?.served.paths(), None);
    let outcome = commit(writer, &format!("publish {place}"), |_, manifest| {
        let earlier = manifest.published.remove(place).filter(|_| overlay);
        let mut published = earlier.unwrap_or(Published { items: Files::new(), overlay });
        published.items.extend(items.clone());
        manifest.published.insert(place.clone(), published);
        if !place.is_bootloader() {
            let read = Triplet::read(&writer.cas().reader(&[]), manifest.items(place)?);
            if let Some(fault) = &triplet.insert(read.map_err(|error| error.context(place))?).fault {
                return Err(fault.clone().context(place));
            }
        }
        Ok(())
    })?;
    if let Some(triplet) = triplet {
        warn_of_grub_escapes([triplet.cmdline()]);
        if !triplet.is_bootable() && Images::need_a_kernel(&triplet.items) {
            tracing::warn!("{place} gets no config, because none of its items is named like a kernel");
        }
    }
    let dir = format!("{}/", place.dir());
    let earlier = served.keys().filter_map(|path| path.strip_prefix(&dir));
    let dropped: Vec<_> = earlier.filter(|name| !items.contains_key(*name) && !is_config(name)).collect();
    if !overlay && !dropped.is_empty() {
        tracing::warn!(
            "{place} will no longer have {}; `boot publish --overlay` keeps a triplet's other items",
            dropped.join(", ")
        );
    }
    Ok(outcome)
}

pub(super) fn warn_of_grub_escapes<'a>(cmdlines: impl IntoIterator<Item = &'a str>) {
    let mut words = cmdlines.into_iter().flat_map(|cmdline| cmdline.split(' '));
    if let Some(word) = words.find(|word| word.contains(['\'', '\\'])) {
        tracing::warn!("GRUB will put a backslash before each ' and \\ of a command line, as in {word}");
    }
}

/// Gives a place back to the sources.
pub(crate) fn unpublish(host: &Host, place: &Place) -> Result<Outcome> {
    commit(&Writer::new(&host.cas)?, &format!("unpublish {place}"), |_, manifest| {
        if manifest.published.remove(place).is_none() {
            return Err(
                Error::not_found(format!("nothing is published at {place}")).hint("see `facetfs boot list`")
            );
        }
        let is_missing = |key| !manifest.downloads.contains_key(key);
        if manifest.synced.get(place).is_some_and(|choice| choice.items.values().any(is_missing)) {
            tracing::warn!("{place} is absent until the next sync fetches what the sources offer");
            manifest.synced.remove(place);
        }
        Ok(())
    })
}
