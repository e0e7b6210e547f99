//! `bundle diff`.

use std::path::PathBuf;

use clap::{ArgGroup, Args};
use serde_json::json;

use crate::cli::choosing::ExcludeArgs;
use crate::cli::output::Format;
use crate::cli::repo::RepoArg;
use crate::facets::repo;
use crate::storage::host::Host;
use crate::storage::transfer::Source;
use crate::storage::tree::{self, Difference, Snapshot, TreePath};
use crate::{Error, ErrorKind, Result};

#[derive(Args)]
#[command(group = ArgGroup::new("newer").required(true))]
pub(in crate::cli) struct Diff {
    #[command(flatten)]
    repo: RepoArg,
    /// The older bundle
    a: String,
    /// The newer bundle or, if there is none of that name, a directory
    #[arg(group = "newer")]
    b: Option<PathBuf>,
    /// The directory to compare with, whatever its name
    #[arg(long, value_name = "DIR", group = "newer")]
    path: Option<PathBuf>,
    #[command(flatten)]
    excludes: ExcludeArgs,
    #[command(flatten)]
    format: Format,
}

enum Newer {
    Bundle(Snapshot),
    Dir(Source),
}

impl Diff {
    pub(super) fn run(self, host: &Host) -> Result<()> {
        let old = repo::resolve(&host.store, &self.repo.repo, &self.a)?.snapshot;
        let (newer, excludes) = (self.newer(host)?, self.excludes.read()?);
        let mut listing = self.format.listing(["CHANGE", "TYPE", "PATH"]);
        let mut report = |path: &TreePath, change: Difference, kind: &'static str| {
            let change = change.name();
            listing.push(&json!({"path": path, "change": change, "type": kind}), || {
                [change.into(), kind.into(), path.to_string()]
            })
        };
        match newer {
            Newer::Dir(dir) => dir.compare(&host.cas, &old, &excludes, &mut report)?,
            Newer::Bundle(new) => tree::diff(
                (&old.reader(&host.cas), old.tree.dir),
                (&new.reader(&host.cas), new.tree.dir),
                &mut |path, change, node| {
                    let is_excluded = excludes.cover(path, node.body.as_dir().is_some());
                    if is_excluded { Ok(()) } else { report(path, change, node.body.type_name()) }
                },
            )?,
        }
        listing.finish()
    }

    fn newer(&self, host: &Host) -> Result<Newer> {
        let open = |path| Source::open_to("compare with", path).map(Newer::Dir);
        let Some(name) = &self.b else { return open(self.path.as_deref().unwrap_or(".".as_ref())) };
        let text = name.to_string_lossy();
        let names_no_bundle =
            |error: &Error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::BadInput);
        match repo::resolve(&host.store, &self.repo.repo, &text) {
            Err(error) if names_no_bundle(&error) && (name.is_dir() || text.contains('/')) => open(name),
            // A directory `3` is not meant for the bundle whose id happens to begin so.
            Ok(bundle) if name.is_dir() && *bundle.id != *text && bundle.id.starts_with(&*text) => open(name),
            resolved => Ok(Newer::Bundle(resolved?.snapshot)),
        }
    }
}
