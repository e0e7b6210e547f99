//! A group's life outside dispatching: how it is made, canceled, retried and let go of.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::database::{Database, millis};
use super::dispatch::Scope;
use super::moves::{GroupKey, Which};
use super::row::{Arg, args, to_json};
use crate::base::id::new_ksuid;
use crate::facets::job::manifest::{Manifest, Priority};
use crate::facets::job::name::PackageName;
use crate::facets::job::output::Output;
use crate::facets::job::state::{GroupState, JobState};
use crate::{Error, ErrorKind, Result};

/// What a worker of the first release finds in place of a job, and quotes as it exits. It would pass off
/// results that the present rule does not allow.
const FOR_OLD_WORKERS: &str = r#""upgrade facetfs on this worker: a newer release submitted this job""#;

impl From<GroupKey> for Arg {
    fn from(group: GroupKey) -> Self {
        Self::Int(group.0)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) priority: Priority,
    /// How often a job may be lost before it is given up.
    pub(crate) attempts: u32,
    /// Run every job, even where a result is cached.
    pub(crate) rebuild: bool,
}

impl Database {
    /// Starts a group, which fails unless it is created or [`Self::renew_group`] is called within `lease`.
    pub(in crate::facets::job) fn trigger(
        &self,
        policy: Policy,
        lease: Duration,
    ) -> Result<(GroupKey, String)> {
        let id = new_ksuid();
        self.write(|turn| {
            let sql = "INSERT INTO job_groups (id, state, critical_path, max_attempts, lease_ends, created, updated, rebuild)
                       VALUES ($1, 'triggered', $2, $3, $4, $5, $5, $6) RETURNING seq";
            let (critical, attempts) = (i64::from(policy.priority == Priority::CriticalPath), i64::from(policy.attempts));
            let (ends, rebuild) = (turn.now + millis(lease), i64::from(policy.rebuild));
            let row = turn.sql.one(sql, args![&*id, critical, attempts, ends, turn.now, rebuild])?;
            let group = GroupKey::in_row(&row, "seq")?;
            turn.record_group(group, "", GroupState::Triggered, "").map(|()| (group, id))
        })
    }

    pub(in crate::facets::job) fn renew_group(&self, group: GroupKey, lease: Duration) -> Result<()> {
        let sql = "UPDATE job_groups SET lease_ends = $2 WHERE seq = $1";
        self.write(|turn| turn.sql.run(sql, args![group, turn.now + millis(lease)]))
    }

    /// Fails a group that has no jobs yet.
    pub(in crate::facets::job) fn reject(&self, group: GroupKey, cause: &str) -> Result<()> {
        self.write(|turn| match turn.state_of(group)? {
            GroupState::Triggered | GroupState::Created => turn.fail_group(group, cause),
            _ => Ok(()),
        })
    }

    /// It is safe to ask again.
    pub(in crate::facets::job) fn store_manifest(
        &self,
        group: GroupKey,
        manifest: &Manifest,
        last_good: &BTreeMap<PackageName, Output>,
    ) -> Result<()> {
        let yaml = serde_yaml::to_string(manifest).map_err(|cause| Error::bad_input(cause.to_string()))?;
        let mut rows = Vec::new();
        // By each job's own spelling: `a` and `a/` are one path.
        let paths: BTreeMap<_, _> = manifest
            .jobs
            .iter()
            .flat_map(|job| &job.source)
            .map(|path| (path.to_string_lossy(), path))
            .collect();
        for (name, path) in paths {
            rows.push(args![group, "source", &*name, &*to_json(&manifest.recorded[path].snapshot)?].clone());
        }
        for (name, output) in last_good {
            rows.push(args![group, "package", &**name, &*to_json(output)?].clone());
        }
        self.write(|turn| {
            let state = turn.state_of(group)?;
            if turn.sql.first("SELECT grp FROM manifests WHERE grp = $1", args![group])?.is_some() {
                return Ok(());
            } else if state != GroupState::Triggered {
                return Err(Error::conflict(format!(
                    "it became {} while its sources were stored",
                    state.name()
                )));
            }
            turn.sql.run("INSERT INTO manifests (grp, yaml) VALUES ($1, $2)", args![group, &*yaml])?;
            turn.sql.insert("inputs (grp, kind, name, json)", &rows)?;
            let sql = "UPDATE job_groups SET project = $2, target = $3 WHERE seq = $1";
            turn.sql.run(sql, args![group, &*manifest.project, &*manifest.target])?;
            turn.move_group(group, GroupState::Created, "")
        })
    }

    /// Makes the jobs of a created group from its stored manifest. Anyone may, any number of times.
    pub(in crate::facets::job) fn queue(&self, group: GroupKey) -> Result<()> {
        let sql = "SELECT yaml, critical_path FROM manifests JOIN job_groups ON seq = grp WHERE grp = $1";
        let row = self.read(|connection| connection.one(sql, args![group]))?;
        let priority =
            if row.int("critical_path")? == 0 { Priority::Creation } else { Priority::CriticalPath };
        let parsed =
            serde_yaml::from_str(&row.text("yaml")?).map_err(|cause| Error::bad_input(cause.to_string()));
        let (edges, manifest) = match parsed.and_then(|manifest: Manifest| Ok((manifest.edges()?, manifest)))
        {
            Err(error) if error.kind() == ErrorKind::BadInput => {
                return self.reject(group, &format!("its manifest is bad: {error}"));
            }
            checked => checked?,
        };
        let (places, steps, cycles) = (edges.places(priority), edges.steps(), manifest.cycles());
        let read: HashSet<_> =
            manifest.jobs.iter().flat_map(|job| &job.deps).flat_map(|dep| &dep.job).collect();
        let (mut job_rows, mut edge_rows) = (Vec::new(), Vec::new());
        for (ord, (job, needs)) in manifest.jobs.iter().zip(&edges.needs).enumerate() {
            let (id, json, cycle) =
                (new_ksuid(), to_json(job)?, cycles.get(&job.package).copied().unwrap_or(0));
            let (name, package, is_read) = (&*job.name, &*job.package, i64::from(read.contains(&job.name)));
            job_rows.push(
                args![
                    group,
                    ord,
                    &*id,
                    name,
                    package,
                    FOR_OLD_WORKERS,
                    &*json,
                    steps[ord],
                    cycle,
                    places[ord],
                    needs.len(),
                    is_read,
                    0_i64
                ]
                .clone(),
            );
            edge_rows.extend(needs.iter().map(|&needed| args![group, needed, ord].clone()));
        }
        self.write(|turn| {
            if turn.state_of(group)? != GroupState::Created {
                return Ok(());
            }
            job_rows.iter_mut().for_each(|[.., updated]| *updated = turn.now.into());
            let columns =
                "jobs (grp, ord, id, name, package, planned, recipe, step, cycle_number, place, waiting, \
                           is_read, updated)";
            turn.sql.insert(columns, &job_rows)?;
            turn.sql.insert("edges (grp, needed, waiter)", &edge_rows)?;
            turn.record_new_jobs(group)?;
            turn.move_group(group, GroupState::Queued, "")
        })
    }

    /// Running jobs end once their workers notice. Canceling twice is no error.
    pub(crate) fn cancel(&self, group: GroupKey) -> Result<()> {
        use JobState::{CancelComplete, CancelPending, Dispatched, Eligible, Pending, Schedulable};
        self.write(|turn| match turn.state_of(group)? {
            GroupState::Canceling | GroupState::Canceled => Ok(()),
            state if state.has_ended() => Err(Error::conflict(format!("it has ended as {}", state.name()))),
            _ => {
                turn.move_group(group, GroupState::Canceling, "")?;
                for idle in [Pending, Schedulable, Eligible] {
                    turn.move_jobs(group, Which::All, (idle, CancelComplete), "")?;
                }
                turn.move_jobs(group, Which::All, (Dispatched, CancelPending), "")?;
                turn.settle(group)
            }
        })
    }

    /// Queues again what did not succeed in a failed or canceled group.
    pub(crate) fn retry(&self, group: GroupKey) -> Result<()> {
        let next = self.write(|turn| {
            let state = turn.state_of(group)?;
            if !matches!(state, GroupState::Failed | GroupState::Canceled) {
                return Err(Error::conflict(format!("it is {}", state.name()))
                    .hint("only a failed or canceled group can be retried"));
            }
            let whole = "SELECT grp FROM manifests JOIN job_groups ON seq = grp WHERE grp = $1 AND trees = 'held'";
            if turn.sql.first(whole, args![group])?.is_none() {
                return Err(Error::conflict("its sources were pruned, or never stored").hint("submit it again"));
            }
            for ended in JobState::UNSUCCESSFUL {
                turn.move_jobs(group, Which::All, (ended, JobState::Pending), "")?;
            }
            let reset = "UPDATE jobs SET attempts = 0, worker = '', token = '', started = 0, log_tail = '', strong_key = ''
                         WHERE state = 'pending' AND grp = $1";
            turn.sql.run(reset, args![group])?;
            let has_jobs = turn.has_any(group, &[JobState::Pending, JobState::Built])?;
            let next = if has_jobs { GroupState::Queued } else { GroupState::Created };
            turn.move_group(group, next, "").map(|()| next)
        })?;
        if next == GroupState::Created { self.queue(group) } else { Ok(()) }
    }

    /// Whether a worker may still find work without a new submission.
    pub(in crate::facets::job) fn has_live_groups(&self, scope: &Scope) -> Result<bool> {
        use GroupState::{Canceling, Created, Dispatching, Queued};
        self.read(|sql| {
            for state in [Dispatching, Queued, Created, Canceling] {
                if !scope.groups_in(sql, state)?.is_empty() {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    /// Gives up retrying the groups that ended at least `age` ago.
    pub(in crate::facets::job) fn abandon_ended(&self, age: Duration) -> Result<()> {
        let sql = "UPDATE job_groups SET trees = 'releasing'
                   WHERE trees = 'held' AND state IN ('failed', 'canceled') AND updated <= $1";
        self.write(|turn| turn.sql.run(sql, args![turn.now - millis(age)]))
    }

    /// The ids of the groups whose trees are yet to be released.
    pub(in crate::facets::job) fn releasing(&self) -> Result<Vec<String>> {
        let rows = self.read(|sql| sql.all("SELECT id FROM job_groups WHERE trees = 'releasing'", &[]))?;
        rows.iter().map(|row| row.text("id")).collect()
    }

    pub(in crate::facets::job) fn mark_released(&self, id: &str) -> Result<()> {
        self.write(|turn| {
            let sql = "DELETE FROM log_pieces WHERE grp = (SELECT seq FROM job_groups WHERE id = $1)";
            turn.sql.run(sql, args![id])?;
            turn.sql.run("UPDATE job_groups SET trees = 'released' WHERE id = $1", args![id])
        })
    }

    pub(in crate::facets::job) fn is_released(&self, id: &str) -> Result<bool> {
        let sql = "SELECT seq FROM job_groups WHERE id = $1 AND trees = 'released'";
        self.read(|connection| Ok(connection.first(sql, args![id])?.is_some()))
    }
}
