//! The trees that a group keeps in the store, so that neither `gc` nor the loss of an artifact takes
//! what its jobs have yet to read. The records' names are never reused.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::db::{Claim, Database};
use super::name::Project;
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::store::{Change, Store};
use crate::storage::tree::Snapshot;

pub(super) const JOBS_DIR: &str = "jobs";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Kept {
    pub(super) project: Project,
    pub(super) snapshot: Snapshot,
}

fn publish(writer: &Writer, key: &str, project: &Project, snapshot: Snapshot) -> Result<()> {
    let kept = Kept { project: project.clone(), snapshot };
    writer.publish(key, |_| Ok(Change::Put(kept.clone()))).map(drop)
}

/// `snapshot` holds the group's sources, and the last good artifacts that it starts from.
pub(super) fn keep_inputs(writer: &Writer, group: &str, project: &Project, snapshot: Snapshot) -> Result<()> {
    publish(writer, &format!("{JOBS_DIR}/{group}/inputs.yaml"), project, snapshot)
}

fn output_key(claim: &Claim) -> String {
    format!("{JOBS_DIR}/{}/{}-{}.yaml", claim.group_id, claim.job_id, claim.lease.token)
}

pub(super) fn keep_output(host: &Host, claim: &Claim, files: &Snapshot) -> Result<()> {
    let writer = Writer::new(&host.cas)?;
    writer.adopt_dir(&files.reader(&host.cas), &files.tree.dir)?;
    publish(&writer, &output_key(claim), &claim.project, Snapshot::of(&writer, files.tree.clone())?)
}

/// For an attempt whose report was refused.
pub(super) fn release_output(store: &Store, claim: &Claim) -> Result<()> {
    store.objects().delete(&output_key(claim))
}

pub(super) fn release(store: &Store, group: &str) -> Result<()> {
    let listed = store.objects().list(&format!("{JOBS_DIR}/{group}"))?;
    store.delete_records(listed.into_iter().map(|object| object.key))
}

/// Lets go of the trees of the groups that need them no more, and returns the groups' ids.
pub(super) fn release_ended(store: &Store, database: &Database) -> Result<Vec<String>> {
    let groups = database.releasing()?;
    for group in &groups {
        release(store, group)?;
        failpoint("job.released")?;
        database.mark_released(group)?;
    }
    Ok(groups)
}

/// Also releases failed and canceled groups of at least this age, which then cannot be retried.
pub(crate) fn prune(store: &Store, database: &Database, age: Duration) -> Result<Vec<String>> {
    database.abandon_ended(age)?;
    // A worker that was lost may have published after its group was released.
    for group in store.objects().children(JOBS_DIR)? {
        if database.is_released(&group)? {
            release(store, &group)?;
        }
    }
    release_ended(store, database)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::facets::job::Graph;
    use crate::facets::job::Jobs;
    use crate::facets::job::db::{Location, Policy};
    use crate::facets::job::sources::Sources;
    use crate::facets::job::submit::{Request, Submission, submit};
    use crate::storage::facet::{Facet, Root};
    use crate::storage::tree::TreePath;

    #[test]
    fn the_sources_of_a_group_are_roots_until_it_is_pruned() {
        let dir = tempfile::tempdir().unwrap();
        let host = Host::for_test(dir.path());
        let database = Database::create(Location::Sqlite(dir.path().join("db")), host.store.format().id);
        let database = Arc::new(database.unwrap());
        std::fs::create_dir_all(dir.path().join("src/lib")).unwrap();
        let graph = Graph::parse("{project: core, packages: {a: {source: src, command: make}}}").unwrap();
        let submission = Submission {
            request: Ok(Request::Graph { graph, triggers: Vec::new(), rounds: 1 }),
            sources: Sources { given_dir: None, file_dir: dir.path(), options: Default::default() },
            policy: Policy { priority: Default::default(), attempts: 1, rebuild: false },
            is_patient: false,
        };
        let id = submit(&host, &database, submission).unwrap();
        assert!(prune(&host.store, &database, Duration::ZERO).unwrap().is_empty());

        let [Root { account, snapshot, .. }] = &Jobs.roots(&host.store).unwrap()[..] else {
            panic!("not one root")
        };
        let found =
            snapshot.reader(&host.cas).resolve(&snapshot.tree, &TreePath::parse("sources/a/lib").unwrap());
        assert!(account == "jobs/core" && found.unwrap().is_some());
        database.cancel(database.resolve_group(&id).unwrap().key).unwrap();
        assert_eq!(prune(&host.store, &database, Duration::ZERO).unwrap(), [id]);
        assert!(Jobs.roots(&host.store).unwrap().is_empty());
    }
}
