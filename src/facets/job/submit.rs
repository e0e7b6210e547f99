//! Makes a group: triggered, then its content in the store, then its manifest, then its jobs.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::db::{Database, Inputs, Policy};
use super::manifest::Manifest;
use super::name::flatten;
use super::output::Output;
use super::{kept, results};
use crate::base::failpoint::failpoint;
use crate::base::parallel::Ticker;
use crate::base::progress::Progress;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::transfer::{Source, UploadOptions};
use crate::storage::tree::{Draft, Meta, Snapshot, Timestamp, TreePath};
use crate::{Error, ErrorKind, Result};

/// A submitter that is silent for this long has died, and its group fails.
const LEASE: Duration = Duration::from_secs(60);

pub(crate) struct Submission<'a> {
    /// A bad one is recorded as a failed group.
    pub(crate) manifest: Result<Manifest>,
    /// What the paths of sources are relative to.
    pub(crate) source_dir: &'a Path,
    pub(crate) policy: Policy,
    pub(crate) progress: Progress,
}

/// Returns the id of the queued group.
pub(crate) fn submit(host: &Host, database: &Arc<Database>, submission: Submission<'_>) -> Result<String> {
    let Submission { manifest, source_dir, policy, progress } = submission;
    let (group, id) = database.trigger(policy, LEASE)?;
    failpoint("job.triggered")?;
    let renewing = database.clone();
    let renewal = Ticker::start("submit", LEASE / 6, move || drop(renewing.renew_group(group, LEASE)));
    let created = manifest.and_then(|manifest| {
        if let Some(job) =
            manifest.jobs.iter().find(|job| job.command.as_ref().is_none_or(|it| it.trim().is_empty()))
        {
            return Err(Error::bad_input(format!("package {} has no command", job.package))
                .hint("give it one, or pass --command"));
        }
        let inputs = store_inputs(host, database, &id, &manifest, source_dir, progress)?;
        failpoint("job.inputs-kept")?;
        database.store_manifest(group, &manifest, &inputs)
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
    database
        .queue(group)
        .map_err(|error| error.context(format_args!("group {id} is stored, but not queued yet")))?;
    Ok(id)
}

fn store_inputs(
    host: &Host,
    database: &Database,
    group: &str,
    manifest: &Manifest,
    source_dir: &Path,
    progress: Progress,
) -> Result<Inputs> {
    let (writer, options) = (Writer::new(&host.cas)?, UploadOptions { progress, ..Default::default() });
    let (mut all, mut sources, mut last_good) = (Draft::default(), BTreeMap::new(), BTreeMap::new());
    for job in &manifest.jobs {
        let Some(path) = &job.source else { continue };
        if let Entry::Vacant(stored) = sources.entry(path.to_string_lossy().into_owned()) {
            let uploaded =
                Source::open(&source_dir.join(path)).and_then(|source| source.upload(&writer, &options));
            let tree =
                uploaded.map_err(|error| error.context(format_args!("the source of {}", job.package)))?.tree;
            all.insert(&TreePath::parse(format!("sources/{}", flatten(&job.name)))?, tree.clone().into())?;
            stored.insert(tree);
        }
    }
    let deps = manifest.jobs.iter().flat_map(|job| &job.deps);
    for package in deps.filter(|dep| dep.job.is_none()).map(|dep| &dep.package).collect::<BTreeSet<_>>() {
        let Some(artifact) = results::last_good(&host.store, database, manifest, package)? else { continue };
        let files = artifact.files();
        writer.adopt_dir(&files.reader(&host.cas), &files.tree.dir)?;
        all.insert(&TreePath::parse(format!("packages/{}", flatten(package)))?, files.tree.clone().into())?;
        last_good.insert(package.clone(), Output::from(&artifact));
    }
    let all = Snapshot::of(&writer, all.store(&writer, &Meta::plain(0o755, Timestamp::default()))?)?;
    let sources =
        sources.into_iter().map(|(path, tree)| (path, Snapshot { tree, hints: all.hints.clone() })).collect();
    kept::keep_inputs(&writer, group, &manifest.project, all)?;
    Ok(Inputs { sources, last_good })
}
