//! The only code that changes a state. It checks each move, and records it.

use super::row::{Arg, Row, args};
use super::sql::Connection;
use crate::facets::job::state::{GroupState, JobState};
use crate::{Error, Result};

/// A group's row number, which gives its age. Users never see it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GroupKey(pub(super) i64);

impl GroupKey {
    pub(super) fn in_row(row: &Row, column: &str) -> Result<Self> {
        row.int(column).map(Self)
    }
}

/// A transaction that holds the writers' lock.
pub(super) struct Turn<'a> {
    pub(super) sql: &'a mut Connection,
    pub(super) now: i64,
    pub(super) actor: &'a str,
}

/// Some of a group's jobs.
#[derive(Clone, Copy)]
pub(super) enum Which {
    One(i64),
    All,
    /// Those that wait for nothing.
    Unblocked,
}

const RECORD: &str = "INSERT INTO transitions (grp, ord, old_state, new_state, happened, worker, cause)";

fn forbidden(from: &str, to: &str) -> Error {
    Error::conflict(format!("there is no transition from {from} to {to}"))
}

impl Turn<'_> {
    pub(super) fn state_of(&mut self, group: GroupKey) -> Result<GroupState> {
        self.sql.one("SELECT state FROM job_groups WHERE seq = $1", args![group])?.text("state")?.parse()
    }

    pub(super) fn record_group(
        &mut self,
        group: GroupKey,
        from: &str,
        to: GroupState,
        cause: &str,
    ) -> Result<()> {
        let args = args![group, from, to.name(), self.now, self.actor, cause];
        self.sql.run(&format!("{RECORD} VALUES ($1, -1, $2, $3, $4, $5, $6)"), args)
    }

    pub(super) fn record_new_jobs(&mut self, group: GroupKey) -> Result<()> {
        let sql = format!(
            "{RECORD} SELECT grp, ord, '', state, updated, $2, '' FROM jobs WHERE grp = $1 ORDER BY ord"
        );
        self.sql.run(&sql, args![group, self.actor])
    }

    pub(super) fn move_group(&mut self, group: GroupKey, to: GroupState, cause: &str) -> Result<()> {
        let from = self.state_of(group)?;
        if !from.may_become(to) {
            return Err(forbidden(from.name(), to.name()));
        }
        self.record_group(group, from.name(), to, cause)?;
        let sql = "UPDATE job_groups SET state = $2, updated = $3, cause = $4 WHERE seq = $1";
        self.sql.run(sql, args![group, to.name(), self.now, cause])
    }

    /// Moves those of the jobs that are in the state `from`, and tells whether there were any.
    pub(super) fn move_jobs(
        &mut self,
        group: GroupKey,
        which: Which,
        (from, to): (JobState, JobState),
        cause: &str,
    ) -> Result<bool> {
        if !from.may_become(to) {
            return Err(forbidden(from.name(), to.name()));
        }
        // The concatenation keeps the planner from finding one job by walking all those in its state.
        let (filter, ord) = match which {
            Which::One(ord) => ("grp = $1 AND ord = $6 AND state || '' = $2", Some(Arg::from(ord))),
            Which::All => ("grp = $1 AND state = $2", None),
            Which::Unblocked => ("grp = $1 AND state = $2 AND waiting = 0", None),
        };
        let mut args = args![group, from.name(), to.name(), self.now, cause].to_vec();
        args.extend(ord);
        let record = format!(
            "{RECORD} SELECT grp, ord, state, $3, $4, ${}, $5 FROM jobs WHERE {filter}",
            args.len() + 1
        );
        self.sql.run(&record, &[&args[..], args![self.actor]].concat())?;
        let update =
            format!("UPDATE jobs SET state = $3, updated = $4, cause = $5 WHERE {filter} RETURNING ord");
        Ok(self.sql.first(&update, &args)?.is_some())
    }

    /// The first job in the queue that is in this state.
    pub(super) fn first_job(&mut self, group: GroupKey, state: JobState) -> Result<Option<i64>> {
        let sql = "SELECT ord FROM jobs WHERE state = $1 AND grp = $2 ORDER BY place LIMIT 1";
        self.sql.first(sql, args![state.name(), group])?.map(|row| row.int("ord")).transpose()
    }

    pub(super) fn has_any(&mut self, group: GroupKey, states: &[JobState]) -> Result<bool> {
        for &state in states {
            if self.first_job(group, state)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn waiters(&mut self, group: GroupKey, ord: i64) -> Result<Vec<i64>> {
        let rows =
            self.sql.all("SELECT waiter FROM edges WHERE grp = $1 AND needed = $2", args![group, ord])?;
        rows.iter().map(|row| row.int("waiter")).collect()
    }

    /// Marks all that waits for a job which will not be built.
    pub(super) fn fail_dependents(&mut self, group: GroupKey, ord: i64) -> Result<()> {
        let name = self
            .sql
            .one("SELECT name FROM jobs WHERE grp = $1 AND ord = $2", args![group, ord])?
            .text("name")?;
        let (cause, mut pending) = (format!("{name} was not built"), self.waiters(group, ord)?);
        while let Some(ord) = pending.pop() {
            if self.move_jobs(
                group,
                Which::One(ord),
                (JobState::Schedulable, JobState::DependencyFailed),
                &cause,
            )? {
                pending.extend(self.waiters(group, ord)?);
            }
        }
        Ok(())
    }

    pub(super) fn fail_group(&mut self, group: GroupKey, cause: &str) -> Result<()> {
        self.move_group(group, GroupState::FailureCleanup, cause)?;
        self.settle(group)
    }

    /// Ends a group that has nothing left to run.
    pub(super) fn settle(&mut self, group: GroupKey) -> Result<()> {
        use JobState::{CancelPending, DependencyFailed, Dispatched, Eligible, Schedulable};
        match self.state_of(group)? {
            GroupState::Dispatching if self.has_any(group, &[Eligible, Dispatched])? => Ok(()),
            GroupState::Dispatching if self.has_any(group, &[Schedulable])? => {
                self.fail_group(group, "no progress is possible: jobs wait, and none is eligible or running")
            }
            GroupState::Dispatching if self.has_any(group, &JobState::UNSUCCESSFUL)? => {
                self.fail_group(group, "some jobs were not built")
            }
            GroupState::Dispatching => {
                self.sql.run("UPDATE job_groups SET trees = 'releasing' WHERE seq = $1", args![group])?;
                self.move_group(group, GroupState::Complete, "")
            }
            GroupState::FailureCleanup => {
                let cause = self
                    .sql
                    .one("SELECT cause FROM job_groups WHERE seq = $1", args![group])?
                    .text("cause")?;
                self.move_jobs(group, Which::All, (Schedulable, DependencyFailed), &cause)?;
                self.move_group(group, GroupState::Failed, &cause)
            }
            GroupState::Canceling if !self.has_any(group, &[CancelPending])? => {
                self.move_group(group, GroupState::Canceled, "")
            }
            _ => Ok(()),
        }
    }
}
