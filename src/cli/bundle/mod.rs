mod args;
mod contents;
mod diff;
mod print;
mod upload;

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Subcommand};

use crate::Result;
use crate::base::units::{format_size, parse_duration};
use crate::cli::context::Context;
use crate::cli::files::list_files;
use crate::cli::output::{self, Format};
use crate::cli::progress::Bar;
use crate::cli::repo::RepoArg;
use crate::facets::diamond::retention::{self, Retention};
use crate::facets::repo::{self, Copier, bundle, label};
use args::{BundleArgs, inner_path};

/// Upload, download, copy, inspect and delete immutable snapshots
#[derive(Subcommand)]
#[command(after_help = "Example:\n  facetfs bundle upload --repo demo --path out --message Nightly")]
pub(super) enum Command {
    /// Store a directory or a tar archive as a new bundle, and print its id
    #[command(
        after_help = "Example:\n  facetfs bundle upload --repo demo --path out --message Nightly --label stable"
    )]
    Upload(upload::Upload),
    /// Write a bundle into a directory, fetching only what is not there yet
    #[command(
        after_help = "Example:\n  facetfs bundle download --repo demo --bundle stable --destination out"
    )]
    Download(contents::Download),
    /// Print files of a bundle
    #[command(after_help = "Example:\n  facetfs bundle cat --repo demo --bundle stable etc/os-release")]
    Cat(contents::Cat),
    /// Write a bundle as one file; equal bundles give equal bytes
    #[command(
        after_help = "Example:\n  facetfs bundle export --repo demo --bundle stable --format tar | zstd > root.tar.zst"
    )]
    Export(contents::Export),
    /// Copy bundles and their labels to another store, sending only what it lacks, and print their ids
    #[command(
        after_help = "Example:\n  facetfs bundle copy --repo demo --bundle stable --to s3://releases/facetfs"
    )]
    Copy {
        #[command(flatten)]
        repo: RepoArg,
        /// Only this one: an id, a unique prefix of one, a label or `latest` [default: the whole repo]
        #[arg(long)]
        bundle: Option<String>,
        /// The other store
        #[arg(long, value_name = "URL")]
        to: String,
    },
    /// List a repo's bundles, oldest first
    #[command(after_help = "Example:\n  facetfs bundle list --repo demo")]
    List {
        #[command(flatten)]
        repo: RepoArg,
        /// Only those that have this key, with this value if one is given
        #[arg(long, value_name = "KEY[=VALUE]")]
        meta: Vec<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Show a bundle's record
    #[command(after_help = "Example:\n  facetfs bundle show --repo demo --bundle latest")]
    Show {
        #[command(flatten)]
        bundle: BundleArgs,
        #[command(flatten)]
        format: Format,
    },
    /// List a bundle's files, with sizes and digests
    #[command(after_help = "Example:\n  facetfs bundle files --repo demo --bundle latest --json")]
    Files {
        #[command(flatten)]
        bundle: BundleArgs,
        /// Only this file, or what is in this directory
        path: Option<PathBuf>,
        /// List directories too
        #[arg(long)]
        dirs: bool,
        #[command(flatten)]
        format: Format,
    },
    /// List the paths that differ between two bundles, or between a bundle and a directory
    #[command(after_help = "Example:\n  facetfs bundle diff --repo demo stable latest")]
    Diff(diff::Diff),
    /// Delete a bundle; `gc` then frees its space
    #[command(after_help = "Example:\n  facetfs bundle delete --repo demo --bundle 2xK9")]
    Delete {
        #[command(flatten)]
        bundle: BundleArgs,
        /// Delete it even if it is labelled, and its labels with it
        #[arg(long)]
        force: bool,
    },
    /// Delete old bundles, never a labelled one or a live diamond's base, and print their ids
    #[command(after_help = "Example:\n  facetfs bundle prune --repo demo --keep 10 --older-than 30d")]
    #[command(group = ArgGroup::new("rule").required(true).multiple(true))]
    Prune {
        #[command(flatten)]
        repo: RepoArg,
        /// Keep the newest N
        #[arg(long, value_name = "N", group = "rule")]
        keep: Option<usize>,
        /// Keep those younger than this
        #[arg(long, value_name = "AGE", value_parser = parse_duration, group = "rule")]
        older_than: Option<Duration>,
        /// Print the ids, and delete nothing
        #[arg(long)]
        dry_run: bool,
    },
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let store = &host.store;
        match self {
            Self::Upload(upload) => upload.run(host),
            Self::Download(download) => download.run(host),
            Self::Cat(cat) => cat.run(host),
            Self::Export(export) => export.run(host),
            Self::Copy { repo, bundle, to } => {
                let (to, bar) = (context.open_store(to.parse()?)?, Bar::start("copying"));
                let mut copier = Copier::new(host, &to, &bar.progress);
                copier.copy(&repo.repo, bundle.as_deref(), &|id| bar.pause_for(|| output::line(id)))?;
                let sent = format_size(copier.sent_bytes());
                bar.pause_for(|| output::note(format_args!("copied {sent} to {}", to.store.url())));
                Ok(())
            }
            Self::List { repo: RepoArg { repo }, meta, format } => {
                repo::get(store, &repo)?;
                let mut bundles = bundle::list(store, &repo)?;
                bundles.retain(|bundle| meta.iter().all(|filter| bundle.meta.matches(filter)));
                print::list(format, &bundles, &label::list(store, &repo)?)
            }
            Self::Show { bundle, format } => {
                print::show(format, &bundle.resolve(host)?, &label::list(store, &bundle.repo)?)
            }
            Self::Files { bundle, path, dirs, format } => {
                let (bundle, path) = (bundle.open(host)?, inner_path(&path.unwrap_or_default())?);
                list_files(format, &bundle.reader, (&path, &bundle.get(&path)?), dirs)
            }
            Self::Diff(diff) => diff.run(host),
            Self::Delete { bundle, force } => retention::delete_bundle(
                store,
                &bundle.resolve(host)?,
                force.then(|| host.settings.contributor()).as_ref(),
            ),
            Self::Prune { repo, keep, older_than, dry_run } => {
                retention::prune(store, &repo.repo, &Retention { keep, older_than, dry_run })?
                    .iter()
                    .try_for_each(output::line)
            }
        }
    }
}
