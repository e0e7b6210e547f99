//! `jobs/`: each group's status, manifest and jobs.

use std::sync::Arc;

use parking_lot::Mutex;

use super::folder::{Child, Folder};
use super::sources::View;
use crate::base::patience::{Wait, may_wait};
use crate::facets::job::db::report::{self, Group, LATEST};
use crate::facets::job::db::{Database, Location};
use crate::facets::job::logs::{self, Log};
use crate::{ErrorKind, Result};

pub(super) struct Jobs;
struct GroupDir(Group);
/// A group, and the id of one of its jobs.
struct JobDir(Group, String);

/// `None` until something has been submitted.
fn database(view: &View) -> Result<Option<Arc<Database>>> {
    static OPEN: Mutex<Option<Arc<Database>>> = Mutex::new(None);
    may_wait(Wait::Store)?;
    let location = Location::of(&view.host, None)?;
    let kept = OPEN.lock().clone().filter(|open| *open.location() == location && !location.is_absent());
    if kept.is_some() {
        return Ok(kept);
    }
    let opened = Database::open(location, view.host.store.format().id)?.map(Arc::new);
    OPEN.lock().clone_from(&opened);
    Ok(opened)
}

fn ask<T: Default>(view: &View, question: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
    database(view)?.map_or(Ok(T::default()), |database| question(&database))
}

impl Folder for Jobs {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        if name == LATEST {
            return Ok(ask(view, Database::latest_group)?.map(|group| Child::Link(group.id)));
        }
        Ok(ask(view, |database| database.find_group(name))?.map(|group| Child::folder(GroupDir(group))))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        Ok(ask(view, Database::groups)?.into_iter().map(|group| group.id).chain([LATEST.into()]).collect())
    }
}

impl Folder for GroupDir {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let group = &self.0;
        ask(view, |database| match name {
            "status.yaml" => {
                let status = database.status(group.key)?;
                let changed =
                    status.jobs.iter().map(|job| job.updated).fold(status.summary.group.updated, Ord::max);
                Child::yaml(&status, changed).map(Some)
            }
            "manifest.yaml" => {
                Ok(database.manifest_yaml(group.key)?.map(|text| Child::Text(text.into(), group.created)))
            }
            // A job's name leads to its id. It is not listed, so that a walk meets each job once.
            _ => Ok(database.find_job(group, name)?.map(|report::Job { id, .. }| {
                if id == name { Child::folder(JobDir(group.clone(), id)) } else { Child::Link(id) }
            })),
        })
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        let jobs = ask(view, |database| Ok(database.status(self.0.key)?.jobs))?;
        Ok(jobs
            .into_iter()
            .map(|job| job.id)
            .chain(["status.yaml", "manifest.yaml"].map(String::from))
            .collect())
    }
}

impl Folder for JobDir {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        ask(view, |database| {
            let Some(job) = database.find_job(&self.0, &self.1)? else { return Ok(None) };
            Ok(match name {
                "artifact" => job.artifact.map(|name| Child::Link(format!("../../../artifacts/{name}"))),
                "log" => match logs::log(&view.host, database, &job) {
                    Ok(Log::Stored(node, logs)) => Some(Child::Stored(*node, logs.hints)),
                    Ok(Log::Tail(text)) => Some(Child::Text(text.into(), job.updated)),
                    Err(error) if error.kind() == ErrorKind::NotFound => None,
                    Err(error) => return Err(error),
                },
                _ => None,
            })
        })
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(["log", "artifact"].map(String::from).into())
    }
}
