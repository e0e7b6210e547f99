//! `facetfs job`: manifest builds.

mod group;
mod status;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgGroup, Args, Subcommand, value_parser};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::base::input::read_yaml_text;
use crate::base::parallel;
use crate::base::text::show_path;
use crate::base::units::{format_time, parse_duration};
use crate::cli::context::Context;
use crate::cli::output::{self, Format, LogOutput, joined, or_dash};
use crate::cli::progress::Bar;
use crate::facets::job::db::Policy;
use crate::facets::job::db::report::Group;
use crate::facets::job::manifest::{Manifest, Priority};
use crate::facets::job::results::{self, Log};
use crate::facets::job::submit::{Submission, submit};
use crate::facets::job::{self, Graph, PackageName, Project, Target, worker};
use crate::fs::view::View;
use crate::{Error, Result};
use group::{DatabaseArg, GroupArg, show_in_mounts};

const SHORTEST_LEASE: Duration = Duration::from_millis(100);

/// Build a graph of packages, cycles included, into artifacts
#[derive(Subcommand)]
#[command(after_help = "Example:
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
    Submit(Submit),
    Worker(Worker),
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
    /// Print a job's log, or the end of it while the job runs
    #[command(after_help = "Example:\n  facetfs job log latest gcc.2")]
    Log {
        #[command(flatten)]
        group: GroupArg,
        /// The job's id or name, or a package for its last job that has started
        job: String,
    },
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

#[derive(Args)]
#[command(group = ArgGroup::new("file").required(true))]
pub(super) struct Input {
    /// A YAML file of packages
    #[arg(long, value_name = "FILE", group = "file")]
    graph: Option<PathBuf>,
    /// A ready manifest: ours, or Habitat's tab-separated form
    #[arg(long, value_name = "FILE", group = "file")]
    manifest: Option<PathBuf>,
    /// Build only this package and what depends on it [default: all]
    #[arg(long, value_name = "PACKAGE", conflicts_with = "manifest")]
    trigger: Vec<PackageName>,
    /// How many times to build each package of a cycle
    #[arg(long, value_name = "N", default_value_t = 3, conflicts_with = "manifest")]
    #[arg(value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Run this for each job, in place of any command in the file
    #[arg(long)]
    command: Option<String>,
    /// In place of the file's project
    #[arg(long)]
    project: Option<Project>,
    /// In place of the file's target
    #[arg(long)]
    target: Option<Target>,
}

/// Store the sources, queue a group of jobs, and print its id
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs job submit --graph packages.yaml --trigger gcc")]
pub(super) struct Submit {
    #[command(flatten)]
    input: Input,
    /// What the paths of sources are relative to [default: the file's directory]
    #[arg(long, value_name = "DIR")]
    source_dir: Option<PathBuf>,
    /// Which eligible job goes first; critical-path prefers those that unlock the most
    #[arg(long, default_value = "creation")]
    #[arg(value_parser = PossibleValuesParser::new(["creation", "critical-path"])
        .map(|name| if name == "creation" { Priority::Creation } else { Priority::CriticalPath }))]
    priority: Priority,
    /// How many times a job may be lost with its worker before it is given up
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    attempts: u32,
    #[command(flatten)]
    database: DatabaseArg,
}

/// Run jobs. Their commands are trusted code, and run as this user with no sandbox
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs job worker --slots 4 --database postgres://builder@db/facetfs")]
pub(super) struct Worker {
    /// Take the jobs for this target [default: this host's]
    #[arg(long)]
    target: Option<Target>,
    /// How many jobs to run at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1024))]
    slots: u32,
    /// End once no group for the target is queued or running
    #[arg(long)]
    until_idle: bool,
    /// How long this worker may be silent before its jobs go to others
    #[arg(long, value_name = "AGE", default_value = "30s", value_parser = parse_lease)]
    lease: Duration,
    #[command(flatten)]
    database: DatabaseArg,
}

fn parse_lease(text: &str) -> Result<Duration> {
    Some(parse_duration(text)?)
        .filter(|lease| *lease >= SHORTEST_LEASE)
        .ok_or_else(|| Error::bad_input("a lease must last at least 100ms"))
}

impl Input {
    fn path(&self) -> &Path {
        self.graph.as_deref().or(self.manifest.as_deref()).expect("clap requires one")
    }

    fn manifest(&self, text: &str) -> Result<Manifest> {
        let read = || {
            let mut manifest = match self.graph {
                Some(_) => Graph::parse(text)?.plan(&self.trigger, self.rounds)?,
                None => Manifest::parse(text)?,
            };
            manifest.project = self.project.clone().unwrap_or(manifest.project);
            manifest.target = self.target.clone().unwrap_or(manifest.target);
            if self.command.is_some() {
                manifest.jobs.iter_mut().for_each(|job| job.command.clone_from(&self.command));
            }
            manifest.check().map(|()| manifest)
        };
        read().map_err(|error| error.context(show_path(self.path())))
    }
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Plan { input, format, dot, .. } => {
                plan(&input.manifest(&read_yaml_text(input.path())?)?, format, dot)
            }
            Self::Submit(command) => command.run(context),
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
            Self::Log { group, job } => log(context, &group, &job),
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

fn log(context: &Context, group: &GroupArg, job: &str) -> Result<()> {
    let (host, (database, group)) = (context.host()?, group.open(context)?);
    let job = database.resolve_job(&group, job)?;
    match results::log(host, &database, &job)? {
        Log::Stored(node, logs) => node
            .body
            .as_file()
            .map_or(Ok(()), |content| logs.reader(&host.cas).copy_to(content, &mut LogOutput)),
        Log::Tail(text) => {
            output::note(format_args!(
                "job {} is {}; this is the last that its worker sent",
                job.name, job.state
            ));
            LogOutput.write_all(text.as_bytes()).map_err(Error::from_io)
        }
    }
}

impl Submit {
    fn run(self, context: &Context) -> Result<()> {
        let (path, host) = (self.input.path(), context.host()?);
        let (text, database) = (read_yaml_text(path)?, self.database.create(context)?);
        let bar = Bar::start("storing sources");
        let submission = Submission {
            manifest: self.input.manifest(&text),
            source_dir: self.source_dir.as_deref().or(path.parent()).unwrap_or(Path::new(".")),
            policy: Policy { priority: self.priority, attempts: self.attempts },
            progress: bar.progress.clone(),
        };
        let submitted = submit(host, &database, submission);
        drop(bar);
        show_in_mounts(context)?;
        output::line(submitted?)
    }
}

impl Worker {
    fn run(self, context: &Context) -> Result<()> {
        let (host, database) = (context.host()?, self.database.for_worker(context)?);
        let [stop, signalled, unmounted] = [(); 3].map(|()| Arc::new(AtomicBool::new(false)));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            // A second signal ends the process at once.
            signal_hook::flag::register_conditional_default(signal, signalled.clone())
                .map_err(Error::from_io)?;
            for flag in [&signalled, &stop] {
                signal_hook::flag::register(signal, flag.clone()).map_err(Error::from_io)?;
            }
        }
        let cache = host.cas.enable_cache(host.settings.cache_size())?.clone();
        parallel::spawn("tidy", move || cache.tidy());
        let flags = [unmounted.clone(), stop.clone()];
        let on_end = move || flags.iter().for_each(|flag| flag.store(true, Relaxed));
        let Self { target, slots, until_idle, lease, .. } = self;
        let target = target.unwrap_or_else(Target::of_this_host);
        View::with_workshop(host, &host.state_dir().join("workers"), on_end, |workshop| {
            worker::Worker { host, database, workshop, target, slots, lease, until_idle, stop }.run()?;
            if unmounted.load(Relaxed) {
                return Err(
                    Error::other("the worker's mount of dependencies was unmounted").hint("start it again")
                );
            }
            Ok(())
        })?;
        show_in_mounts(context)
    }
}
