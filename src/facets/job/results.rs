//! What jobs make, as artifacts: their keys, and how they are stored and found.

use std::path::PathBuf;

use serde_json::json;

use super::db::{Claim, Database, Materials};
use super::name::flatten;
use crate::base::id::derive_bytes;
use crate::base::process::hostname;
use crate::base::progress::Progress;
use crate::facets::artifact::{self, Artifact, ArtifactRef, Dependency, JOB_KEY_PREFIX, NewArtifact};
use crate::storage::host::Host;
use crate::storage::store::Store;
use crate::storage::tree::{FileName, Snapshot};
use crate::{ErrorKind, Result};

pub(super) const LOG_NAME: &str = "build.log";
/// It changes whenever results under the old one may be wrong, so that none of those is adopted.
const RULE: &str = "facetfs job 2";

pub(super) fn name_of(project: &str, package: &str, key: &str) -> Result<ArtifactRef> {
    Ok(ArtifactRef { project: project.parse()?, element: flatten(package).parse()?, key: key.parse()? })
}

/// The weak key of every success, which gives users a path that stays.
pub(super) fn newest_of(project: &str, package: &str, target: &str) -> Result<ArtifactRef> {
    name_of(project, package, &format!("{JOB_KEY_PREFIX}{target}"))
}

fn key_from(first: &str, second: &str) -> String {
    hex::encode(derive_bytes::<32>(&[first.as_bytes(), second.as_bytes()]))
}

/// Covers all that the command is given. Shapes leave out times and owners.
pub(super) fn input_key(claim: &Claim, materials: &Materials) -> String {
    let shape = |snapshot: &Snapshot| snapshot.tree.dir.shape;
    let deps: Vec<_> =
        materials.deps.iter().map(|(package, output)| (package, shape(&output.files))).collect();
    let (job, source) = (&claim.job, materials.source.as_ref().map(shape));
    let names = json!([claim.project, claim.target, job.package, job.instance]);
    let inputs = json!([names, job.command, job.env, job.sandbox, job.host_paths, source, deps]);
    key_from(RULE, &inputs.to_string())
}

/// The name of a job's success. A strong key never changes content, so a group that must not adopt what
/// others built has keys of its own.
pub(super) fn success_name(database: &Database, claim: &Claim, input_key: &str) -> Result<ArtifactRef> {
    let key = if claim.rebuild || claim.job.has_unknown_source() {
        key_from(input_key, &claim.group_id)
    } else {
        database.rebuilt(input_key)?.unwrap_or_else(|| input_key.to_owned())
    };
    name_of(&claim.project, &claim.job.package, &key)
}

/// It is the job's own, so that no other group's run replaces its log and its build tree.
pub(super) fn failure_name(claim: &Claim) -> Result<ArtifactRef> {
    name_of(&claim.project, &claim.job.package, &key_from("failure", &claim.job_id))
}

pub(super) fn find_success(store: &Store, name: &ArtifactRef) -> Result<Option<Artifact>> {
    Ok(artifact::find_strong(store, name)?
        .filter(Artifact::succeeded)
        .and_then(|found| found.anchored(store)))
}

/// What one run of a command left.
pub(super) struct Run<'a> {
    pub(super) name: ArtifactRef,
    pub(super) log: PathBuf,
    pub(super) ending: Ending<'a>,
}

pub(super) enum Ending<'a> {
    Success { out: PathBuf },
    Failure { cause: &'a str, buildtree: Option<PathBuf> },
}

/// Stores a run, and moves no other name to it. If another has succeeded under the key meanwhile, that
/// artifact stands.
pub(super) fn put(
    host: &Host,
    claim: &Claim,
    materials: &Materials,
    run: &Run<'_>,
    progress: &Progress,
) -> Result<Artifact> {
    let (summary, files, buildtree) = match &run.ending {
        Ending::Success { out } => ("the command succeeded", Some(out.clone()), None),
        Ending::Failure { cause, buildtree } => (*cause, None, buildtree.clone()),
    };
    let details = format!(
        "{summary}\nhost: {}\ntarget: {}\ngroup: {}\njob: {}\n",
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
    let success = files.is_some();
    let new = NewArtifact {
        weak_key: success.then_some(newest_of(&claim.project, &claim.job.package, &claim.target)?.key),
        dependencies: dependencies.collect(),
        files,
        buildtree,
        logs: vec![(FileName::new(LOG_NAME)?, run.log.clone())],
        ..NewArtifact::new(run.name.clone(), artifact::Outcome::new(success, details))
    };
    match artifact::put_unannounced(host, &new, progress) {
        Err(error) if error.kind() == ErrorKind::Conflict => {
            find_success(&host.store, &run.name)?.ok_or(error)
        }
        placed => Ok(placed?.artifact),
    }
}
