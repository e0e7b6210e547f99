//! Handing jobs to workers, taking their reports, and the watchdog.

use std::collections::BTreeMap;
use std::time::Duration;

use super::database::{Database, millis};
use super::moves::{GroupKey, Turn, Which};
use super::pieces::LogNews;
use super::row::{Row, args, to_json};
use super::sql::Connection;
use crate::Result;
use crate::base::id::Token;
use crate::facets::job::manifest::{Dep, Planned};
use crate::facets::job::name::{PackageName, Project, Target};
use crate::facets::job::output::Output;
use crate::facets::job::state::GroupState;
use crate::facets::job::state::JobState::{
    self, Built, CancelComplete, CancelPending, Dispatched, Eligible, JobFailed, JobLost, Pending,
    Schedulable,
};
use crate::storage::tree::Snapshot;

/// The jobs that a worker takes.
#[derive(Clone)]
pub(crate) struct Scope {
    pub(crate) target: Target,
    /// `None` for every group.
    pub(crate) group: Option<GroupKey>,
}

impl Scope {
    /// The groups that are in this state, oldest first.
    pub(super) fn groups_in(&self, sql: &mut Connection, state: GroupState) -> Result<Vec<GroupKey>> {
        let query = "SELECT seq FROM job_groups WHERE state = $1 AND target = $2 ORDER BY seq";
        let rows = sql.all(query, args![state.name(), &*self.target])?;
        let mut groups: Vec<_> =
            rows.iter().map(|row| GroupKey::in_row(row, "seq")).collect::<Result<_>>()?;
        groups.retain(|group| self.group.is_none_or(|only| only == *group));
        Ok(groups)
    }
}

/// One attempt at one job.
#[derive(Clone, Copy)]
pub(in crate::facets::job) struct Lease {
    pub(super) group: GroupKey,
    pub(super) ord: i64,
    pub(in crate::facets::job) token: Token,
}

pub(in crate::facets::job) struct Claim {
    pub(in crate::facets::job) lease: Lease,
    pub(in crate::facets::job) group_id: String,
    pub(in crate::facets::job) job_id: String,
    pub(in crate::facets::job) project: Project,
    pub(in crate::facets::job) target: Target,
    pub(in crate::facets::job) job: Planned,
    pub(in crate::facets::job) rebuild: bool,
    /// Its submitter did not check the links in its source.
    pub(in crate::facets::job) is_of_first_release: bool,
}

/// The trees that a job reads.
pub(in crate::facets::job) struct Materials {
    pub(in crate::facets::job) source: Option<Snapshot>,
    pub(in crate::facets::job) deps: BTreeMap<PackageName, Output>,
    /// Whether other jobs read what it builds.
    pub(in crate::facets::job) is_read: bool,
}

/// Whether an attempt should go on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::facets::job) enum Standing {
    Held,
    Canceled,
    Lost,
}

pub(in crate::facets::job) enum Outcome {
    Built {
        output: Box<Output>,
        cached: bool,
        /// For a rebuild, the key of its inputs.
        replaces: Option<String>,
    },
    Failed {
        key: String,
        cause: String,
    },
    /// The worker could not do its part, which another may.
    Broken(String),
    /// The worker was told to stop, which does not count against the job.
    Stopped,
}

fn input(sql: &mut Connection, group: GroupKey, kind: &str, name: &str) -> Result<Option<Row>> {
    sql.first("SELECT json FROM inputs WHERE grp = $1 AND kind = $2 AND name = $3", args![group, kind, name])
}

impl Turn<'_> {
    fn next_job(&mut self, scope: &Scope) -> Result<Option<(GroupKey, i64)>> {
        for state in [GroupState::Dispatching, GroupState::Queued] {
            for group in scope.groups_in(self.sql, state)? {
                if state == GroupState::Queued {
                    self.move_group(group, GroupState::Dispatching, "")?;
                    self.move_jobs(group, Which::All, (Pending, Schedulable), "")?;
                    self.move_jobs(group, Which::Unblocked, (Schedulable, Eligible), "")?;
                }
                if let Some(ord) = self.first_job(group, Eligible)? {
                    return Ok(Some((group, ord)));
                }
            }
        }
        Ok(None)
    }

    fn job_row(&mut self, group: GroupKey, ord: i64) -> Result<Row> {
        let sql = "SELECT g.id AS group_id, project, target, max_attempts, rebuild,
                          j.id AS job_id, planned, recipe, attempts
                   FROM jobs j JOIN job_groups g ON g.seq = j.grp WHERE j.grp = $1 AND j.ord = $2";
        self.sql.one(sql, args![group, ord])
    }

    /// Takes a dispatched job from its worker, and offers it again unless it has had all its attempts.
    fn lose(&mut self, group: GroupKey, ord: i64, cause: &str) -> Result<()> {
        let row = self.job_row(group, ord)?;
        let (attempts, allowed) = (row.int("attempts")?, row.int("max_attempts")?);
        let cause = format!("{cause} ({attempts} of {allowed} attempts used)");
        self.sql.run("UPDATE jobs SET token = '' WHERE grp = $1 AND ord = $2", args![group, ord])?;
        self.move_jobs(group, Which::One(ord), (Dispatched, JobLost), &cause)?;
        if attempts < allowed {
            self.move_jobs(group, Which::One(ord), (JobLost, Eligible), "").map(drop)
        } else {
            self.fail_dependents(group, ord)
        }
    }

    fn confirm_cancel(&mut self, group: GroupKey, ord: i64, cause: &str) -> Result<()> {
        self.sql.run("UPDATE jobs SET token = '' WHERE grp = $1 AND ord = $2", args![group, ord])?;
        self.move_jobs(group, Which::One(ord), (CancelPending, CancelComplete), cause).map(drop)
    }

    /// Its cost follows the number of running jobs.
    fn end_leases(&mut self) -> Result<()> {
        let sql = "SELECT grp, ord, state, worker FROM jobs
                   WHERE state IN ('dispatched', 'cancel_pending') AND lease_ends <= $1";
        for row in self.sql.all(sql, args![self.now])? {
            let (group, ord) = (GroupKey::in_row(&row, "grp")?, row.int("ord")?);
            let cause = format!("the lease of worker {} ended", row.text("worker")?);
            match row.text("state")?.parse()? {
                Dispatched => self.lose(group, ord, &cause)?,
                _ => self.confirm_cancel(group, ord, &cause)?,
            }
            self.settle(group)?;
        }
        Ok(())
    }

    /// The job's state, if the attempt is still its present one.
    fn state_under(&mut self, lease: Lease) -> Result<Option<JobState>> {
        self.end_leases()?;
        let sql = "SELECT state FROM jobs WHERE grp = $1 AND ord = $2 AND token = $3";
        let row = self.sql.first(sql, args![lease.group, lease.ord, &*lease.token.to_string()])?;
        row.map(|row| row.text("state")?.parse()).transpose()
    }

    /// From here on the job's log is that of this artifact.
    fn attach_artifact(&mut self, group: GroupKey, ord: i64, key: &str) -> Result<()> {
        let sql = "UPDATE jobs SET strong_key = $3, log_tail = '' WHERE grp = $1 AND ord = $2";
        self.sql.run(sql, args![group, ord, key])?;
        self.drop_pieces(group, ord)
    }

    fn accept_build(&mut self, group: GroupKey, ord: i64, output: &Output, cached: bool) -> Result<()> {
        let (shape, json) = (output.files.tree.dir.shape.to_string(), to_json(output)?);
        let sql =
            "UPDATE jobs SET cached = $3, shape = $4, output = $5, is_proven = 1 WHERE grp = $1 AND ord = $2";
        self.sql.run(sql, args![group, ord, i64::from(cached), &*shape, &*json])?;
        self.attach_artifact(group, ord, &output.key)?;
        self.move_jobs(group, Which::One(ord), (Dispatched, Built), "")?;
        self.promote(group, ord)?;
        for waiter in self.waiters(group, ord)? {
            let sql = "UPDATE jobs SET waiting = waiting - 1 WHERE grp = $1 AND ord = $2 RETURNING waiting";
            if self.sql.one(sql, args![group, waiter])?.int("waiting")? == 0 {
                self.move_jobs(group, Which::One(waiter), (Schedulable, Eligible), "")?;
            }
        }
        Ok(())
    }
}

impl Database {
    /// Takes the next job in `scope`. A queued group starts only if no started one has a job to give.
    pub(in crate::facets::job) fn claim(&self, scope: &Scope, lease: Duration) -> Result<Option<Claim>> {
        self.write(|turn| {
            turn.end_leases()?;
            let Some((group, ord)) = turn.next_job(scope)? else { return Ok(None) };
            let token = Token::random();
            turn.move_jobs(group, Which::One(ord), (Eligible, Dispatched), "")?;
            let sql = "UPDATE jobs SET attempts = attempts + 1, worker = $3, token = $4, started = $5, lease_ends = $6,
                       log_tail = '' WHERE grp = $1 AND ord = $2";
            turn.sql.run(sql, args![group, ord, turn.actor, &*token.to_string(), turn.now, turn.now + millis(lease)])?;
            turn.drop_pieces(group, ord)?;
            let row = turn.job_row(group, ord)?;
            let is_of_first_release = row.optional("recipe")?.is_none();
            Ok(Some(Claim {
                lease: Lease { group, ord, token },
                group_id: row.text("group_id")?,
                job_id: row.text("job_id")?,
                project: row.text("project")?.parse()?,
                target: scope.target.clone(),
                job: row.json(if is_of_first_release { "planned" } else { "recipe" })?,
                rebuild: row.int("rebuild")? != 0,
                is_of_first_release,
            }))
        })
    }

    pub(in crate::facets::job) fn materials(&self, claim: &Claim) -> Result<Materials> {
        let group = claim.lease.group;
        self.read(|sql| {
            let mut deps = BTreeMap::new();
            for Dep { package, job } in &claim.job.deps {
                let built = "SELECT output AS json FROM jobs WHERE name = $1 AND grp = $2";
                let row = match job {
                    Some(name) => Some(sql.one(built, args![&**name, group])?),
                    None => input(sql, group, "package", package)?,
                };
                deps.extend(
                    row.map(|row| row.json("json")).transpose()?.map(|output| (package.clone(), output)),
                );
            }
            let stored = "SELECT json FROM inputs WHERE grp = $1 AND kind = 'source' AND name = $2";
            let path = claim.job.source.as_ref().map(|path| path.to_string_lossy());
            let source = path.map(|path| sql.one(stored, args![group, &*path])?.json("json")).transpose()?;
            let own = sql
                .one("SELECT is_read FROM jobs WHERE grp = $1 AND ord = $2", args![group, claim.lease.ord])?;
            Ok(Materials { source, deps, is_read: own.int("is_read")? != 0 })
        })
    }

    /// Extends a lease that has not ended, and stores what is new in the log.
    pub(in crate::facets::job) fn renew(
        &self,
        lease: Lease,
        by: Duration,
        news: &LogNews,
    ) -> Result<Standing> {
        self.write(|turn| {
            let standing = match turn.state_under(lease)? {
                Some(Dispatched) => Standing::Held,
                Some(CancelPending) => Standing::Canceled,
                _ => return Ok(Standing::Lost),
            };
            let sql = "UPDATE jobs SET lease_ends = $3, log_tail = $4 WHERE grp = $1 AND ord = $2";
            turn.sql.run(sql, args![lease.group, lease.ord, turn.now + millis(by), &*news.tail])?;
            turn.add_piece(lease.group, lease.ord, news).map(|()| standing)
        })
    }

    /// Ends an attempt. The outcome counts only if the answer is `Held`, and it is safe to ask again.
    pub(in crate::facets::job) fn report(&self, lease: Lease, outcome: &Outcome) -> Result<Standing> {
        let Lease { group, ord, .. } = lease;
        self.write(|turn| {
            match (turn.state_under(lease)?, outcome) {
                (Some(Built | JobFailed), _) => return Ok(Standing::Held),
                (Some(CancelPending), _) => {
                    match outcome {
                        Outcome::Built { output, .. } => turn.attach_artifact(group, ord, &output.key)?,
                        Outcome::Failed { key, .. } => turn.attach_artifact(group, ord, key)?,
                        Outcome::Broken(_) | Outcome::Stopped => {}
                    }
                    turn.confirm_cancel(group, ord, "")?;
                    return turn.settle(group).map(|()| Standing::Canceled);
                }
                (Some(Dispatched), Outcome::Built { output, cached, replaces }) => {
                    if let Some(input_key) = replaces {
                        turn.record_rebuild(group, input_key, &output.key)?;
                    }
                    turn.accept_build(group, ord, output, *cached)?;
                }
                (Some(Dispatched), Outcome::Failed { key, cause }) => {
                    turn.attach_artifact(group, ord, key)?;
                    turn.move_jobs(group, Which::One(ord), (Dispatched, JobFailed), cause)?;
                    turn.fail_dependents(group, ord)?;
                }
                (Some(Dispatched), Outcome::Broken(cause)) => turn.lose(group, ord, cause)?,
                (Some(Dispatched), Outcome::Stopped) => {
                    turn.sql.run(
                        "UPDATE jobs SET attempts = attempts - 1 WHERE grp = $1 AND ord = $2",
                        args![group, ord],
                    )?;
                    turn.lose(group, ord, "its worker was stopped")?;
                }
                _ => return Ok(Standing::Lost),
            }
            turn.settle(group).map(|()| Standing::Held)
        })
    }

    /// The watchdog: ends leases, finishes what a dead submitter left, and ends groups that cannot go on.
    pub(crate) fn patrol(&self) -> Result<()> {
        let created = self.write(|turn| {
            turn.end_leases()?;
            let sql = "SELECT seq, state, lease_ends FROM job_groups
                       WHERE state IN ('triggered', 'created', 'dispatching', 'failure_cleanup', 'canceling')";
            let mut created = Vec::new();
            for row in turn.sql.all(sql, &[])? {
                let group = GroupKey::in_row(&row, "seq")?;
                match row.text("state")?.parse()? {
                    GroupState::Triggered if row.int("lease_ends")? <= turn.now => {
                        turn.fail_group(group, "its submitter went silent before the manifest was stored")?;
                    }
                    GroupState::Created => created.push(group),
                    _ => turn.settle(group)?,
                }
            }
            Ok(created)
        })?;
        created.into_iter().try_for_each(|group| self.queue(group))
    }
}
