//! Which results count: each package's last good one, and those that `--rebuild` put in place of others.

use super::database::Database;
use super::moves::{GroupKey, Turn};
use super::report::time;
use super::row::{Row, args};
use crate::Result;
use crate::base::units::Time;

pub(in crate::facets::job) struct Recorded {
    pub(in crate::facets::job) key: String,
    /// When its group was submitted. `None` for a result of the first release.
    pub(in crate::facets::job) submitted: Option<Time>,
}

pub(in crate::facets::job) struct GoodBuild {
    pub(in crate::facets::job) project: String,
    pub(in crate::facets::job) target: String,
    pub(in crate::facets::job) package: String,
    pub(in crate::facets::job) key: String,
    pub(in crate::facets::job) submitted: Time,
}

const OF_PACKAGE: &str = "project = $1 AND target = $2 AND package = $3";

impl Turn<'_> {
    /// After a job was built. Its package counts once all its jobs are, and in a cycle once all the cycle's are.
    pub(super) fn promote(&mut self, group: GroupKey, ord: i64) -> Result<()> {
        let sql = "SELECT project, target, created, package, cycle_number
                   FROM jobs j JOIN job_groups g ON g.seq = j.grp WHERE j.grp = $1 AND j.ord = $2";
        let job = self.sql.one(sql, args![group, ord])?;
        let (peers, which) = match job.int("cycle_number")? {
            0 => (
                "grp = $1 AND cycle_number = 0 AND package = $2",
                args![group, &*job.text("package")?].clone(),
            ),
            cycle => ("grp = $1 AND cycle_number = $2", args![group, cycle].clone()),
        };
        let unbuilt = format!("SELECT ord FROM jobs WHERE {peers} AND state <> 'built' LIMIT 1");
        if self.sql.first(&unbuilt, &which)?.is_some() {
            return Ok(());
        }
        // A retry may finish a cycle that the first release began, whose results have no part in this.
        let results = format!("SELECT package, strong_key, step, ord, is_proven FROM jobs WHERE {peers}");
        let mut results = self.sql.all(&results, &which)?;
        results.sort_by_cached_key(|row| (row.int("step").ok(), row.int("ord").ok()));
        for result in results {
            if result.int("is_proven")? != 0 {
                self.record_good(group, &job, &result)?;
            }
        }
        Ok(())
    }

    fn record_good(&mut self, group: GroupKey, job: &Row, result: &Row) -> Result<()> {
        let name = args![&*job.text("project")?, &*job.text("target")?, &*result.text("package")?].clone();
        let earlier = format!("SELECT grp, submitted FROM good_builds WHERE {OF_PACKAGE}");
        let mut submitted = job.int("created")?;
        if let Some(earlier) = self.sql.first(&earlier, &name)? {
            if earlier.int("grp")? > group.0 {
                return Ok(());
            }
            submitted = submitted.max(earlier.int("submitted")? + 1);
        }
        let sql = "INSERT INTO good_builds (project, target, package, strong_key, grp, submitted, announced)
                   VALUES ($1, $2, $3, $4, $5, $6, 0) ON CONFLICT (project, target, package) DO UPDATE
                   SET strong_key = excluded.strong_key, grp = excluded.grp, submitted = excluded.submitted,
                       announced = 0";
        self.sql.run(sql, &[&name[..], args![&*result.text("strong_key")?, group, submitted]].concat())?;
        // Without its own row, the first release takes `newest-TARGET`.
        self.sql.run(&format!("DELETE FROM last_good WHERE {OF_PACKAGE}"), &name)
    }

    pub(super) fn record_rebuild(&mut self, group: GroupKey, input_key: &str, key: &str) -> Result<()> {
        let sql = "INSERT INTO rebuilds (input_key, strong_key, grp) VALUES ($1, $2, $3)
                   ON CONFLICT (input_key) DO UPDATE SET strong_key = excluded.strong_key, grp = excluded.grp
                   WHERE rebuilds.grp <= excluded.grp";
        self.sql.run(sql, args![input_key, key, group])
    }
}

impl Database {
    pub(in crate::facets::job) fn last_good(
        &self,
        project: &str,
        target: &str,
        package: &str,
    ) -> Result<Option<Recorded>> {
        let name = args![project, target, package];
        self.read(|sql| {
            let good = format!(
                "SELECT strong_key, submitted FROM good_builds WHERE {OF_PACKAGE} AND strong_key <> ''"
            );
            if let Some(row) = sql.first(&good, name)? {
                return Ok(Some(Recorded {
                    key: row.text("strong_key")?,
                    submitted: Some(time(&row, "submitted")?),
                }));
            }
            let row = sql.first(&format!("SELECT strong_key FROM last_good WHERE {OF_PACKAGE}"), name)?;
            row.map(|row| Ok(Recorded { key: row.text("strong_key")?, submitted: None })).transpose()
        })
    }

    /// The key of the latest rebuild from these inputs.
    pub(in crate::facets::job) fn rebuilt(&self, input_key: &str) -> Result<Option<String>> {
        let sql = "SELECT strong_key FROM rebuilds WHERE input_key = $1";
        self.read(|connection| connection.first(sql, args![input_key]))?
            .map(|row| row.text("strong_key"))
            .transpose()
    }

    pub(in crate::facets::job) fn unannounced(&self) -> Result<Vec<GoodBuild>> {
        let sql =
            "SELECT project, target, package, strong_key, submitted FROM good_builds WHERE announced = 0";
        let build = |row: &Row| {
            Ok(GoodBuild {
                project: row.text("project")?,
                target: row.text("target")?,
                package: row.text("package")?,
                key: row.text("strong_key")?,
                submitted: time(row, "submitted")?,
            })
        };
        self.read(|connection| connection.all(sql, &[]))?.iter().map(build).collect()
    }

    /// Passes over those that a later result has replaced meanwhile.
    pub(in crate::facets::job) fn mark_announced(&self, builds: &[GoodBuild]) -> Result<()> {
        let sql = format!("UPDATE good_builds SET announced = 1 WHERE {OF_PACKAGE} AND submitted = $4");
        self.write(|turn| {
            builds.iter().try_for_each(|GoodBuild { project, target, package, submitted, .. }| {
                turn.sql.run(&sql, args![&**project, &**target, &**package, submitted.timestamp_millis()])
            })
        })
    }

    /// Each package that a live group has yet to build, with that group's id.
    pub(in crate::facets::job) fn under_way(
        &self,
        project: &str,
        target: &str,
    ) -> Result<Vec<(String, String)>> {
        let sql =
            "SELECT DISTINCT j.package AS package, g.id AS id FROM job_groups g JOIN jobs j ON j.grp = g.seq
                   WHERE g.state IN ('queued', 'dispatching') AND g.target = $2 AND g.project = $1
                   AND j.state IN ('pending', 'schedulable', 'eligible', 'dispatched')";
        let rows = self.read(|connection| connection.all(sql, args![project, target]))?;
        rows.iter().map(|row| Ok((row.text("package")?, row.text("id")?))).collect()
    }
}
