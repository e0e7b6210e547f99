//! What jobs make, as artifacts: their keys, and how they are stored and found.

use std::path::Path;

use serde_json::json;

use super::db::report::Job;
use super::db::{Claim, Database, Materials};
use super::manifest::Manifest;
use super::name::flatten;
use crate::base::id::derive_bytes;
use crate::base::process::hostname;
use crate::base::progress::Progress;
use crate::facets::artifact::{self, Artifact, ArtifactRef, Dependency, NewArtifact, Part};
use crate::storage::host::Host;
use crate::storage::store::Store;
use crate::storage::tree::{FileName, Node, Snapshot};
use crate::{Error, ErrorKind, Result};

const LOG_NAME: &str = "build.log";
/// With the target after it, the weak key of every success. That gives users a path that stays.
const WEAK_PREFIX: &str = "newest-";

fn name_of(project: &str, package: &str, key: &str) -> Result<ArtifactRef> {
    Ok(ArtifactRef { project: project.parse()?, element: flatten(package).parse()?, key: key.parse()? })
}

/// The strong key covers all that the command is given. Shapes leave out times and owners.
pub(super) fn strong_name(claim: &Claim, materials: &Materials) -> Result<ArtifactRef> {
    let shape = |snapshot: &Snapshot| snapshot.tree.dir.shape;
    let deps: Vec<_> =
        materials.deps.iter().map(|(package, output)| (package, shape(&output.files))).collect();
    let (job, source) = (&claim.job, materials.source.as_ref().map(shape));
    let inputs = json!([claim.project, claim.target, job.package, job.instance, job.command, source, deps]);
    let key = hex::encode(derive_bytes::<32>(&[b"facetfs job 1", inputs.to_string().as_bytes()]));
    name_of(&claim.project, &job.package, &key)
}

pub(super) fn find_success(store: &Store, name: &ArtifactRef) -> Result<Option<Artifact>> {
    Ok(artifact::find_strong(store, name)?
        .filter(Artifact::succeeded)
        .and_then(|found| found.anchored(store)))
}

/// What a job last built or adopted for the target, unless something newer was put there by hand.
pub(super) fn last_good(
    store: &Store,
    database: &Database,
    manifest: &Manifest,
    package: &str,
) -> Result<Option<Artifact>> {
    let weak = name_of(&manifest.project, package, &format!("{WEAK_PREFIX}{}", manifest.target))?;
    let recorded = match database.last_good(manifest, package)? {
        Some(key) => find_success(store, &weak.with_key(&key.parse()?))?,
        None => None,
    };
    let built = if recorded.is_some() { recorded } else { artifact::find(store, &weak)? };
    let by_hand = artifact::last_good(store, &weak.project, &weak.element)?
        .filter(|found| !found.weak_key().is_some_and(|key| key.starts_with(WEAK_PREFIX)));
    Ok(built.into_iter().chain(by_hand).filter(Artifact::succeeded).max_by_key(Artifact::created))
}

/// What one run of a command left.
pub(super) struct Run<'a> {
    pub(super) out: &'a Path,
    pub(super) log: &'a Path,
    pub(super) failure: Option<&'a str>,
}

/// Stores a run. If another has succeeded under the key meanwhile, that artifact stands.
pub(super) fn put(
    host: &Host,
    claim: &Claim,
    materials: &Materials,
    run: &Run<'_>,
    progress: &Progress,
) -> Result<Artifact> {
    let (name, success) = (strong_name(claim, materials)?, run.failure.is_none());
    let details = format!(
        "{}\nhost: {}\ntarget: {}\ngroup: {}\njob: {}\n",
        run.failure.unwrap_or("the command succeeded"),
        hostname(),
        claim.target,
        claim.group_id,
        claim.job.name
    );
    let dependencies = materials.deps.iter().map(|(package, output)| Dependency {
        project: claim.project.to_string(),
        element: flatten(package),
        key: output.key.clone(),
        workspaced: false,
    });
    let new = NewArtifact {
        weak_key: success.then(|| format!("{WEAK_PREFIX}{}", claim.target).parse()).transpose()?,
        dependencies: dependencies.collect(),
        files: success.then(|| run.out.to_owned()),
        logs: vec![(FileName::new(LOG_NAME)?, run.log.to_owned())],
        ..NewArtifact::new(name.clone(), artifact::Outcome::new(success, details))
    };
    match artifact::put(host, &new, progress) {
        Err(error) if error.kind() == ErrorKind::Conflict => find_success(&host.store, &name)?.ok_or(error),
        placed => Ok(placed?.artifact),
    }
}

pub(crate) enum Log {
    /// A file of this tree.
    Stored(Box<Node>, Snapshot),
    /// The end of the log of an attempt that has left no artifact, or none yet.
    Tail(String),
}

/// A job's stored log, or the tail that its worker last sent.
pub(crate) fn log(host: &Host, database: &Database, job: &Job) -> Result<Log> {
    let Some(name) = &job.artifact else {
        if job.started.is_none() {
            return Err(Error::not_found(format!("job {} has no log: it is {}", job.name, job.state)));
        }
        return database.log_tail(job).map(Log::Tail);
    };
    let artifact = artifact::read(&host.store, &name.parse()?)?;
    let logs = artifact.require(Part::Logs)?;
    let node = logs.reader(&host.cas).lookup(&logs.tree.dir, LOG_NAME.as_bytes())?;
    let node = node.ok_or_else(|| Error::not_found(format!("artifact {name} has no {LOG_NAME}")))?;
    Ok(Log::Stored(Box::new(node), logs.clone()))
}
