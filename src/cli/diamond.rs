use std::collections::HashMap;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde::Serialize;

use super::context::Context;
use super::diamond_args::DiamondArgs;
use super::output::{self, Format, or_dash};
use super::repo::{MetaArgs, RepoArg};
use super::split;
use crate::Result;
use crate::base::units::{Time, format_size, format_time, parse_duration};
use crate::facets::diamond::split::{Split, SplitId};
use crate::facets::diamond::{
    self, Census, CommitRequest, Committed, DiamondId, DiamondRef, OnConflict, Summary,
};
use crate::facets::repo::label::LabelName;
use crate::facets::repo::{self, RepoName};
use crate::storage::gc;
use crate::storage::store::Store;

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
    #[command(flatten)]
    meta: MetaArgs,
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
    pub(super) fn into_request(self, context: &Context) -> Result<CommitRequest> {
        let on_conflict = match self {
            Self { with_checkpoints: true, .. } => OnConflict::KeepAsCheckpoints,
            Self { no_conflicts: true, .. } => OnConflict::Fail,
            Self { ignore_conflicts: true, .. } => OnConflict::Drop,
            _ => OnConflict::KeepAsConflicts,
        };
        let Self { message, label, meta, expect_splits, lock_timeout, .. } = self;
        Ok(CommitRequest {
            meta: meta.parse()?,
            message,
            label,
            expect_splits,
            lock_timeout,
            on_conflict,
            committer: context.settings.contributor(),
        })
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
        /// First discard the unsealed splits that have stored nothing for this long, with their files
        #[arg(long, value_name = "AGE", value_parser = parse_duration)]
        abandoned: Option<Duration>,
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
                &options.into_request(context)?,
            )?),
            Self::Cancel { diamond, force, timeout } => {
                diamond::cancel(store, &diamond.into(), (!force).then_some(timeout))
            }
            Self::List { repo: RepoArg { repo }, format } => {
                repo::get(store, &repo)?;
                list(store, &repo, format)
            }
            Self::Clean { repo, older_than, abandoned } => {
                repo.as_ref().map(|repo| repo::get(store, repo)).transpose()?;
                let discard = |silence| diamond::discard_abandoned(store, repo.as_ref(), silence);
                for split in abandoned.map(discard).transpose()?.unwrap_or_default() {
                    output::note(format_args!(
                        "discarded {}, which host {} left unsealed",
                        split.name, split.host
                    ));
                }
                diamond::clean(store, repo.as_ref(), older_than)?
                    .iter()
                    .try_for_each(|cleaned| output::line(&cleaned.id))
            }
            Self::Split(command) => command.run(context),
        }
    }
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    summary: Summary<'a>,
    unsealed_splits: Vec<Unsealed<'a>>,
}

#[derive(Serialize)]
struct Unsealed<'a> {
    id: &'a SplitId,
    host: &'a str,
    held_since: Time,
    stored_bytes: u64,
}

fn list(store: &Store, repo: &RepoName, format: Format) -> Result<()> {
    let Census { diamonds, mut splits } = Census::take(store, Some(repo))?;
    splits.retain(Split::is_unsealed);
    let held = if splits.is_empty() { HashMap::new() } else { gc::held_bytes(store)? };
    let mut unsealed = HashMap::<_, Vec<_>>::new();
    for Split { name, host, start, .. } in &splits {
        let stored_bytes = held.get(&name.key()).copied().unwrap_or(0);
        unsealed.entry(&name.diamond).or_default().push(Unsealed {
            id: &name.id,
            host,
            held_since: *start,
            stored_bytes,
        });
    }
    let rows = diamonds.iter().map(|diamond| Row {
        summary: diamond.summary(),
        unsealed_splits: unsealed.remove(&diamond.name).unwrap_or_default(),
    });
    format.shortening(&["BASE", "BUNDLE"]).list(
        ["ID", "STATE", "CREATED", "BASE", "BUNDLE", "UNSEALED"],
        rows,
        |Row { summary, unsealed_splits }| {
            let bytes = format_size(unsealed_splits.iter().map(|split| split.stored_bytes).sum());
            let since = unsealed_splits.iter().map(|split| split.held_since).min();
            [
                summary.id.to_string(),
                summary.state.into(),
                format_time(summary.created),
                or_dash(summary.base),
                or_dash(summary.bundle),
                or_dash(since.map(|since| {
                    format!("{}, holding {bytes} since {}", unsealed_splits.len(), format_time(since))
                })),
            ]
        },
    )
}
