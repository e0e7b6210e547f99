//! Takes a bundle as a root file system, with its own kernel.

use super::root::root_items;
use super::served::Files;
use crate::base::progress::Progress;
use crate::facets::repo;
use crate::storage::cas::Writer;
use crate::{Error, Result};

/// The kernel otherwise unpacks the initrd into a tmpfs, which may take only half of the memory that is left.
const CMDLINE: &str = "rootfstype=ramfs\n";

/// The items that boot `name`, which is `REPO/BUNDLE`.
pub(crate) fn items_of_bundle(writer: &Writer, name: &str, progress: &Progress) -> Result<Files> {
    let Some((repo, bundle)) = name.trim_end_matches('/').split_once('/') else {
        return Err(Error::bad_input(format!("{name:?} is not REPO/BUNDLE")).hint("write it like os/latest"));
    };
    let bundle = repo::resolve(writer.cas().store(), &repo.parse()?, bundle)?;
    let [kernel, initrd] = root_items(writer, &bundle.snapshot, progress)
        .map_err(|error| error.context(format_args!("cannot boot bundle {}", bundle.id)))?;
    let items = [
        ("boot-kernel", kernel),
        ("boot-initrd", initrd),
        ("cmdline", writer.put_bytes(CMDLINE.as_bytes())?),
    ];
    Ok(items.map(|(name, content)| (name.to_owned(), content)).into())
}
