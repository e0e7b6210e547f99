//! Puts this host's files at a place, above whatever the sources offer.

use std::path::PathBuf;

use super::head::Head;
use super::ipxe::SCRIPT;
use super::manifest::Published;
use super::place::{ItemName, Place};
use super::served::Files;
use super::snapshot::{Outcome, commit};
use crate::base::progress::Progress;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::transfer::upload_file;
use crate::{Error, Result};

/// With `overlay` the place keeps its other items. Without, it has these alone.
pub(crate) fn publish(
    host: &Host,
    place: &Place,
    items: &[(ItemName, PathBuf)],
    overlay: bool,
    progress: &Progress,
) -> Result<Outcome> {
    let (writer, mut files) = (Writer::new(&host.cas)?, Files::new());
    for (name, path) in items {
        if files.contains_key(&**name) {
            return Err(Error::bad_input(format!("item {name} is given twice")));
        }
        let (_, content) = upload_file(&writer, path, progress)
            .map_err(|error| error.context(format_args!("item {name}")))?;
        files.insert(name.to_string(), content);
        progress.add_file();
    }
    if !overlay {
        warn_of_dropped_items(host, place, &files)?;
    }
    commit(&writer, &format!("publish {place}"), |_, manifest| {
        let earlier = manifest.published.remove(place).filter(|_| overlay);
        let mut published = earlier.unwrap_or(Published { items: Files::new(), overlay });
        published.items.extend(files.clone());
        manifest.published.insert(place.clone(), published);
        Ok(())
    })
}

fn warn_of_dropped_items(host: &Host, place: &Place, kept: &Files) -> Result<()> {
    let (dir, served) = (format!("{}/", place.dir()), Head::read(&host.store)?.served.paths());
    let items = served.keys().filter_map(|path| path.strip_prefix(&dir));
    let dropped: Vec<_> = items.filter(|name| !kept.contains_key(*name) && *name != SCRIPT).collect();
    if !dropped.is_empty() {
        tracing::warn!(
            "{place} will no longer have {}; `boot publish --overlay` keeps a triplet's other items",
            dropped.join(", ")
        );
    }
    Ok(())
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
