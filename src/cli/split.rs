use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde::Serialize;
use serde_json::json;

use super::choosing::UploadArgs;
use super::context::Context;
use super::diamond_args::DiamondArgs;
use super::files::FileRow;
use super::output::{self, Format, or_dash};
use crate::base::units::{format_size, format_time};
use crate::facets::diamond::DiamondRef;
use crate::facets::diamond::split::{self, SplitId, SplitRef, Start};
use crate::storage::host::Host;
use crate::storage::transfer::Source;
use crate::{Error, Result};

/// Upload a directory as a split, printing the split's id first
#[derive(Args)]
#[command(
    after_help = "Example:\n  facetfs diamond add --repo demo --diamond run-417 --path out --split-tag x86"
)]
pub(super) struct Add {
    #[command(flatten)]
    diamond: DiamondArgs,
    /// The directory to upload
    #[arg(long, value_name = "DIR")]
    path: PathBuf,
    /// Run this running or failed split again, forgetting its earlier files
    #[arg(long, visible_alias = "split-id")]
    split: Option<SplitId>,
    /// A note that `split list` shows
    #[arg(long, value_name = "TEXT")]
    split_tag: Option<String>,
    #[command(flatten)]
    upload: UploadArgs,
}

impl Add {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let (host, source) = (context.host()?, Source::open(&self.path)?);
        let (options, bar) = self.upload.start(&self.path)?;
        let attempt = split::start(
            &host.store,
            &self.diamond.into(),
            self.split.map_or(Start::Add, Start::Rerun),
            host.settings.contributor(),
            self.split_tag,
        )?;
        bar.pause_for(|| output::line(&attempt.split.id))
            .inspect_err(|_| attempt.mark_failed(&host.store))?;
        attempt.add(host, &source, options)
    }
}

/// Add, list and discard splits
#[derive(Subcommand)]
#[command(after_help = "Example:\n  facetfs diamond split list --repo demo --diamond run-417")]
pub(super) enum Command {
    Add(Add),
    /// List a diamond's splits
    #[command(after_help = "Example:\n  facetfs diamond split list --repo demo --diamond run-417")]
    #[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
    List {
        #[command(subcommand)]
        files: Option<ListFiles>,
        #[command(flatten)]
        diamond: Option<DiamondArgs>,
        #[command(flatten)]
        format: Format,
    },
    /// Take a split out of its diamond
    #[command(
        after_help = "Example:\n  facetfs diamond split discard --repo demo --diamond run-417 --split x86"
    )]
    Discard {
        #[command(flatten)]
        diamond: DiamondArgs,
        /// The split
        #[arg(long, visible_alias = "split-id")]
        split: SplitId,
    },
}

#[derive(Subcommand)]
pub(super) enum ListFiles {
    /// List the files of done splits, with their upload times
    #[command(
        after_help = "Example:\n  facetfs diamond split list files --repo demo --diamond run-417 --split x86"
    )]
    Files {
        #[command(flatten)]
        diamond: DiamondArgs,
        /// Only this split
        #[arg(long, visible_alias = "split-id")]
        split: Option<SplitId>,
        #[command(flatten)]
        format: Format,
    },
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        match self {
            Self::Add(add) => add.run(context),
            Self::List { files: Some(ListFiles::Files { diamond, split, format }), .. } => {
                list_files(host, diamond.into(), split, format)
            }
            Self::List { diamond, format, .. } => list(
                host,
                &diamond.ok_or_else(|| Error::bad_input("--repo and --diamond are required"))?.into(),
                format,
            ),
            Self::Discard { diamond, split } => {
                split::discard(&host.store, &SplitRef { diamond: diamond.into(), id: split })
            }
        }
    }
}

fn list(host: &Host, name: &DiamondRef, format: Format) -> Result<()> {
    let diamond = name.get(&host.store)?;
    let mut listing =
        format.listing(["ID", "STATE", "START", "END", "FILES", "SIZE", "TAG", "HOST", "CONTRIBUTOR"]);
    for split in split::list(&host.store, name)? {
        let (files, size) = split
            .contents
            .as_ref()
            .map(|contents| contents.snapshot.tree.dir)
            .map_or((0, 0), |dir| (dir.files, dir.bytes));
        let item = json!({
            "id": split.name.id, "state": split.state, "contributor": split.contributor, "tag": split.tag, "host": split.host,
            "start": split.start, "end": split.end, "files": files, "size": size,
            "in_bundle": diamond.phase.origin().map(|origin| split.is_in(origin)),
        });
        listing.push(&item, || {
            let (start, end) = (format_time(split.start), or_dash(split.end.map(format_time)));
            [
                split.name.id.to_string(),
                split.state.name().into(),
                start,
                end,
                files.to_string(),
                format_size(size),
                or_dash(split.tag),
                split.host,
                split.contributor.to_string(),
            ]
        })?;
    }
    listing.finish()
}

#[derive(Serialize)]
struct SplitFile<'a> {
    split: &'a SplitId,
    #[serde(flatten)]
    file: FileRow<'a>,
    /// Absent for a file that is unchanged from the base.
    upload_time: Option<String>,
    upload_time_ns: Option<i64>,
}

fn list_files(host: &Host, diamond: DiamondRef, only: Option<SplitId>, format: Format) -> Result<()> {
    diamond.get(&host.store)?;
    let splits = match only {
        Some(id) => vec![SplitRef { diamond, id }.get(&host.store)?],
        None => split::list(&host.store, &diamond)?,
    };
    let mut listing = format.shortening(&["DIGEST"]).listing(["SPLIT", "PATH", "SIZE", "DIGEST", "UPLOADED"]);
    for (id, contents) in splits.iter().filter_map(|split| Some((&split.name.id, split.contents.as_ref()?))) {
        let (reader, mut times) = (contents.snapshot.reader(&host.cas), vec![contents.times]);
        reader.walk(&contents.snapshot.tree.dir, &mut |path, node| {
            let (depth, name) = (path.names().len(), &path.names()[path.names().len() - 1]);
            let uploaded = times[depth - 1].child(&reader, name.as_bytes())?;
            times.splice(depth.., [uploaded]);
            if node.body.as_dir().is_some() {
                return Ok(());
            }
            let upload_time_ns = i64::try_from(uploaded.at.as_nanos()).ok().filter(|nanos| *nanos != 0);
            let upload_time = upload_time_ns.map(|nanos| {
                chrono::DateTime::from_timestamp_nanos(nanos)
                    .to_rfc3339_opts(chrono::SecondsFormat::Nanos, true)
            });
            let row = SplitFile { split: id, file: FileRow::new(path, node), upload_time, upload_time_ns };
            listing.push(&row, || {
                [
                    id.to_string(),
                    path.to_string(),
                    row.file.size.to_string(),
                    or_dash(row.file.digest),
                    or_dash(row.upload_time.as_ref()),
                ]
            })
        })?;
    }
    listing.finish()
}
