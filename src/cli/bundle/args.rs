//! The arguments that name a bundle, and the paths in one.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::Args;

use crate::facets::repo::bundle::{Bundle, BundleId};
use crate::facets::repo::{self, RepoName};
use crate::storage::cas::Reader;
use crate::storage::host::Host;
use crate::storage::tree::{Node, Tree, TreePath};
use crate::{Error, Result};

#[derive(Args)]
pub(in crate::cli) struct BundleArgs {
    /// The repo
    #[arg(long)]
    pub(super) repo: RepoName,
    /// An id, a unique prefix of one, a label or `latest`
    #[arg(long)]
    bundle: String,
}

/// A bundle's files.
pub(super) struct Opened {
    id: BundleId,
    pub(super) reader: Reader,
    pub(super) tree: Tree,
}

impl BundleArgs {
    pub(super) fn resolve(&self, host: &Host) -> Result<Bundle> {
        repo::resolve(&host.store, &self.repo, &self.bundle)
    }

    pub(super) fn open(&self, host: &Host) -> Result<Opened> {
        let Bundle { id, snapshot, .. } = self.resolve(host)?;
        Ok(Opened { id, reader: snapshot.reader(&host.cas), tree: snapshot.tree })
    }
}

/// A path from the top of a bundle, which may be written with a leading slash.
pub(super) fn inner_path(path: &Path) -> Result<TreePath> {
    TreePath::parse(path.strip_prefix("/").unwrap_or(path).as_os_str().as_bytes())
}

impl Opened {
    /// No link is followed.
    pub(super) fn get(&self, path: &TreePath) -> Result<Node> {
        self.reader.resolve(&self.tree, path)?.ok_or_else(|| self.missing(path))
    }

    pub(super) fn missing(&self, path: &TreePath) -> Error {
        Error::not_found(format!("bundle {} has no {path}", self.id)).hint("see `facetfs bundle files`")
    }
}
