use std::time::Duration;

use clap::{Args, Subcommand};

use super::context::Context;
use super::diamond_args::DiamondArgs;
use super::output::{self, Format, or_dash};
use super::repo::RepoArg;
use super::split;
use crate::Result;
use crate::base::units::{format_time, parse_duration};
use crate::facets::diamond::{self, CommitRequest, Committed, Diamond, DiamondId, DiamondRef, OnConflict};
use crate::facets::repo::label::LabelName;
use crate::facets::repo::{self, RepoName};

impl From<DiamondArgs> for DiamondRef {
    fn from(args: DiamondArgs) -> Self {
        Self { repo: args.repo, id: args.diamond }
    }
}

#[derive(Args)]
pub(super) struct CommitArgs {
    /// What the bundle is
    #[arg(short, long, value_name = "TEXT", allow_hyphen_values = true)]
    message: String,
    /// Point this label at the bundle
    #[arg(long)]
    label: Option<LabelName>,
    /// Fail if fewer than N splits are done
    #[arg(long, value_name = "N")]
    expect_splits: Option<usize>,
    /// Take over from a commit that has not renewed its lock for this long
    #[arg(long, value_name = "AGE", value_parser = parse_duration, default_value = "30s")]
    lock_timeout: Duration,
    /// Keep each conflict's losers under .conflicts/SPLIT/ (the default)
    #[arg(long, group = "conflicts")]
    with_conflicts: bool,
    /// Keep them under .checkpoints/SPLIT/
    #[arg(long, group = "conflicts")]
    with_checkpoints: bool,
    /// Fail on a conflict, and leave the diamond usable
    #[arg(long, group = "conflicts")]
    no_conflicts: bool,
    /// Drop the losers
    #[arg(long, group = "conflicts")]
    ignore_conflicts: bool,
}

impl CommitArgs {
    pub(super) fn into_request(self, context: &Context) -> CommitRequest {
        let on_conflict = match self {
            Self { with_checkpoints: true, .. } => OnConflict::KeepAsCheckpoints,
            Self { no_conflicts: true, .. } => OnConflict::Fail,
            Self { ignore_conflicts: true, .. } => OnConflict::Drop,
            _ => OnConflict::KeepAsConflicts,
        };
        let Self { message, label, expect_splits, lock_timeout, .. } = self;
        CommitRequest {
            message,
            label,
            expect_splits,
            lock_timeout,
            on_conflict,
            committer: context.settings.contributor(),
        }
    }
}

pub(super) fn print_committed(committed: &Committed) -> Result<()> {
    committed.warnings.iter().for_each(output::warn);
    output::line(&committed.bundle)
}

/// Make one bundle from many writers
#[derive(Subcommand)]
#[command(after_help = "Example:
  facetfs diamond initialize --repo demo --diamond run-417
  facetfs diamond add --repo demo --diamond run-417 --path out
  facetfs diamond commit --repo demo --diamond run-417 --message Nightly")]
pub(super) enum Command {
    /// Start a diamond, and print its id
    #[command(
        after_help = "Example:\n  facetfs diamond initialize --repo demo --diamond fix-12 --base stable"
    )]
    Initialize {
        #[command(flatten)]
        repo: RepoArg,
        /// Its id, which can be used only once [default: a new KSUID]
        #[arg(long)]
        diamond: Option<DiamondId>,
        /// Start each split as a copy of this bundle, and merge three ways
        #[arg(long, value_name = "BUNDLE")]
        base: Option<String>,
    },
    Add(split::Add),
    /// Merge the done splits into a bundle, and print its id
    #[command(
        after_help = "Example:\n  facetfs diamond commit --repo demo --diamond run-417 --message Nightly --expect-splits 3"
    )]
    Commit {
        #[command(flatten)]
        diamond: DiamondArgs,
        #[command(flatten)]
        options: CommitArgs,
    },
    /// End a diamond without a bundle
    #[command(after_help = "Example:\n  facetfs diamond cancel --repo demo --diamond run-417 --force")]
    Cancel {
        #[command(flatten)]
        diamond: DiamondArgs,
        /// Do not wait for running splits
        #[arg(long)]
        force: bool,
        /// How long to wait for them
        #[arg(long, value_name = "AGE", value_parser = parse_duration, default_value = "30s")]
        timeout: Duration,
    },
    /// List a repo's diamonds, oldest first
    #[command(after_help = "Example:\n  facetfs diamond list --repo demo")]
    List {
        #[command(flatten)]
        repo: RepoArg,
        #[command(flatten)]
        format: Format,
    },
    /// Remove the metadata of done and canceled diamonds, and print their ids
    #[command(after_help = "Example:\n  facetfs diamond clean --repo demo --older-than 7d")]
    Clean {
        /// Only in this repo
        #[arg(long)]
        repo: Option<RepoName>,
        /// Only those that finished at least this long ago
        #[arg(long, value_name = "AGE", value_parser = parse_duration, default_value = "0s")]
        older_than: Duration,
    },
    #[command(subcommand)]
    Split(split::Command),
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let store = context.store()?;
        match self {
            Self::Initialize { repo, diamond, base } => {
                output::line(diamond::initialize(store, &repo.repo, diamond, base.as_deref())?.id)
            }
            Self::Add(add) => add.run(context),
            Self::Commit { diamond, options } => print_committed(&diamond::commit(
                context.host()?,
                &diamond.into(),
                &options.into_request(context),
            )?),
            Self::Cancel { diamond, force, timeout } => {
                diamond::cancel(store, &diamond.into(), (!force).then_some(timeout))
            }
            Self::List { repo: RepoArg { repo }, format } => {
                repo::get(store, &repo)?;
                format.list(
                    ["ID", "STATE", "CREATED", "BASE", "BUNDLE"],
                    diamond::list(store, &repo)?.iter().map(Diamond::summary),
                    |row| {
                        [
                            row.id.to_string(),
                            row.state.into(),
                            format_time(row.created),
                            or_dash(row.base),
                            or_dash(row.bundle),
                        ]
                    },
                )
            }
            Self::Clean { repo, older_than } => {
                repo.as_ref().map(|repo| repo::get(store, repo)).transpose()?;
                diamond::clean(store, repo.as_ref(), older_than)?
                    .iter()
                    .try_for_each(|cleaned| output::line(&cleaned.id))
            }
            Self::Split(command) => command.run(context),
        }
    }
}
