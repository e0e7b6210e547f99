//! `facetfs job`: manifest builds.

mod group;
mod input;
mod log;
mod run;
mod status;
mod submit;
mod worker;

use std::time::Duration;

use clap::Subcommand;

use crate::Result;
use crate::base::input::read_yaml_text;
use crate::base::units::{format_time, parse_duration};
use crate::cli::context::Context;
use crate::cli::output::{self, Format, joined, or_dash};
use crate::facets::job;
use crate::facets::job::db::report::Group;
use crate::facets::job::manifest::Manifest;
use group::{DatabaseArg, GroupArg};
use input::Input;

/// Build a graph of packages, cycles included, into artifacts
#[derive(Subcommand)]
#[command(after_help = "Example:
  facetfs job run --graph packages.yaml

  group=$(facetfs job submit --graph packages.yaml)
  facetfs job worker --until-idle
  facetfs job status $group --wait")]
pub(super) enum Command {
    /// Print the jobs that a graph unrolls into
    #[command(
        after_help = "Example:\n  facetfs job plan --graph packages.yaml --trigger gcc --dot | dot -Tsvg"
    )]
    Plan {
        #[command(flatten)]
        input: Input,
        #[command(flatten)]
        format: Format,
        /// Print Graphviz source
        #[arg(long, visible_alias = "graphviz", conflicts_with = "json")]
        dot: bool,
        /// A plan reads no database, but scripts pass this to every job command.
        #[arg(long, hide = true)]
        database: Option<String>,
    },
    Run(run::Run),
    /// Store the sources, queue a group of jobs, and print its id
    #[command(after_help = "Example:\n  facetfs job submit --graph packages.yaml --trigger gcc")]
    Submit(submit::Submit),
    Worker(worker::Worker),
    /// List the groups, oldest first
    #[command(after_help = "Example:\n  facetfs job list --json")]
    List {
        #[command(flatten)]
        database: DatabaseArg,
        #[command(flatten)]
        format: Format,
    },
    Status(status::Status),
    /// List every transition of a group and its jobs
    #[command(after_help = "Example:\n  facetfs job history latest")]
    History {
        #[command(flatten)]
        group: GroupArg,
        #[command(flatten)]
        format: Format,
    },
    /// Cancel a group, and end its running commands
    #[command(after_help = "Example:\n  facetfs job cancel latest")]
    Cancel(GroupArg),
    /// Queue again what did not succeed in a failed or canceled group
    #[command(after_help = "Example:\n  facetfs job retry latest")]
    Retry(GroupArg),
    Log(log::Log),
    /// Let go of the sources of ended groups, which then cannot be retried, and print their ids
    #[command(after_help = "Example:\n  facetfs job prune --older-than 30d")]
    Prune {
        /// Only groups that ended at least this long ago
        #[arg(long, value_name = "AGE", default_value = "7d", value_parser = parse_duration)]
        older_than: Duration,
        #[command(flatten)]
        database: DatabaseArg,
    },
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Plan { input, format, dot, .. } => {
                plan(&input.parse(&read_yaml_text(input.path())?)?.1, format, dot)
            }
            Self::Run(command) => command.run(context),
            Self::Submit(command) => command.run(context, false).map(drop),
            Self::Worker(command) => command.run(context),
            Self::List { database, format } => {
                let groups =
                    database.open(context)?.map_or(Ok(Vec::new()), |database| database.summaries())?;
                format.list(["ID", "CREATED", "STATE", "PROJECT", "TARGET", "JOBS"], groups, |summary| {
                    let Group { id, created, state, project, target, .. } = summary.group.clone();
                    [
                        id,
                        format_time(created),
                        state,
                        or_dash(project),
                        or_dash(target),
                        status::counts(summary),
                    ]
                })
            }
            Self::Status(command) => command.run(context),
            Self::History { group, format } => {
                let (database, group) = group.open(context)?;
                format.list(["TIME", "JOB", "STATE", "WORKER", "CAUSE"], database.history(group.key)?, |it| {
                    let (job, cause) = (or_dash(it.job.as_ref()), or_dash(it.cause.as_ref()));
                    [format_time(it.time), job, it.state.clone(), it.worker.clone(), cause]
                })
            }
            Self::Cancel(group) => {
                group.change(context, "cancel", |database, group| database.cancel(group.key))
            }
            Self::Retry(group) => group.change(context, "retry", |database, group| database.retry(group.key)),
            Self::Log(command) => command.run(context),
            Self::Prune { older_than, database } => {
                let Some(database) = database.open(context)? else { return Ok(()) };
                job::prune(context.store()?, &database, older_than)?.iter().try_for_each(output::line)
            }
        }
    }
}

fn plan(manifest: &Manifest, format: Format, dot: bool) -> Result<()> {
    if dot {
        return output::write(manifest.to_dot().as_bytes());
    } else if format.json {
        return output::json(manifest);
    }
    format.list(["JOB", "DEPENDS ON", "ALSO WAITS FOR"], &manifest.jobs, |job| {
        let deps = job.deps.iter().map(|dep| match &dep.job {
            Some(name) => name.to_string(),
            None => format!("{} (last good)", dep.package),
        });
        [job.name.to_string(), joined(deps), joined(&job.after)]
    })
}
