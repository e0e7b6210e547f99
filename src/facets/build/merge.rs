//! Moves fragments into their build: one compare-and-swap, and then their deletion.

use std::collections::HashMap;

use super::combine::{Rules, combine};
use super::files::{self, Contents};
use super::fragment::{self, Fragment, Waiting};
use super::name::ArtifactName;
use super::record::{Build, BuildRef};
use super::schema::Schema;
use crate::base::failpoint::failpoint;
use crate::base::parallel::map_requests;
use crate::base::units::now;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::store::{Change, Slot};
use crate::storage::tree::{FileName, Snapshot};
use crate::{Error, ErrorKind, Result};

#[derive(Default)]
pub(crate) struct Report {
    pub(crate) merged: Vec<ArtifactName>,
    /// These changed nothing, and stay where they are.
    pub(crate) refused: Vec<(ArtifactName, Error)>,
}

/// Merges every fragment that is waiting.
pub(crate) fn merge(host: &Host, build: &BuildRef, force: bool) -> Result<Report> {
    let Waiting { mut fragments, damaged } = fragment::waiting(&host.store, build)?;
    let mut report = Report { merged: Vec::new(), refused: damaged };
    if fragments.is_empty() {
        return Ok(report);
    }
    // An artifact's newest fragment must win: without force by going first, and with it by going last.
    let (mut turns, mut places) = (HashMap::new(), HashMap::new());
    for (age, fragment) in (0_isize..).zip(&fragments) {
        let turn = *turns.entry(&fragment.artifact).or_insert(age);
        places.insert(fragment.id, (turn, if force || fragment.force { age + 1 } else { -age }));
    }
    fragments.sort_by_key(|fragment| places[&fragment.id]);
    // Made after the fragments were read, so that it knows their packs and copies nothing.
    let outcomes = merge_fragments(&Writer::new(&host.cas)?, build, &fragments, force)?;
    for (fragment, outcome) in fragments.into_iter().zip(outcomes) {
        match outcome {
            Outcome::Refused(error) => report.refused.push((fragment.artifact, error)),
            _ => report.merged.push(fragment.artifact),
        }
    }
    report.merged.dedup();
    Ok(report)
}

pub(super) enum Outcome {
    /// With warnings of what was not taken.
    Merged(Vec<String>),
    MergedBefore,
    Refused(Error),
}

/// Gives each fragment's outcome, and logs the warnings.
pub(super) fn merge_fragments(
    writer: &Writer,
    build: &BuildRef,
    fragments: &[Fragment],
    force: bool,
) -> Result<Vec<Outcome>> {
    let mut outcomes = Vec::new();
    writer.publish(&build.key(), |slot: &Slot<Build>| {
        let mut merging = Merging::start(writer, slot.get().ok_or_else(|| build.gone())?)?;
        outcomes = fragments.iter().map(|fragment| merging.offer(fragment, force)).collect::<Result<_>>()?;
        let changed = outcomes.iter().any(|outcome| matches!(outcome, Outcome::Merged(_)));
        let change = if changed { Change::Put(merging.finish()?) } else { Change::Keep };
        failpoint("build-merge.combined").map(|()| change)
    })?;
    let mut finished = Vec::new();
    for (fragment, outcome) in fragments.iter().zip(&outcomes) {
        match outcome {
            Outcome::Merged(warnings) => warn(&fragment.file_name(), warnings),
            Outcome::MergedBefore => {}
            Outcome::Refused(_) => continue,
        }
        finished.push(fragment.key(build));
    }
    failpoint("build-merge.swapped")?;
    map_requests(&finished, |key| writer.cas().store().objects().delete(key))
        .map_err(|error| error.context("meta.json is merged, but a fragment is not deleted"))?;
    Ok(outcomes)
}

pub(super) fn warn(document: &str, warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{document}: {warning}");
    }
}

/// One attempt at the build's next record.
struct Merging<'a> {
    writer: &'a Writer,
    record: Build,
    schema: Schema,
    contents: Contents,
    files_changed: bool,
}

impl<'a> Merging<'a> {
    fn start(writer: &'a Writer, record: &Build) -> Result<Self> {
        let (schema, contents) = record.open(writer.cas())?;
        Ok(Self { writer, record: record.clone(), schema, contents, files_changed: false })
    }

    /// Fails only for faults that are not the fragment's.
    fn offer(&mut self, fragment: &Fragment, force: bool) -> Result<Outcome> {
        use ErrorKind::{BadInput, Conflict, Corrupt};
        if self.record.merged.contains(&fragment.id) {
            return Ok(Outcome::MergedBefore);
        }
        match self.take(fragment, force || fragment.force) {
            Err(error) if matches!(error.kind(), BadInput | Conflict | Corrupt) => {
                // A writer that has failed, as when its pin was revoked, says so again here.
                self.writer.flush().map(|()| Outcome::Refused(error))
            }
            taken => taken.map(Outcome::Merged),
        }
    }

    /// Changes nothing unless it succeeds.
    fn take(&mut self, fragment: &Fragment, force: bool) -> Result<Vec<String>> {
        let given = fragment.contents(self.writer.cas())?;
        let (schema, superseded) = (&self.schema, &self.record.superseded);
        let (artifact, is_later_state) = (&fragment.artifact, fragment.is_later_state);
        let is_supplied = &|file: &FileName| given.files.contains_key(file);
        let rules = Rules { schema, artifact, force, is_later_state, is_supplied, superseded };
        let combined = combine(&self.contents.document, &given.document, &rules)?;
        let files = files::after_merge(&self.contents, &given, &combined.document, force)?;
        let source = fragment.snapshot.reader(self.writer.cas());
        let added = files.iter().filter(|(name, node)| self.contents.files.get(name) != Some(node));
        for content in added.filter_map(|(_, node)| node.body.as_file()) {
            self.writer.adopt_content(&source, content)?;
        }
        self.files_changed |= files != self.contents.files;
        self.contents = Contents { document: combined.document, files };
        self.record.merged.insert(fragment.id);
        self.record.superseded.extend(combined.superseded);
        Ok(combined.warnings)
    }

    fn finish(self) -> Result<Build> {
        let Self { writer, mut record, contents, files_changed, .. } = self;
        if files_changed {
            let tree = files::store(writer, contents.files)?;
            record.snapshot = Snapshot::drawing_on(writer, tree, [&record.snapshot])?;
        }
        Ok(Build { updated: now(), meta: contents.document.text().to_owned(), ..record })
    }
}
