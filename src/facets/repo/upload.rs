//! Makes a bundle of a directory, and names it.

use super::bundle::Bundle;
use super::label::{self, LabelName};
use super::latest;
use super::record::{self, RepoName};
use super::resolve::resolve;
use crate::Result;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::store::Change;
use crate::storage::transfer::{Source, UploadOptions};
use crate::storage::tree::Snapshot;

pub(crate) struct NewBundle<'a> {
    pub(crate) repo: &'a RepoName,
    pub(crate) message: &'a str,
    pub(crate) label: Option<&'a LabelName>,
    pub(crate) parents: &'a [String],
}

/// Stores a directory as a bundle, and then moves `latest` and the label to it.
pub(crate) fn upload(
    host: &Host,
    new: &NewBundle<'_>,
    source: &Source,
    options: UploadOptions,
) -> Result<Bundle> {
    let store = &host.store;
    record::get(store, new.repo)?;
    let parents =
        new.parents.iter().map(|name| Ok(resolve(store, new.repo, name)?.id)).collect::<Result<_>>()?;
    let (writer, by) = (Writer::new(&host.cas)?, host.settings.contributor());
    let tree = source.upload(&writer, &UploadOptions { skip_reserved: true, ..options })?.tree;
    let bundle = Bundle {
        parents,
        ..Bundle::new(new.repo, new.message, vec![by.clone()], Snapshot::of(&writer, tree)?)
    };
    writer.publish(&bundle.key(), |_| Ok(Change::Put(bundle.clone())))?;
    let announce = || {
        latest::advance(store, &bundle, None)?;
        new.label.map(|name| label::set(store, new.repo, name, &bundle.id, &by, None)).transpose()
    };
    announce().map_err(|error| {
        error.context(format_args!("bundle {} is stored, but its names are not set", bundle.id))
    })?;
    Ok(bundle)
}
