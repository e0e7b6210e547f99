//! A worker: each of its slots claims a job, builds or adopts its artifact, and reports.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::attempt::Attempt;
use super::db::{Claim, Database, Outcome, Scope, Standing};
use super::last_good::announce;
use super::patience::patiently;
use super::workshop::{Bench, Workshop};
use super::{kept, logs};
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::parallel::Ticker;
use crate::base::pool::STACK_BYTES;
use crate::base::progress::Progress;
use crate::storage::host::Host;

/// Also how soon a cancel is noticed.
const SLOWEST_RENEWAL: Duration = Duration::from_secs(1);
const PATROL_INTERVAL: Duration = Duration::from_secs(1);
const QUICKEST_POLL: Duration = Duration::from_millis(10);
const SLOWEST_POLL: Duration = Duration::from_millis(400);

pub(crate) struct Worker<'a> {
    pub(crate) host: &'a Host,
    pub(crate) database: Arc<Database>,
    /// Its shelf is mounted.
    pub(crate) workshop: &'a Workshop,
    pub(crate) scope: Scope,
    pub(crate) slots: u32,
    pub(crate) lease: Duration,
    pub(crate) until_idle: bool,
    /// Once it is set, commands are ended and their jobs given back.
    pub(crate) stop: Arc<AtomicBool>,
}

impl Worker<'_> {
    /// Takes jobs until it is stopped or, if so asked, until none is left.
    pub(crate) fn run(&self) -> Result<()> {
        tracing::info!("working for {} from database {}", self.scope.target, self.database.location());
        let (host, database) = (self.host.clone(), self.database.clone());
        let chores = move || {
            host.cas.settle();
            let done = database.patrol().and_then(|()| kept::release_ended(&host.store, &database));
            if let Err(error) = done.and_then(|_| announce(&host.store, &database)) {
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
            if let Some(claim) = patiently(stopping, || self.database.claim(&self.scope, self.lease))? {
                failpoint("job.claimed")?;
                self.attempt(&claim)?;
                pause = QUICKEST_POLL;
            } else if self.until_idle && !patiently(stopping, || self.database.has_live_groups(&self.scope))?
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
        let canceled = Arc::new(AtomicBool::new(false));
        let renewal = self.keep_renewing(claim, &bench, &progress, canceled.clone());
        let attempt = Attempt {
            host: self.host,
            database: &self.database,
            claim,
            bench: &bench,
            progress: &progress,
            canceled: &canceled,
            worker_stopping: &self.stop,
        };
        let outcome = match attempt.build() {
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
            // Whoever works on one group alone watches it, and tells of its failures.
            (Standing::Held, Outcome::Failed { .. }) if self.scope.group.is_some() => {}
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
        } else if matches!(outcome, Outcome::Built { .. }) {
            // The watchdog tries again, and warns.
            let _ = announce(&self.host.store, &self.database);
        }
        Ok(())
    }

    /// Renews the lease until dropped, and stops `progress` once the job is not this worker's to finish.
    fn keep_renewing(
        &self,
        claim: &Claim,
        bench: &Bench<'_>,
        progress: &Progress,
        canceled: Arc<AtomicBool>,
    ) -> Ticker {
        let (database, lease, by, log) = (self.database.clone(), claim.lease, self.lease, bench.log());
        let (stop_worker, stop_attempt, mut sent) = (self.stop.clone(), progress.stop_flag(), 0);
        Ticker::start("lease", (by / 4).min(SLOWEST_RENEWAL), move || {
            let news = logs::news_of(&log, sent).unwrap_or_default();
            // In an outage the build goes on: if its lease ends, a retry can still adopt the result.
            let standing = database.renew(lease, by, &news).ok();
            if standing.is_some() {
                sent = sent.max(news.finish);
            }
            canceled.fetch_or(standing == Some(Standing::Canceled), Relaxed);
            if stop_worker.load(Relaxed) || standing.is_some_and(|standing| standing != Standing::Held) {
                stop_attempt.store(true, Relaxed);
            }
        })
    }
}
