//! Adds images and cloud uploads to a build, from any host, with no lock.

use super::combine::{Combined, Rules, combine};
use super::document::{Document, Image, Input};
use super::files::{self, Contents};
use super::fragment::{self, Fragment};
use super::images::{self, Need};
use super::merge::{Outcome, merge_fragments, warn};
use super::name::ArtifactName;
use super::record::{Build, BuildRef};
use super::schema::Schema;
use super::stream;
use crate::base::failpoint::failpoint;
use crate::base::progress::Progress;
use crate::base::units::now;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::store::{Change, Store};
use crate::storage::tree::{FileName, Snapshot};
use crate::{Error, Result};

/// Stores a fragment, and merges it unless the build delays that.
pub(crate) fn extend(
    host: &Host,
    build: &BuildRef,
    artifact: &ArtifactName,
    input: &Input,
    force: bool,
    progress: &Progress,
) -> Result<()> {
    Extension::plan(host, build, artifact, input, Manner { force, is_later_state: false })?.store(progress)
}

#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub(super) force: bool,
    /// For a `meta.json` that is imported again. It never waits.
    pub(super) is_later_state: bool,
}

/// A document that would merge into the build as that was a moment ago.
pub(super) struct Extension<'a> {
    host: &'a Host,
    build: &'a BuildRef,
    artifact: &'a ArtifactName,
    input: &'a Input,
    force: bool,
    is_later_state: bool,
    delayed: bool,
    record: Build,
    schema: Schema,
    stored: Contents,
    preview: Combined,
    /// The artifact's fragments that were waiting.
    earlier: Vec<Fragment>,
    sequence: u64,
}

impl<'a> Extension<'a> {
    pub(super) fn plan(
        host: &'a Host,
        build: &'a BuildRef,
        artifact: &'a ArtifactName,
        input: &'a Input,
        Manner { force, is_later_state }: Manner,
    ) -> Result<Self> {
        let (mut earlier, sequence) = fragment::waiting_for(&host.store, build, artifact)?;
        let record = build.get(&host.store)?;
        let (schema, stored) = record.open(&host.cas)?;
        let is_supplied = &|file: &FileName| input.supplies(file);
        let rules = Rules {
            schema: &schema,
            artifact,
            force,
            is_later_state,
            is_supplied,
            superseded: &record.superseded,
        };
        let preview = combine(&stored.document, &input.document, &rules)
            .map_err(|error| error.context(&input.origin))?;
        let delayed = stored.document.delays_merge() && !is_later_state;
        if delayed {
            earlier.retain(|fragment| !record.merged.contains(&fragment.id));
        }
        Ok(Self {
            host,
            build,
            artifact,
            input,
            force,
            is_later_state,
            delayed,
            record,
            schema,
            stored,
            preview,
            earlier,
            sequence,
        })
    }

    fn need(&self, file: &FileName, image: &Image) -> Need {
        let is_named = image.name == **self.artifact;
        let is_meant = is_named || !self.input.document.is_whole();
        match (self.stored.document.lists(file, image), self.stored.files.contains_key(file)) {
            // In delayed mode, a later `merge --force` may take what would lose now.
            (false, _) if self.delayed || self.preview.document.lists(file, image) => Need::Expected,
            (true, false) if is_meant => Need::Expected,
            (true, false) => Need::IfSupplied,
            // A rebuild that merges first would drop the file that this entry then asks for again.
            (true, true) if is_meant && (self.delayed || self.force) => Need::IfSupplied,
            _ => Need::Nothing,
        }
    }

    /// Whether it has an entry or a file that neither the build nor a waiting fragment has.
    pub(super) fn adds_anything(&self) -> Result<bool> {
        let given = &self.input.document;
        let same = self.earlier.iter().rfind(|fragment| self.delayed && fragment.meta == given.text());
        let held = same.map(|fragment| files::load(&self.host.cas, &fragment.snapshot)).transpose()?;
        let supplies = |(file, image): (&FileName, &Image)| {
            self.preview.document.lists(file, image)
                && !self.stored.files.contains_key(file)
                && !held.as_ref().is_some_and(|held| held.contains_key(file))
                && self.input.supplies(file)
        };
        let has_entries = same.is_none() && self.preview.document.text() != self.stored.document.text();
        Ok(has_entries || given.images().iter().any(supplies))
    }

    pub(super) fn warn_of_preview(&self) {
        warn(&self.input.origin, &self.preview.warnings);
    }

    pub(super) fn store(self, progress: &Progress) -> Result<()> {
        let writer = Writer::new(&self.host.cas)?;
        let files = images::upload(&writer, self.input, |file, image| self.need(file, image), progress)?;
        let given = Contents { document: self.input.document.clone(), files };
        files::after_merge(&self.stored, &given, &self.preview.document, self.force)
            .map_err(|error| error.context(&self.input.origin))?;
        let fragment = Fragment {
            id: fragment::new_id(self.sequence),
            build: self.build.name.clone(),
            artifact: self.artifact.clone(),
            sequence: self.sequence,
            stored: now(),
            force: self.force,
            is_later_state: self.is_later_state,
            snapshot: Snapshot::of(&writer, files::store(&writer, given.files)?)?,
            meta: given.document.text().to_owned(),
        };
        failpoint("build-extend.uploaded")?;
        progress.check_stop()?;
        let key = fragment.key(self.build);
        writer.publish(&key, |_| Ok(Change::Put(fragment.clone())))?;
        failpoint("build-extend.stored")?;
        let store = &self.host.store;
        let refusal = if !is_listed(store, self.build)? {
            Some(self.build.gone())
        } else if self.delayed {
            self.warn_of_waiting();
            None
        } else {
            self.merge(&writer, fragment)?
        };
        // A command that reports a refusal leaves nothing for a later merge to trip on.
        refusal.map_or(Ok(()), |error| store.objects().delete(&key).and(Err(error)))
    }

    fn warn_of_waiting(&self) {
        self.warn_of_preview();
        let differs = |other: &Fragment| other.meta != self.input.document.text();
        if !self.force && self.earlier.iter().any(differs) {
            tracing::warn!(
                "an earlier fragment for {} is waiting: where the two differ it wins, unless --force is used",
                self.artifact
            );
        }
    }

    /// Also merges what a killed run for the same artifact has left. Gives the reason for a refusal.
    fn merge(&self, writer: &Writer, fragment: Fragment) -> Result<Option<Error>> {
        let fragments: Vec<_> = self.earlier.iter().cloned().chain([fragment]).collect();
        match merge_fragments(writer, self.build, &fragments, false)?.pop() {
            Some(Outcome::Refused(error)) => return Ok(Some(error.context(&self.input.origin))),
            // The process that merged it got the warnings, and this user needs them too.
            Some(Outcome::MergedBefore) => self.warn_against(&self.build.document(&self.host.store)?),
            _ => {}
        }
        Ok(None)
    }

    fn warn_against(&self, merged: &Document) {
        let (schema, superseded) = (&self.schema, &self.record.superseded);
        let (artifact, is_later_state) = (self.artifact, self.is_later_state);
        let rules =
            Rules { schema, artifact, force: false, is_later_state, is_supplied: &|_| false, superseded };
        if let Ok(combined) = combine(merged, &self.input.document, &rules) {
            warn(&self.input.origin, &combined.warnings);
        }
    }
}

fn is_listed(store: &Store, build: &BuildRef) -> Result<bool> {
    let listed = stream::get(store, &build.name.stream)?.find_arch(&build.name.id, &build.name.arch);
    Ok(listed.is_some_and(|listed| listed.instance == build.instance))
}
