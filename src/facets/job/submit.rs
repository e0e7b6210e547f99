//! Makes a group: triggered, then its content in the store, then its manifest, then its jobs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::db::{Database, Policy};
use super::graph::Graph;
use super::kept;
use super::last_good::{Found, LastGood};
use super::manifest::Manifest;
use super::name::{PackageName, flatten};
use super::output::Output;
use super::patience::patiently;
use super::sources::Sources;
use crate::base::failpoint::failpoint;
use crate::base::parallel::Ticker;
use crate::facets::artifact::Artifact;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::tree::{Draft, Meta, Snapshot, Timestamp, TreePath};
use crate::{Error, ErrorKind, Result};

/// A submitter that is silent for this long has died, and its group fails.
const LEASE: Duration = Duration::from_secs(60);

/// What a user asks to have built.
pub(crate) enum Request {
    Graph { graph: Graph, triggers: Vec<PackageName>, rounds: u32 },
    Manifest(Manifest),
}

impl Request {
    /// `is_missing` tells whether a dependency has no artifact to rely on. A graph then builds it too.
    pub(crate) fn plan(&self, is_missing: impl FnMut(&PackageName) -> Result<bool>) -> Result<Manifest> {
        let manifest = match self {
            Self::Graph { graph, triggers, rounds } => graph.plan_with(triggers, *rounds, is_missing)?,
            Self::Manifest(manifest) => manifest.clone(),
        };
        manifest.check().map(|()| manifest)
    }
}

pub(crate) struct Submission<'a> {
    /// A bad one is recorded as a failed group.
    pub(crate) request: Result<Request>,
    pub(crate) sources: Sources<'a>,
    pub(crate) policy: Policy,
    /// Whether to wait out an outage.
    pub(crate) is_patient: bool,
}

/// Returns the id of the queued group.
pub(crate) fn submit(host: &Host, database: &Arc<Database>, submission: Submission<'_>) -> Result<String> {
    let Submission { request, sources, policy, is_patient } = submission;
    let give_up = || !is_patient || sources.options.progress.check_stop().is_err();
    let (group, id) = patiently(give_up, || database.trigger(policy, LEASE))?;
    failpoint("job.triggered")?;
    let renewing = database.clone();
    let renewal = Ticker::start("submit", LEASE / 6, move || drop(renewing.renew_group(group, LEASE)));
    let created = request.and_then(|request| {
        let (manifest, last_good) =
            patiently(give_up, || store_inputs(host, database, &id, &request, &sources))?;
        failpoint("job.inputs-kept")?;
        patiently(give_up, || database.store_manifest(group, &manifest, &last_good))
    });
    drop(renewal);
    if let Err(error) = created {
        // After an outage the manifest may be stored all the same, and then its trees are needed.
        if error.kind() != ErrorKind::Unreachable {
            let _ = kept::release(&host.store, &id);
        }
        let _ = database.reject(group, &error.to_string());
        return Err(error.context(format_args!("group {id}")));
    }
    failpoint("job.created")?;
    patiently(give_up, || database.queue(group))
        .map_err(|error| error.context(format_args!("group {id} is stored, but not queued yet")))?;
    Ok(id)
}

/// Returns the manifest with its sources recorded, and the last good artifacts that it starts from.
fn store_inputs(
    host: &Host,
    database: &Database,
    group: &str,
    request: &Request,
    sources: &Sources<'_>,
) -> Result<(Manifest, BTreeMap<PackageName, Output>)> {
    let (project, target) = match request {
        Request::Graph { graph, .. } => (graph.project.clone(), graph.target.clone()),
        Request::Manifest(manifest) => (manifest.project.clone(), manifest.target.clone()),
    };
    let mut last_good = LastGood::new(&host.store, database, project, target);
    let mut manifest = request.plan(|package| Ok(!matches!(last_good.of(package)?, Found::Good(_))))?;
    if let Some(job) =
        manifest.jobs.iter().find(|job| job.command.as_ref().is_none_or(|it| it.trim().is_empty()))
    {
        return Err(Error::bad_input(format!("package {} has no command", job.package))
            .hint("give it one, or pass --command"));
    }
    let artifacts = outside_artifacts(database, &manifest, &mut last_good)?;

    let (writer, mut all) = (Writer::new(&host.cas)?, Draft::default());
    sources.store(host, &writer, &mut manifest)?;
    let mut placed = BTreeSet::new();
    for job in &manifest.jobs {
        let Some(path) = job.source.as_ref().filter(|path| placed.insert(*path)) else { continue };
        let tree = manifest.recorded[path].snapshot.tree.clone();
        all.insert(&TreePath::parse(format!("sources/{}", flatten(&job.name)))?, tree.into())?;
    }
    for (package, artifact) in &artifacts {
        let files = artifact.files();
        writer.adopt_dir(&files.reader(&host.cas), &files.tree.dir)?;
        all.insert(&TreePath::parse(format!("packages/{}", flatten(package)))?, files.tree.clone().into())?;
    }
    let all = Snapshot::of(&writer, all.store(&writer, &Meta::plain(0o755, Timestamp::default()))?)?;
    kept::keep_inputs(&writer, group, &manifest.project, all)?;
    let outputs = artifacts.iter().map(|(package, artifact)| (package.clone(), Output::from(artifact)));
    Ok((manifest, outputs.collect()))
}

/// The artifacts of the dependencies that no job of the group gives. Only a cycle goes without one unremarked.
fn outside_artifacts(
    database: &Database,
    manifest: &Manifest,
    last_good: &mut LastGood<'_>,
) -> Result<BTreeMap<PackageName, Artifact>> {
    let cycles = manifest.cycles();
    // For each package, whether all that need it are in its own cycle.
    let mut needed = BTreeMap::new();
    for job in &manifest.jobs {
        for dep in job.deps.iter().filter(|dep| dep.job.is_none()) {
            let cycle = cycles.get(&dep.package);
            *needed.entry(&dep.package).or_insert(true) &=
                cycle.is_some() && cycle == cycles.get(&job.package);
        }
    }
    let (mut artifacts, mut absent) = (BTreeMap::new(), Vec::new());
    for (&package, &starts_cycle) in &needed {
        let artifact = match last_good.of(package)? {
            Found::Good(artifact) => Some(artifact),
            Found::Unproven(artifact) => {
                tracing::warn!(
                    "using {}, which an earlier release or another database built",
                    artifact.name()
                );
                Some(artifact)
            }
            Found::Gone { seed } if starts_cycle => seed.as_ref(),
            Found::Gone { .. } => {
                return Err(Error::not_found(format!(
                    "the dependency {package} has no last good artifact for {}: it has expired, or was never built",
                    manifest.target
                ))
                .hint("build it first, or seed it with `facetfs artifact put`"));
            }
            Found::Unknown => {
                absent.extend((!starts_cycle).then(|| package.to_string()));
                None
            }
        };
        artifacts.extend(artifact.map(|artifact| (package.clone(), artifact.clone())));
    }
    if !absent.is_empty() {
        tracing::warn!(
            "FACETFS_DEPS will lack what no job builds and the store never had: {}",
            absent.join(", ")
        );
    }
    for (package, group) in database.under_way(&manifest.project, &manifest.target)? {
        if needed.get(&package.parse::<PackageName>()?) == Some(&false) {
            tracing::warn!(
                "group {group} has yet to build {package}, so this group gets the one from before"
            );
        }
    }
    Ok(artifacts)
}
