//! `facetfs job status`.

use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;

use super::group::{GroupArg, show_in_mounts};
use crate::base::units::format_time;
use crate::cli::context::Context;
use crate::cli::output::{self, Format, joined, or_dash};
use crate::facets::job::announce;
use crate::facets::job::db::Database;
use crate::facets::job::db::report::{self, Cycle, Group, Summary};
use crate::facets::job::patience::patiently;
use crate::facets::job::state::{GroupState, JobState};
use crate::{Error, Result};

pub(super) const POLL: Duration = Duration::from_millis(250);
const CLEAR_SCREEN: &[u8] = b"\x1b[H\x1b[2J";

/// Show a group's counts, its running jobs, the cause of each failure, and whether its cycles converged
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs job status latest --watch")]
pub(in crate::cli) struct Status {
    #[command(flatten)]
    group: GroupArg,
    /// Show it again at each change, until the group ends
    #[arg(long)]
    watch: bool,
    /// Wait until the group ends, and exit with 1 unless it is complete
    #[arg(long)]
    wait: bool,
    /// List every job
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    format: Format,
}

pub(super) fn counts(summary: &Summary) -> String {
    joined(summary.counts.iter().map(|(state, count)| format!("{count} {state}")))
}

/// Lets this host's mounts show all that a group has built.
pub(super) fn show_results(context: &Context, database: &Database) -> Result<()> {
    // Its worker may not have got that far. A user who may only read cannot do it for the worker.
    let _ = announce(context.store()?, database);
    show_in_mounts(context)
}

pub(super) fn require_complete(group: &Group) -> Result<()> {
    if group.state == GroupState::Complete.name() {
        return Ok(());
    }
    Err(Error::other(format!("group {} has ended as {}", group.id, group.state))
        .hint(format!("see `facetfs job log {0} JOB`, and then `facetfs job retry {0}`", group.id)))
}

pub(super) fn verdict(cycle: &Cycle) -> String {
    let verdict = match cycle.converged {
        Some(true) => "converged".to_owned(),
        Some(false) => format!("not converged, the last round changed {}", joined(&cycle.changing)),
        None => "no two last rounds to compare".to_owned(),
    };
    format!("{}: {verdict}", joined(&cycle.packages))
}

impl Status {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let stays = self.wait || self.watch;
        let (database, mut group) =
            if stays { self.group.open_patiently(context)? } else { self.group.open(context)? };
        let mut shown = String::new();
        loop {
            if !group.has_ended() {
                // With no worker left, nobody else would end a lease. A user who may only read cannot.
                let _ = database.patrol();
                group = patiently(|| !stays, || database.resolve_group(&group.id))?;
            }
            let is_last = group.has_ended() || !stays;
            if is_last || self.watch {
                let status = patiently(|| !stays, || database.status(group.key))?;
                let text = serde_json::to_string(&status).unwrap_or_default();
                if text != shown {
                    self.show(&status, shown.is_empty())?;
                    shown = text;
                }
            }
            if is_last {
                break;
            }
            std::thread::sleep(POLL);
        }
        if stays {
            show_results(context, &database)?;
        }
        if self.wait { require_complete(&group) } else { Ok(()) }
    }

    fn show(&self, status: &report::Status, is_first: bool) -> Result<()> {
        if self.format.json {
            return output::json(status);
        } else if self.watch && std::io::stdout().is_terminal() {
            output::write(CLEAR_SCREEN)?;
        } else if !is_first {
            output::line("")?;
        }
        let group = &status.summary.group;
        let mut fields = vec![
            ("id", group.id.clone()),
            ("state", group.state.clone()),
            ("project", or_dash(group.project.as_ref())),
            ("target", or_dash(group.target.as_ref())),
            ("created", format_time(group.created)),
            ("jobs", counts(&status.summary)),
            ("from cache", status.jobs.iter().filter(|job| job.cached).count().to_string()),
        ];
        fields.extend(group.cause.clone().map(|cause| ("cause", cause)));
        fields.extend(status.cycles.iter().map(|cycle| ("cycle", verdict(cycle))));
        self.format.show(status, &fields)?;

        let is_running = |job: &report::Job| job.is(JobState::Dispatched) || job.is(JobState::CancelPending);
        let jobs: Vec<_> =
            status.jobs.iter().filter(|job| self.all || is_running(job) || job.cause.is_some()).collect();
        if jobs.is_empty() {
            return Ok(());
        }
        output::line("")?;
        self.format.list(["ID", "JOB", "STATE", "SINCE", "WORKER", "DETAIL"], jobs, |job| {
            let (worker, detail) =
                (or_dash(job.worker.as_ref()), or_dash(job.cause.as_ref().or(job.artifact.as_ref())));
            [job.id.clone(), job.name.clone(), job.state.clone(), format_time(job.updated), worker, detail]
        })
    }
}
