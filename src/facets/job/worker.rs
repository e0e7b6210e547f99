//! A worker: each of its slots claims a job, builds or adopts its artifact, and reports.

use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::db::{Claim, Database, Location, Materials, Outcome, Standing, found_no_server};
use super::name::Target;
use super::output::Output;
use super::results::{self, Run};
use super::workshop::{Bench, Workshop};
use super::{command, kept};
use crate::base::error::IoContext;
use crate::base::failpoint::failpoint;
use crate::base::parallel::Ticker;
use crate::base::pool::STACK_BYTES;
use crate::base::progress::Progress;
use crate::facets::artifact::Artifact;
use crate::storage::host::Host;
use crate::{Error, ErrorKind, Result};

/// Also how soon a cancel is noticed.
const SLOWEST_RENEWAL: Duration = Duration::from_secs(1);
const PATROL_INTERVAL: Duration = Duration::from_secs(1);
const QUICKEST_POLL: Duration = Duration::from_millis(10);
const SLOWEST_POLL: Duration = Duration::from_millis(400);
const SLOWEST_RETRY: Duration = Duration::from_secs(10);
const LOG_TAIL_BYTES: u64 = 4096;

pub(crate) struct Worker<'a> {
    pub(crate) host: &'a Host,
    pub(crate) database: Arc<Database>,
    /// Its shelf is mounted.
    pub(crate) workshop: &'a Workshop,
    pub(crate) target: Target,
    pub(crate) slots: u32,
    pub(crate) lease: Duration,
    pub(crate) until_idle: bool,
    /// Once it is set, commands are ended and their jobs given back.
    pub(crate) stop: Arc<AtomicBool>,
}

fn tail_of(log: &Path) -> std::io::Result<String> {
    let file = File::open(log)?;
    let len = file.metadata()?.len();
    let mut tail = vec![0; len.min(LOG_TAIL_BYTES) as usize];
    file.read_exact_at(&mut tail, len.saturating_sub(LOG_TAIL_BYTES))?;
    Ok(String::from_utf8_lossy(&tail).into_owned())
}

fn failure_of(status: ExitStatus) -> Option<String> {
    match status.code() {
        Some(0) => None,
        Some(code) => Some(format!("the command exited with status {code}")),
        None => Some(format!("the command was killed by signal {}", status.signal().unwrap_or(0))),
    }
}

/// Waits out an outage of the store or the database, until `give_up` says otherwise.
fn patiently<T>(give_up: impl Fn() -> bool, mut work: impl FnMut() -> Result<T>) -> Result<T> {
    let mut pause = 10 * QUICKEST_POLL;
    loop {
        match work() {
            Err(error) if error.kind() == ErrorKind::Unreachable && !give_up() => {
                tracing::warn!("{error}; trying again");
                let started = Instant::now();
                while started.elapsed() < pause && !give_up() {
                    std::thread::sleep(QUICKEST_POLL);
                }
                pause = (pause * 2).min(SLOWEST_RETRY);
            }
            result => return result,
        }
    }
}

/// Opens a worker's database, and waits for one that is busy or starting, but not for one that never answered.
pub(crate) fn open_database(host: &Host, location: &Location) -> Result<Database> {
    let has_answered = Cell::new(false);
    let create = || {
        let created = Database::create(location.clone(), host.store.format().id);
        if !created.as_ref().is_err_and(found_no_server) {
            has_answered.set(true);
        }
        created
    };
    patiently(|| !has_answered.get(), create)
}

impl Worker<'_> {
    /// Takes jobs until it is stopped or, if so asked, until none is left.
    pub(crate) fn run(&self) -> Result<()> {
        tracing::info!("working for {} from database {}", self.target, self.database.location());
        let (host, database) = (self.host.clone(), self.database.clone());
        let chores = move || {
            host.cas.settle();
            let done = database.patrol().and_then(|()| kept::release_ended(&host.store, &database));
            if let Err(error) = done {
                tracing::warn!("the watchdog will try again: {error}");
            }
        };
        chores();
        let patrol = Ticker::start("patrol", PATROL_INTERVAL, chores.clone());
        let served = std::thread::scope(|scope| {
            let start = |_| {
                let thread = std::thread::Builder::new().name("slot".into()).stack_size(STACK_BYTES);
                let serve = || self.serve().inspect_err(|_| self.stop.store(true, Relaxed));
                thread.spawn_scoped(scope, serve).expect("the system allows another thread")
            };
            let slots: Vec<_> = (0..self.slots).map(start).collect();
            slots
                .into_iter()
                .try_for_each(|slot| slot.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        drop(patrol);
        if !self.is_stopping() {
            chores();
        }
        served
    }

    fn is_stopping(&self) -> bool {
        self.stop.load(Relaxed)
    }

    fn serve(&self) -> Result<()> {
        let (stopping, mut pause) = (|| self.is_stopping(), QUICKEST_POLL);
        while !stopping() {
            if let Some(claim) = patiently(stopping, || self.database.claim(&self.target, self.lease))? {
                failpoint("job.claimed")?;
                self.attempt(&claim)?;
                pause = QUICKEST_POLL;
            } else if self.until_idle && !patiently(stopping, || self.database.has_live_groups(&self.target))?
            {
                break;
            } else {
                std::thread::sleep(pause);
                pause = (pause * 2).min(SLOWEST_POLL);
            }
        }
        Ok(())
    }

    fn attempt(&self, claim: &Claim) -> Result<()> {
        let (bench, progress) = (self.workshop.bench(claim.lease.token), Progress::default());
        let renewal = self.keep_renewing(claim, &bench, &progress);
        let outcome = match self.build(claim, &bench, &progress) {
            Ok(outcome) => outcome,
            Err(_) if self.is_stopping() => Outcome::Stopped,
            Err(error) => Outcome::Broken(error.to_string()),
        };
        failpoint("job.finished")?;
        let standing = patiently(|| self.is_stopping(), || self.database.report(claim.lease, &outcome))?;
        drop(renewal);
        let job = format!("job {} of group {}", claim.job.name, claim.group_id);
        match (standing, &outcome) {
            (Standing::Held, Outcome::Built { cached: true, .. }) => tracing::info!("{job} was built before"),
            (Standing::Held, Outcome::Built { .. }) => tracing::info!("{job} is built"),
            (Standing::Held, Outcome::Failed { cause, .. }) => tracing::warn!("{job} failed: {cause}"),
            (Standing::Held, Outcome::Stopped) => tracing::info!("{job} is given back"),
            (Standing::Held, Outcome::Broken(cause)) => {
                tracing::error!("{job} is given back: {cause}");
                // A healthy worker should get it next.
                std::thread::sleep(2 * SLOWEST_POLL);
            }
            (Standing::Canceled, _) => tracing::info!("{job} is canceled"),
            (Standing::Lost, _) => tracing::warn!("the report on {job} is refused: its lease had ended"),
        }
        if standing != Standing::Held {
            // What this leaves goes with its group.
            let _ = kept::release_output(&self.host.store, claim);
        }
        Ok(())
    }

    /// Renews the lease until dropped, and stops `progress` once the job is not this worker's to finish.
    fn keep_renewing(&self, claim: &Claim, bench: &Bench<'_>, progress: &Progress) -> Ticker {
        let (database, lease, by, log) = (self.database.clone(), claim.lease, self.lease, bench.log());
        let (stop_worker, stop_attempt) = (self.stop.clone(), progress.stop_flag());
        Ticker::start("lease", (by / 4).min(SLOWEST_RENEWAL), move || {
            // In an outage the build goes on: if its lease ends, a retry can still adopt the result.
            let standing = database.renew(lease, by, &tail_of(&log).unwrap_or_default());
            if stop_worker.load(Relaxed) || standing.is_ok_and(|standing| standing != Standing::Held) {
                stop_attempt.store(true, Relaxed);
            }
        })
    }

    fn build(&self, claim: &Claim, bench: &Bench<'_>, progress: &Progress) -> Result<Outcome> {
        let stopped = || self.is_stopping() || progress.check_stop().is_err();
        let materials = patiently(stopped, || self.database.materials(claim))?;
        let name = results::strong_name(claim, &materials)?;
        let found = patiently(stopped, || results::find_success(&self.host.store, &name))?;
        let cached = found.is_some();
        let (artifact, failure) = match found {
            Some(artifact) => (artifact, None),
            None => self.make(claim, &materials, bench, progress)?,
        };
        failpoint("job.stored")?;
        if let Some(cause) = failure.filter(|_| !artifact.succeeded()) {
            return Ok(Outcome::Failed { key: name.key.to_string(), cause });
        }
        if materials.is_read {
            patiently(stopped, || kept::keep_output(self.host, claim, artifact.files()))?;
        }
        Ok(Outcome::Built { output: Box::new(Output::from(&artifact)), cached })
    }

    /// Runs the command, and stores what it left. Also returns why it failed, if it did.
    fn make(
        &self,
        claim: &Claim,
        materials: &Materials,
        bench: &Bench<'_>,
        progress: &Progress,
    ) -> Result<(Artifact, Option<String>)> {
        let stopped = || self.is_stopping() || progress.check_stop().is_err();
        patiently(stopped, || bench.lay_out(self.host, materials, progress))?;
        let (job, out, deps, log) = (&claim.job, bench.out(), bench.deps(), bench.log());
        let environment = [
            ("FACETFS_PACKAGE", job.package.as_ref()),
            ("FACETFS_INSTANCE", job.instance.as_deref().unwrap_or_default().as_ref()),
            ("FACETFS_TARGET", claim.target.as_ref()),
            ("FACETFS_OUT", out.as_os_str()),
            ("FACETFS_DEPS", deps.as_os_str()),
        ];
        let script = job.command.as_deref().ok_or_else(|| Error::bad_input("it has no command"))?;
        let file = File::options().create(true).append(true).open(&log).at("create", &log)?;
        let status = command::run(script, &bench.source(), &environment, file, stopped)
            .at("run sh in", bench.source())?
            // It may have seen the mount go, or the signal that stops the worker.
            .filter(|_| !self.is_stopping())
            .ok_or_else(|| Error::other("interrupted"))?;
        failpoint("job.ran")?;
        // A link could lead the upload into this process's own mount.
        let is_dir = out.symlink_metadata().is_ok_and(|found| found.is_dir());
        let failure = failure_of(status)
            .or_else(|| (!is_dir).then(|| "the command left no directory at FACETFS_OUT".into()));
        let put = |failure: Option<String>| {
            let run = Run { out: &out, log: &log, failure: failure.as_deref() };
            Ok((patiently(stopped, || results::put(self.host, claim, materials, &run, progress))?, failure))
        };
        put(failure).or_else(|error: Error| match (error.kind(), error.errno()) {
            // Every attempt would end the same way, so it is the job's failure and not the worker's.
            (ErrorKind::BadInput, _) | (_, Some(libc::EACCES)) => {
                put(Some(format!("its output cannot be stored: {error}")))
            }
            _ => Err(error),
        })
    }
}
