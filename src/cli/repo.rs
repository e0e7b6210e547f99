use clap::{Args, Subcommand};
use serde_json::json;

use super::context::Context;
use super::output::{self, Format};
use crate::Result;
use crate::base::units::format_time;
use crate::facets::diamond::retention::delete_repo;
use crate::facets::repo::{self, RepoName};

#[derive(Args)]
pub(super) struct MetaArgs {
    /// Record a fact about the bundle, such as a git revision or a CI job's URL
    #[arg(long, value_name = "KEY=VALUE")]
    meta: Vec<String>,
}

impl MetaArgs {
    pub(super) fn parse(&self) -> Result<repo::BundleMeta> {
        repo::BundleMeta::parse(&self.meta)
    }
}

#[derive(Args)]
pub(super) struct RepoArg {
    /// The repo
    #[arg(long)]
    pub(super) repo: RepoName,
}

/// Make, list and delete repos
#[derive(Subcommand)]
#[command(after_help = "Example:\n  facetfs repo create --repo demo")]
pub(super) enum Command {
    /// Make a repo
    #[command(after_help = "Example:\n  facetfs repo create --repo demo --description \"Nightly images\"")]
    Create {
        #[command(flatten)]
        repo: RepoArg,
        /// What it holds
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
    },
    /// Delete a repo
    #[command(after_help = "Example:\n  facetfs repo delete --repo demo --force")]
    Delete {
        #[command(flatten)]
        repo: RepoArg,
        /// Also delete its bundles and cancel its diamonds
        #[arg(long)]
        force: bool,
    },
    /// List repos
    #[command(after_help = "Example:\n  facetfs repo list --json")]
    List(Format),
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let store = context.store()?;
        match self {
            Self::Create { repo: RepoArg { repo }, description } => {
                repo::create(store, &repo, description).and_then(|()| output::line(repo))
            }
            Self::Delete { repo, force } => {
                delete_repo(store, &repo.repo, force.then(|| context.settings.contributor()).as_ref())
            }
            Self::List(format) => {
                let mut listing = format.listing(["REPO", "CREATED", "DESCRIPTION"]);
                for repo::Repo { name, created, description, .. } in repo::list(store)? {
                    let item =
                        json!({"id": name, "name": name, "created": created, "description": description});
                    listing.push(&item, || {
                        [name.to_string(), format_time(created), output::or_dash(description)]
                    })?;
                }
                listing.finish()
            }
        }
    }
}
