//! Makes a build from its first `meta.json`.

use std::collections::BTreeSet;

use super::document::Input;
use super::files::{self, Files};
use super::images::{self, Need};
use super::name::{Arch, BuildName, StreamName};
use super::record::{Build, BuildRef, Instance};
use super::schema::Schema;
use super::stream::{self, Place};
use crate::base::failpoint::failpoint;
use crate::base::id::Token;
use crate::base::progress::Progress;
use crate::base::units::now;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::store::{Change, Store};
use crate::storage::tree::Snapshot;
use crate::{Error, Result};

/// Stores a new build with its images, and lists it in its stream.
pub(crate) fn create(
    host: &Host,
    stream: &StreamName,
    arch: Option<Arch>,
    input: &Input,
    schema: &Schema,
    progress: &Progress,
) -> Result<BuildRef> {
    let new = NewBuild::check(stream, arch, input, schema)?;
    epoch_if_free(&host.store, &new.name)?;
    new.store(&Writer::new(&host.cas)?, Files::new(), Place::Newest, progress)
}

/// A document that is fit to become a build.
pub(super) struct NewBuild<'a> {
    pub(super) name: BuildName,
    input: &'a Input,
    schema: &'a Schema,
}

impl<'a> NewBuild<'a> {
    pub(super) fn check(
        stream: &StreamName,
        arch: Option<Arch>,
        input: &'a Input,
        schema: &'a Schema,
    ) -> Result<Self> {
        let name = || {
            schema.check(input.document.value())?;
            let arch = if arch.is_some() { arch } else { input.document.arch()? };
            let arch = arch.ok_or_else(|| {
                Error::bad_input("it has no coreos-assembler.basearch")
                    .hint("name the architecture with --arch")
            })?;
            Ok(BuildName { stream: stream.clone(), id: input.document.id()?, arch })
        };
        Ok(Self { name: name().map_err(|error: Error| error.context(&input.origin))?, input, schema })
    }

    /// `files` are those that are not images, and have passed through `writer`.
    pub(super) fn store(
        &self,
        writer: &Writer,
        mut files: Files,
        place: Place<'_>,
        progress: &Progress,
    ) -> Result<BuildRef> {
        let (store, document) = (writer.cas().store(), &self.input.document);
        files.extend(images::upload(writer, self.input, |_, _| Need::Expected, progress)?);
        let record = Build {
            name: self.name.clone(),
            updated: now(),
            snapshot: Snapshot::of(writer, files::store(writer, files)?)?,
            merged: BTreeSet::new(),
            superseded: BTreeSet::new(),
            meta: document.text().to_owned(),
            schema: self.schema.text().map(str::to_owned),
        };
        failpoint("build-create.uploaded")?;
        loop {
            progress.check_stop()?;
            let instance = Instance { epoch: epoch_if_free(store, &self.name)?, token: Token::random() };
            let build = BuildRef { name: self.name.clone(), instance };
            writer.publish(&build.key(), |_| Ok(Change::Put(record.clone())))?;
            failpoint("build-create.stored")?;
            if stream::enlist(store, &build, document.built().unwrap_or(record.updated), place)? {
                return Ok(build);
            }
            // Another create or a prune came between. If this fails, the next prune clears the record.
            let _ = store.objects().delete(&build.key());
        }
    }
}

fn epoch_if_free(store: &Store, name: &BuildName) -> Result<u64> {
    let stream = stream::get_or_empty(store, &name.stream)?;
    if stream.find_arch(&name.id, &name.arch).is_some() {
        return Err(Error::conflict(format!("build {name} already exists"))
            .hint("add to it with `facetfs build extend`, or use another buildid"));
    }
    Ok(stream.epoch)
}
