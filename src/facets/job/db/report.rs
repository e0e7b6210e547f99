//! What users are shown. States stay text here, so that those of a newer release can be listed.

use std::collections::BTreeMap;

use serde::Serialize;

use super::database::Database;
use super::moves::GroupKey;
use super::row::{Row, args};
use super::sql::Connection;
use crate::base::units::Time;
use crate::facets::job::name::flatten;
use crate::facets::job::state::{GroupState, JobState};
use crate::{Error, Result};

/// The name of the group that was submitted last.
pub(crate) const LATEST: &str = "latest";
const GROUPS: &str = "SELECT seq, id, state, project, target, cause, created, updated FROM job_groups";
const JOBS: &str =
    "SELECT id, name, package, state, attempts, worker, started, updated, cause, strong_key, cached,
                    shape, cycle_number FROM jobs";

#[derive(Clone, Serialize)]
pub(crate) struct Group {
    #[serde(skip)]
    pub(crate) key: GroupKey,
    pub(crate) id: String,
    pub(crate) state: String,
    pub(crate) project: Option<String>,
    pub(crate) target: Option<String>,
    pub(crate) cause: Option<String>,
    pub(crate) created: Time,
    pub(crate) updated: Time,
}

#[derive(Serialize)]
pub(crate) struct Summary {
    #[serde(flatten)]
    pub(crate) group: Group,
    /// How many jobs are in each state.
    pub(crate) counts: BTreeMap<String, i64>,
}

#[derive(Clone, Serialize)]
pub(crate) struct Job {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) package: String,
    pub(crate) state: String,
    pub(crate) attempts: i64,
    pub(crate) worker: Option<String>,
    pub(crate) started: Option<Time>,
    pub(crate) updated: Time,
    pub(crate) cause: Option<String>,
    /// `PROJECT/ELEMENT/KEY`.
    pub(crate) artifact: Option<String>,
    /// Whether it took an artifact that was there, and ran nothing.
    pub(crate) cached: bool,
    pub(crate) content_digest: Option<String>,
    #[serde(skip)]
    cycle: i64,
}

#[derive(Serialize)]
pub(crate) struct Cycle {
    pub(crate) packages: Vec<String>,
    /// Whether each package's last two rounds gave the same files. `None` until both are built.
    pub(crate) converged: Option<bool>,
    /// The packages whose last two rounds differ.
    pub(crate) changing: Vec<String>,
}

#[derive(Serialize)]
pub(crate) struct Status {
    #[serde(flatten)]
    pub(crate) summary: Summary,
    pub(crate) cycles: Vec<Cycle>,
    pub(crate) jobs: Vec<Job>,
}

#[derive(Serialize)]
pub(crate) struct Transition {
    pub(crate) time: Time,
    /// `None` for the group itself.
    pub(crate) job: Option<String>,
    pub(crate) from: Option<String>,
    pub(crate) state: String,
    pub(crate) worker: String,
    pub(crate) cause: Option<String>,
    /// Rises with each transition.
    #[serde(skip)]
    pub(crate) number: i64,
    /// Whether the job has adopted an artifact by now.
    #[serde(skip)]
    pub(crate) cached: bool,
}

pub(super) fn time(row: &Row, column: &str) -> Result<Time> {
    Ok(Time::from_timestamp_millis(row.int(column)?).unwrap_or_default())
}

impl Group {
    fn in_row(row: &Row) -> Result<Self> {
        Ok(Self {
            key: GroupKey::in_row(row, "seq")?,
            id: row.text("id")?,
            state: row.text("state")?,
            project: row.optional("project")?,
            target: row.optional("target")?,
            cause: row.optional("cause")?,
            created: time(row, "created")?,
            updated: time(row, "updated")?,
        })
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.state.parse().is_ok_and(GroupState::has_ended)
    }

    fn summarize(self, sql: &mut Connection) -> Result<Summary> {
        let rows =
            sql.all("SELECT state, COUNT(*) AS n FROM jobs WHERE grp = $1 GROUP BY state", args![self.key])?;
        let counts = rows.iter().map(|row| Ok((row.text("state")?, row.int("n")?))).collect::<Result<_>>()?;
        Ok(Summary { group: self, counts })
    }
}

impl Job {
    fn in_row(row: &Row, group: &Group) -> Result<Self> {
        let (package, project) = (row.text("package")?, group.project.as_deref().unwrap_or_default());
        Ok(Self {
            id: row.text("id")?,
            name: row.text("name")?,
            state: row.text("state")?,
            attempts: row.int("attempts")?,
            worker: row.optional("worker")?,
            started: Some(time(row, "started")?).filter(|time| time.timestamp_millis() != 0),
            updated: time(row, "updated")?,
            cause: row.optional("cause")?,
            artifact: row.optional("strong_key")?.map(|key| format!("{project}/{}/{key}", flatten(&package))),
            cached: row.int("cached")? != 0,
            content_digest: row.optional("shape")?,
            cycle: row.int("cycle_number")?,
            package,
        })
    }

    /// A job that is lost and has attempts left is eligible again in the same transaction.
    pub(crate) fn has_ended(&self) -> bool {
        self.is(JobState::Built) || JobState::UNSUCCESSFUL.into_iter().any(|state| self.is(state))
    }

    pub(crate) fn is(&self, state: JobState) -> bool {
        self.state == state.name()
    }
}

fn cycles_of(jobs: &[Job]) -> Vec<Cycle> {
    let mut cycles = BTreeMap::<i64, BTreeMap<&str, Vec<Option<&str>>>>::new();
    for job in jobs.iter().filter(|job| job.cycle != 0) {
        cycles
            .entry(job.cycle)
            .or_default()
            .entry(&job.package)
            .or_default()
            .push(job.content_digest.as_deref());
    }
    let judge = |members: BTreeMap<&str, Vec<Option<&str>>>| {
        let (mut changing, mut known) = (Vec::new(), true);
        for (&package, rounds) in &members {
            match rounds[..] {
                [.., Some(before), Some(last)] => {
                    changing.extend((before != last).then(|| package.to_owned()))
                }
                _ => known = false,
            }
        }
        let converged = if changing.is_empty() { known.then_some(true) } else { Some(false) };
        Cycle { packages: members.into_keys().map(str::to_owned).collect(), converged, changing }
    };
    cycles.into_values().map(judge).collect()
}

pub(crate) fn no_such_group(name: &str) -> Error {
    Error::not_found(format!("there is no job group {name}"))
        .hint("see `facetfs job list`, and check --database")
}

impl Database {
    /// Oldest first.
    pub(crate) fn groups(&self) -> Result<Vec<Group>> {
        self.read(|sql| sql.all(&format!("{GROUPS} ORDER BY seq"), &[]))?.iter().map(Group::in_row).collect()
    }

    pub(crate) fn summaries(&self) -> Result<Vec<Summary>> {
        self.read(|sql| {
            let rows = sql.all(&format!("{GROUPS} ORDER BY seq"), &[])?;
            rows.iter().map(|row| Group::in_row(row)?.summarize(sql)).collect()
        })
    }

    pub(crate) fn find_group(&self, id: &str) -> Result<Option<Group>> {
        self.read(|sql| sql.first(&format!("{GROUPS} WHERE id = $1"), args![id]))?
            .as_ref()
            .map(Group::in_row)
            .transpose()
    }

    pub(crate) fn latest_group(&self) -> Result<Option<Group>> {
        let row = self.read(|sql| sql.first(&format!("{GROUPS} ORDER BY seq DESC LIMIT 1"), &[]))?;
        row.as_ref().map(Group::in_row).transpose()
    }

    /// By id, by a unique prefix of one, or `latest`.
    pub(crate) fn resolve_group(&self, name: &str) -> Result<Group> {
        if name == LATEST {
            return self.latest_group()?.ok_or_else(|| no_such_group(name));
        } else if let Some(group) = self.find_group(name)? {
            return Ok(group);
        }
        let mut groups = self.groups()?;
        groups.retain(|group| !name.is_empty() && group.id.starts_with(name));
        if groups.len() > 1 {
            return Err(Error::bad_input(format!("{} job groups begin with {name}", groups.len()))
                .hint("give more of the id"));
        }
        groups.pop().ok_or_else(|| no_such_group(name))
    }

    pub(crate) fn status(&self, group: GroupKey) -> Result<Status> {
        self.read(|sql| {
            let group = Group::in_row(&sql.one(&format!("{GROUPS} WHERE seq = $1"), args![group])?)?;
            let rows = sql.all(&format!("{JOBS} WHERE grp = $1 ORDER BY ord"), args![group.key])?;
            let jobs: Vec<_> = rows.iter().map(|row| Job::in_row(row, &group)).collect::<Result<_>>()?;
            Ok(Status { summary: group.summarize(sql)?, cycles: cycles_of(&jobs), jobs })
        })
    }

    pub(crate) fn manifest_yaml(&self, group: GroupKey) -> Result<Option<String>> {
        let row = self.read(|sql| sql.first("SELECT yaml FROM manifests WHERE grp = $1", args![group]))?;
        row.map(|row| row.text("yaml")).transpose()
    }

    /// By id or by name.
    pub(crate) fn find_job(&self, group: &Group, name: &str) -> Result<Option<Job>> {
        let sql = format!("{JOBS} WHERE id = $1 AND grp = $2 UNION ALL {JOBS} WHERE name = $1 AND grp = $2");
        let row = self.read(|connection| connection.first(&sql, args![name, group.key]))?;
        row.map(|row| Job::in_row(&row, group)).transpose()
    }

    /// Also by package, which stands for its last job that has started.
    pub(crate) fn resolve_job(&self, group: &Group, name: &str) -> Result<Job> {
        if let Some(job) = self.find_job(group, name)? {
            return Ok(job);
        }
        let of_package = self.status(group.key)?.jobs.into_iter().filter(|job| job.package == name);
        of_package.max_by_key(|job| job.started.is_some()).ok_or_else(|| {
            Error::not_found(format!("group {} has no job {name}", group.id))
                .hint(format!("see `facetfs job status {} --all`", group.id))
        })
    }

    /// What the worker last sent of the log of a job that has no artifact.
    pub(crate) fn log_tail(&self, job: &Job) -> Result<String> {
        self.read(|sql| sql.one("SELECT log_tail FROM jobs WHERE id = $1", args![&*job.id])?.text("log_tail"))
    }

    pub(crate) fn history(&self, group: GroupKey) -> Result<Vec<Transition>> {
        self.history_after(group, 0)
    }

    /// The transitions with a higher number than this.
    pub(crate) fn history_after(&self, group: GroupKey, number: i64) -> Result<Vec<Transition>> {
        let sql = "SELECT t.seq AS seq, happened, old_state, new_state, t.worker AS worker, t.cause AS cause,
                          COALESCE(j.name, '') AS job, COALESCE(j.cached, 0) AS cached
                   FROM transitions t LEFT JOIN jobs j ON j.grp = t.grp AND j.ord = t.ord
                   WHERE t.grp = $1 AND t.seq > $2 ORDER BY t.seq";
        let transition = |row: &Row| {
            Ok(Transition {
                time: time(row, "happened")?,
                job: row.optional("job")?,
                from: row.optional("old_state")?,
                state: row.text("new_state")?,
                worker: row.text("worker")?,
                cause: row.optional("cause")?,
                number: row.int("seq")?,
                cached: row.int("cached")? != 0,
            })
        };
        self.read(|connection| connection.all(sql, args![group, number]))?.iter().map(transition).collect()
    }
}
