//! `bundle upload`.

use std::path::PathBuf;

use clap::{ArgGroup, Args};

use crate::Result;
use crate::cli::choosing::UploadArgs;
use crate::cli::output;
use crate::cli::repo::{MetaArgs, RepoArg};
use crate::facets::repo::label::LabelName;
use crate::facets::repo::{self, NewBundle};
use crate::storage::host::Host;
use crate::storage::transfer::{Source, TarSource};

#[derive(Args)]
#[command(group = ArgGroup::new("source").required(true))]
pub(in crate::cli) struct Upload {
    #[command(flatten)]
    repo: RepoArg,
    /// The directory to upload
    #[arg(long, value_name = "DIR", group = "source")]
    path: Option<PathBuf>,
    /// Upload what this tar archive holds, plain or in gzip, xz or zstd; - is standard input
    #[arg(long, value_name = "FILE", group = "source", conflicts_with_all = ["files", "rehash"])]
    tar: Option<PathBuf>,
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
    meta: MetaArgs,
    #[command(flatten)]
    upload: UploadArgs,
}

impl Upload {
    pub(super) fn run(self, host: &Host) -> Result<()> {
        let new = NewBundle {
            repo: &self.repo.repo,
            message: &self.message,
            label: self.label.as_ref(),
            parents: &self.parent,
            meta: self.meta.parse()?,
        };
        let bundle = if let Some(path) = &self.tar {
            let (source, (options, _bar)) = (TarSource::open(path)?, self.upload.start_archive(path)?);
            repo::upload(host, &new, options, |writer, options| source.upload(writer, options))?
        } else {
            let path = self.path.unwrap_or_default();
            let (source, (options, _bar)) = (Source::open(&path)?, self.upload.start(&path)?);
            repo::upload(host, &new, options, |writer, options| Ok(source.upload(writer, options)?.tree))?
        };
        output::line(bundle.id)
    }
}
