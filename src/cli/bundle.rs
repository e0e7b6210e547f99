use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};
use serde::Serialize;
use serde_json::json;

use super::choosing::UploadArgs;
use super::context::Context;
use super::files::list_files;
use super::output::{self, Format, joined, or_dash};
use super::progress::Bar;
use super::repo::RepoArg;
use crate::Result;
use crate::base::units::{Time, format_size, format_time, parse_duration};
use crate::facets::diamond::retention::{self, Retention};
use crate::facets::repo::bundle::{self, Bundle, BundleId};
use crate::facets::repo::label::{self, Label, LabelName};
use crate::facets::repo::{self, RepoName};
use crate::storage::cas::Digest;
use crate::storage::settings::Contributor;
use crate::storage::transfer::{Overwrite, Source, download};
use crate::storage::tree;

#[derive(Args)]
pub(super) struct BundleArgs {
    /// The repo
    #[arg(long)]
    repo: RepoName,
    /// An id, a unique prefix of one, a label or `latest`
    #[arg(long)]
    bundle: String,
}

/// Upload, download, inspect and delete immutable snapshots
#[derive(Subcommand)]
#[command(after_help = "Example:\n  facetfs bundle upload --repo demo --path out --message Nightly")]
pub(super) enum Command {
    /// Store a directory as a new bundle, and print its id
    #[command(
        after_help = "Example:\n  facetfs bundle upload --repo demo --path out --message Nightly --label stable"
    )]
    Upload(Upload),
    /// Write a bundle into a directory
    #[command(
        after_help = "Example:\n  facetfs bundle download --repo demo --bundle stable --destination out"
    )]
    Download {
        #[command(flatten)]
        bundle: BundleArgs,
        /// Where to write it
        #[arg(long, value_name = "DIR")]
        destination: PathBuf,
        /// Write into a directory that is not empty, replacing files of the same name
        #[arg(long)]
        force: bool,
    },
    /// List a repo's bundles, oldest first
    #[command(after_help = "Example:\n  facetfs bundle list --repo demo")]
    List {
        #[command(flatten)]
        repo: RepoArg,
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
        /// List directories too
        #[arg(long)]
        dirs: bool,
        #[command(flatten)]
        format: Format,
    },
    /// List the paths that differ between two bundles
    #[command(after_help = "Example:\n  facetfs bundle diff --repo demo stable latest")]
    Diff {
        #[command(flatten)]
        repo: RepoArg,
        /// The older bundle
        a: String,
        /// The newer bundle
        b: String,
        #[command(flatten)]
        format: Format,
    },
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

#[derive(Args)]
pub(super) struct Upload {
    #[command(flatten)]
    repo: RepoArg,
    /// The directory to upload
    #[arg(long, value_name = "DIR")]
    path: PathBuf,
    /// What the bundle is
    #[arg(short, long, value_name = "TEXT", allow_hyphen_values = true)]
    message: String,
    /// Point this label at it
    #[arg(long)]
    label: Option<LabelName>,
    /// Record a bundle as its parent
    #[arg(long, value_name = "BUNDLE")]
    parent: Vec<String>,
    #[command(flatten)]
    upload: UploadArgs,
}

#[derive(Serialize)]
struct BundleRow<'a> {
    id: &'a BundleId,
    repo: &'a RepoName,
    message: &'a str,
    time: Time,
    parents: &'a [BundleId],
    contributors: &'a [Contributor],
    root: Digest,
    content_digest: Digest,
    files: u64,
    size: u64,
    labels: Vec<&'a LabelName>,
    diamond: Option<&'a str>,
    splits: Vec<&'a String>,
}

impl<'a> BundleRow<'a> {
    fn new(bundle: &'a Bundle, labels: &'a [Label]) -> Self {
        let Bundle { id, repo, message, time, parents, contributors, origin, snapshot, .. } = bundle;
        let tree::Dir { root, shape, files, bytes, .. } = snapshot.tree.dir;
        let labels =
            labels.iter().filter(|label| label.bundle() == Some(id)).map(|label| &label.name).collect();
        let (diamond, splits) = (
            origin.as_ref().map(|origin| &*origin.diamond),
            origin.iter().flat_map(|origin| origin.splits.keys()).collect(),
        );
        Self {
            id,
            repo,
            message,
            time: *time,
            parents,
            contributors,
            root,
            content_digest: shape,
            files,
            size: bytes,
            labels,
            diamond,
            splits,
        }
    }
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let store = &host.store;
        let resolve = |args: &BundleArgs| repo::resolve(store, &args.repo, &args.bundle);
        match self {
            Self::Upload(Upload { repo, path, message, label, parent, upload }) => {
                let (source, (options, bar)) = (Source::open(&path)?, upload.start(&path)?);
                let new = repo::NewBundle {
                    repo: &repo.repo,
                    message: &message,
                    label: label.as_ref(),
                    parents: &parent,
                };
                let bundle = repo::upload(host, &new, &source, options)?;
                drop(bar);
                output::line(bundle.id)
            }
            Self::Download { bundle, destination, force } => {
                let (snapshot, overwrite) =
                    (resolve(&bundle)?.snapshot, if force { Overwrite::Replace } else { Overwrite::Refuse });
                download(
                    &snapshot.reader(&host.cas),
                    &snapshot.tree,
                    &destination,
                    overwrite,
                    &Bar::start("downloading").progress,
                )
            }
            Self::List { repo: RepoArg { repo }, format } => {
                repo::get(store, &repo)?;
                let (bundles, labels) = (bundle::list(store, &repo)?, label::list(store, &repo)?);
                let rows = bundles.iter().map(|bundle| BundleRow::new(bundle, &labels));
                format.list(["ID", "TIME", "FILES", "SIZE", "LABELS", "MESSAGE"], rows, |row| {
                    let subject = row.message.lines().next().unwrap_or_default().to_owned();
                    [
                        row.id.to_string(),
                        format_time(row.time),
                        row.files.to_string(),
                        format_size(row.size),
                        joined(&row.labels),
                        subject,
                    ]
                })
            }
            Self::Show { bundle, format } => {
                show(format, &BundleRow::new(&resolve(&bundle)?, &label::list(store, &bundle.repo)?))
            }
            Self::Files { bundle, dirs, format } => {
                let snapshot = resolve(&bundle)?.snapshot;
                list_files(format, &snapshot.reader(&host.cas), &snapshot.tree.dir, dirs)
            }
            Self::Diff { repo: RepoArg { repo }, a, b, format } => {
                let (old, new) =
                    (repo::resolve(store, &repo, &a)?.snapshot, repo::resolve(store, &repo, &b)?.snapshot);
                let mut listing = format.listing(["CHANGE", "TYPE", "PATH"]);
                tree::diff(
                    (&old.reader(&host.cas), old.tree.dir),
                    (&new.reader(&host.cas), new.tree.dir),
                    &mut |path, change, node| {
                        let (change, kind) = (change.name(), node.body.type_name());
                        listing.push(&json!({"path": path, "change": change, "type": kind}), || {
                            [change.into(), kind.into(), path.to_string()]
                        })
                    },
                )?;
                listing.finish()
            }
            Self::Delete { bundle, force } => retention::delete_bundle(
                store,
                &resolve(&bundle)?,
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

fn show(format: Format, row: &BundleRow<'_>) -> Result<()> {
    let fields = [
        ("id", row.id.to_string()),
        ("repo", row.repo.to_string()),
        ("time", format_time(row.time)),
        ("message", row.message.to_owned()),
        ("contributors", joined(row.contributors)),
        ("parents", joined(row.parents)),
        ("labels", joined(&row.labels)),
        ("diamond", or_dash(row.diamond)),
        ("splits", joined(&row.splits)),
        ("files", row.files.to_string()),
        ("size", format_size(row.size)),
        ("root", row.root.to_string()),
        ("content digest", row.content_digest.to_string()),
    ];
    format.show(row, &fields)
}
