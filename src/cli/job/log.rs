//! `facetfs job log`.

use clap::Args;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::group::GroupArg;
use crate::Result;
use crate::cli::context::Context;
use crate::cli::output::{self, LogOutput};
use crate::facets::job::logs;
use crate::facets::job::patience::patiently;

/// Print a job's log, or the end of it while the job runs
#[derive(Args)]
#[command(after_help = "Example:\n  facetfs job log latest gcc.2 --follow")]
pub(in crate::cli) struct Log {
    #[command(flatten)]
    group: GroupArg,
    /// The job's id or name, or a package for its last job that has started
    job: String,
    /// Wait for the job, and print its whole log as it grows, until the job ends
    #[arg(short, long)]
    follow: bool,
}

/// As after `| head`.
fn reader_has_gone() -> bool {
    let stdout = std::io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

impl Log {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        if self.follow {
            let (database, group) = self.group.open_patiently(context)?;
            let job = patiently(|| false, || database.resolve_job(&group, &self.job))?;
            return logs::follow(host, &database, (&group, job), &mut LogOutput, reader_has_gone);
        }
        let (database, group) = self.group.open(context)?;
        let job = database.resolve_job(&group, &self.job)?;
        let log = logs::log(host, &database, &job)?;
        if matches!(log, logs::Log::Tail(_)) {
            output::note(format_args!(
                "job {} is {}; this is the last that its worker sent",
                job.name, job.state
            ));
        }
        log.write_from(host, 0, &mut LogOutput)
    }
}
