//! Makes a bundle of a directory or an archive, and names it.

use super::bundle::{self, Bundle, BundleId};
use super::label::{self, LabelName};
use super::latest;
use super::meta::BundleMeta;
use super::record::{self, RepoName};
use super::resolve::resolve;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::store::{Change, Store};
use crate::storage::transfer::UploadOptions;
use crate::storage::tree::{Snapshot, Tree};
use crate::{Error, Result};

pub(crate) struct NewBundle<'a> {
    pub(crate) repo: &'a RepoName,
    pub(crate) message: &'a str,
    pub(crate) label: Option<&'a LabelName>,
    pub(crate) parents: &'a [String],
    pub(crate) meta: BundleMeta,
}

/// Stores a tree as a bundle, and then moves `latest` and the label to it.
pub(crate) fn upload(
    host: &Host,
    new: &NewBundle<'_>,
    options: UploadOptions,
    put_tree: impl FnOnce(&Writer, &UploadOptions) -> Result<Tree>,
) -> Result<Bundle> {
    let store = &host.store;
    record::get(store, new.repo)?;
    let parents =
        new.parents.iter().map(|name| Ok(resolve(store, new.repo, name)?.id)).collect::<Result<_>>()?;
    let (writer, by) = (Writer::new(&host.cas)?, host.settings.contributor());
    let tree = put_tree(&writer, &UploadOptions { skip_reserved: true, ..options })?;
    let bundle = Bundle {
        parents,
        meta: new.meta.clone(),
        ..Bundle::new(new.repo, new.message, vec![by.clone()], Snapshot::of(&writer, tree)?)
    };
    writer.publish(&bundle.key(), |_| Ok(Change::Put(bundle.clone())))?;
    hold_repo_of(store, &bundle)?;
    let announce = || {
        latest::advance(store, &bundle, None)?;
        new.label.map(|name| label::set(store, new.repo, name, &bundle.id, &by, None)).transpose()
    };
    announce().map_err(|error| {
        error.context(format_args!("bundle {} is stored, but its names are not set", bundle.id))
    })?;
    Ok(bundle)
}

/// Call it after writing a bundle that no diamond made. If the repo is gone, the bundle goes too.
pub(super) fn hold_repo_of(store: &Store, bundle: &Bundle) -> Result<()> {
    if record::hold(store, &bundle.repo)? {
        return Ok(());
    }
    // A new repo of that name may have come since, and something in it may refer to the bundle.
    let unless_adopted = |ids: &[BundleId]| {
        let is_adopted = record::hold(store, &bundle.repo)?;
        Ok(ids
            .iter()
            .filter(|_| is_adopted)
            .map(|id| (id.clone(), Error::conflict("its repo exists")))
            .collect())
    };
    if !bundle::delete_all(store, &bundle.repo, vec![bundle.id.clone()], unless_adopted)?.is_empty() {
        return Ok(());
    }
    Err(Error::not_found(format!("repo {} was deleted during the upload", bundle.repo))
        .hint(format!("make it again with `facetfs repo create --repo {}`, and upload again", bundle.repo)))
}
