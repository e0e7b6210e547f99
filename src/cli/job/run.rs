//! `facetfs job run`: a submitter, a worker for that group alone, and a view of its progress.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::{Args, value_parser};
use indicatif::{ProgressBar, ProgressStyle};

use super::status::{POLL, counts, require_complete, show_results, verdict};
use super::submit::Submit;
use super::worker::{Shift, flag_on_signal, parse_lease};
use crate::Result;
use crate::base::parallel;
use crate::base::text::show;
use crate::cli::context::Context;
use crate::cli::output::{self, joined};
use crate::facets::job::db::report::{Group, Transition};
use crate::facets::job::db::{Database, Scope};
use crate::facets::job::logs;
use crate::facets::job::patience::patiently;
use crate::facets::job::state::JobState;
use crate::storage::host::Host;

/// How much of a failed job's log is shown.
const LOG_LINES: usize = 20;

/// Submit a group, print its id, build it on this host, and exit with 1 unless it is complete
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs job run --graph packages.yaml --slots 4")]
pub(in crate::cli) struct Run {
    #[command(flatten)]
    submit: Submit,
    /// How many jobs to run at once [default: one for each processor]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1024))]
    slots: Option<u32>,
    /// How long this host may be silent before its jobs go to other workers
    #[arg(long, value_name = "AGE", default_value = "30s", value_parser = parse_lease)]
    lease: Duration,
}

impl Run {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let (host, (database, id)) = (context.host()?, self.submit.run(context, true)?);
        let signalled = flag_on_signal()?;
        let give_up = || signalled.load(Relaxed);
        let status = || patiently(give_up, || database.status(database.resolve_group(&id)?.key));
        let queued = status()?;
        let group = queued.summary.group;
        let processors = std::thread::available_parallelism().map_or(1, |count| count.get() as u32);
        let stop = Arc::new(AtomicBool::new(false));
        let shift = Shift {
            database: database.clone(),
            scope: Scope {
                target: group.target.as_deref().unwrap_or_default().parse()?,
                group: Some(group.key),
            },
            slots: self.slots.unwrap_or(processors).min(queued.jobs.len() as u32),
            lease: self.lease,
            until_idle: true,
            stop: stop.clone(),
        };
        let workplace = host.clone();
        let worker = parallel::spawn("worker", move || shift.work(&workplace));
        let watched = Watcher::new(host, &database, &group, queued.jobs.len())
            .watch(&signalled, || worker.is_finished());
        stop.fetch_or(watched.is_err(), Relaxed);
        let worked = parallel::join(worker);
        if let Err(error) = watched.and(worked) {
            // Nobody may be left to build it.
            let _ = database.cancel(group.key);
            return Err(error.context(format_args!("group {id}")));
        }

        let ended = status()?;
        ended.cycles.iter().for_each(|cycle| output::note(format_args!("cycle {}", verdict(cycle))));
        let cached = ended.jobs.iter().filter(|job| job.cached).count();
        output::note(format_args!("{}; {cached} from cache", counts(&ended.summary)));
        show_results(context, &database)?;
        require_complete(&ended.summary.group)
    }
}

/// Tells of each job's end on standard error, whichever worker had it. A terminal also gets a bar.
struct Watcher<'a> {
    host: &'a Host,
    database: &'a Database,
    group: &'a Group,
    bar: ProgressBar,
    total: usize,
    running: BTreeSet<String>,
}

impl<'a> Watcher<'a> {
    fn new(host: &'a Host, database: &'a Database, group: &'a Group, total: usize) -> Self {
        let style = ProgressStyle::with_template("[{pos}/{len}] {elapsed} {wide_msg}");
        let bar = ProgressBar::new(total as u64).with_style(style.expect("the template is valid"));
        Self { host, database, group, bar, total, running: BTreeSet::new() }
    }

    /// Cancels the group on a signal, and goes on until its commands have ended.
    fn watch(mut self, signalled: &AtomicBool, is_done: impl Fn() -> bool) -> Result<()> {
        let (mut seen, mut has_canceled) = (0, false);
        loop {
            let is_last = is_done();
            if signalled.load(Relaxed) && !is_last && !std::mem::replace(&mut has_canceled, true) {
                self.say("canceling; a second signal ends facetfs at once");
                self.database.cancel(self.group.key)?;
            }
            let give_up = || signalled.load(Relaxed);
            for step in patiently(give_up, || self.database.history_after(self.group.key, seen))? {
                seen = step.number;
                self.tell(step);
            }
            if is_last {
                return Ok(());
            }
            self.bar.set_message(format!("running {}", joined(&self.running)));
            std::thread::sleep(POLL / 2);
        }
    }

    fn say(&self, text: &str) {
        self.bar.suspend(|| output::note(text));
    }

    fn tell(&mut self, step: Transition) {
        let (Some(job), Ok(state)) = (step.job, step.state.parse()) else { return };
        let cause = show(step.cause.unwrap_or_default());
        self.running.remove(&job);
        let ending = match state {
            JobState::Dispatched => {
                self.running.insert(job);
                return;
            }
            JobState::JobLost => return self.say(&format!("{job} was lost: {cause}")),
            JobState::Built if step.cached => "is cached".to_owned(),
            JobState::Built => "is built".to_owned(),
            JobState::JobFailed => format!("failed: {cause}"),
            JobState::DependencyFailed => format!("is skipped: {cause}"),
            _ => return,
        };
        self.bar.inc(1);
        self.say(&format!("[{}/{}] {job} {ending}", self.bar.position(), self.total));
        if state == JobState::JobFailed
            && let Err(error) = self.show_failure(&job)
        {
            self.say(&format!("    cannot show its log: {error}"));
        }
    }

    fn show_failure(&self, job: &str) -> Result<()> {
        let job = self.database.resolve_job(self.group, job)?;
        for line in logs::log(self.host, self.database, &job)?.last_lines(self.host, LOG_LINES)? {
            self.say(&format!("    {}", show(line)));
        }
        job.artifact.inspect(|name| self.say(&format!("    its log and build tree are in artifact {name}")));
        Ok(())
    }
}

impl Drop for Watcher<'_> {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
