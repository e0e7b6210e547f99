use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::context::Context;
use super::output::{self, Format, or_dash};
use super::repo::RepoArg;
use crate::Result;
use crate::base::units::format_time;
use crate::facets::repo::label::{self, LabelName, Move};
use crate::facets::repo::{self, RepoName};

#[derive(Args)]
pub(super) struct LabelArgs {
    /// The repo
    #[arg(long)]
    repo: RepoName,
    /// The label
    #[arg(long)]
    label: LabelName,
}

/// Name bundles
#[derive(Subcommand)]
#[command(after_help = "Example:\n  facetfs label set --repo demo --label stable --bundle latest")]
pub(super) enum Command {
    /// Point a label at a bundle
    #[command(after_help = "Example:\n  facetfs label set --repo demo --label stable --bundle latest")]
    Set {
        #[command(flatten)]
        label: LabelArgs,
        /// An id, a unique prefix of one, a label or `latest`
        #[arg(long)]
        bundle: String,
    },
    /// Print the id of a label's bundle
    #[command(after_help = "Example:\n  facetfs label get --repo demo --label stable")]
    Get {
        #[command(flatten)]
        label: LabelArgs,
        #[command(flatten)]
        format: Format,
    },
    /// List a label's moves, newest first
    #[command(after_help = "Example:\n  facetfs label history --repo demo --label stable")]
    History {
        #[command(flatten)]
        label: LabelArgs,
        #[command(flatten)]
        format: Format,
    },
    /// Delete a label, and keep its bundle
    #[command(after_help = "Example:\n  facetfs label delete --repo demo --label stable")]
    Delete(LabelArgs),
    /// List a repo's labels
    #[command(after_help = "Example:\n  facetfs label list --repo demo")]
    List {
        #[command(flatten)]
        repo: RepoArg,
        #[command(flatten)]
        format: Format,
    },
}

fn move_json(name: &LabelName, step: &Move) -> Value {
    json!({"id": name, "bundle": step.bundle, "time": step.time, "contributor": step.contributor})
}

fn print_moves<'a>(format: Format, moves: impl Iterator<Item = (&'a LabelName, &'a Move)>) -> Result<()> {
    let mut listing = format.shortening(&["BUNDLE"]).listing(["LABEL", "BUNDLE", "TIME", "BY"]);
    for (name, step) in moves {
        listing.push(&move_json(name, step), || {
            [
                name.to_string(),
                or_dash(step.bundle.as_ref()),
                format_time(step.time),
                step.contributor.to_string(),
            ]
        })?;
    }
    listing.finish()
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let store = context.store()?;
        match self {
            Self::Set { label: LabelArgs { repo, label }, bundle } => {
                let id = repo::resolve(store, &repo, &bundle)?.id;
                label::set(store, &repo, &label, &id, &context.settings.contributor(), None).map(drop)
            }
            Self::Get { label: LabelArgs { repo, label }, format } => {
                let step = label::get(store, &repo, &label)?;
                if format.json {
                    output::json(&move_json(&label, &step))
                } else {
                    output::line(or_dash(step.bundle))
                }
            }
            Self::History { label: LabelArgs { repo, label }, format } => {
                print_moves(format, label::history(store, &repo, &label)?.iter().map(|step| (&label, step)))
            }
            Self::Delete(LabelArgs { repo, label }) => {
                label::delete(store, &repo, &label, &context.settings.contributor(), None)
            }
            Self::List { repo: RepoArg { repo }, format } => {
                repo::get(store, &repo)?;
                print_moves(
                    format,
                    label::list(store, &repo)?
                        .iter()
                        .filter_map(|label| Some((&label.name, label.history.first()?))),
                )
            }
        }
    }
}
