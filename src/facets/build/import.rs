//! Reads a coreos-assembler `builds/` directory into a stream. Running it again adds what is new.

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::create::NewBuild;
use super::document::Input;
use super::extend::{Extension, Manner};
use super::json;
use super::name::{
    Arch, ArtifactName, BUILDS_DIR, BUILDS_JSON, BuildId, META_JSON, StreamName, artifact_of_file,
};
use super::record::BuildRef;
use super::schema::Schema;
use super::stream::{self, Place};
use super::tags::{self, Tag};
use super::unlisted::{Entries, Unlisted, entries_of};
use crate::base::error::IoContext;
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::{Error, ErrorKind, Result};

#[derive(Deserialize)]
struct Index {
    /// Newest first.
    builds: Vec<Value>,
    #[serde(default)]
    tags: Option<Vec<Value>>,
}

#[derive(Deserialize)]
struct IndexEntry {
    id: BuildId,
    arches: Vec<Arch>,
}

fn parse_index(text: String) -> Result<Index> {
    let version = &json::parse(&text)?["schema-version"];
    if !version.as_str().is_some_and(|version| version.starts_with("1.")) {
        return Err(Error::bad_input(format!("its schema-version is {version}, and only 1.x is read"))
            .hint("add its builds one by one with `facetfs build create`"));
    }
    serde_json::from_str(&text).map_err(|cause| Error::bad_input(cause.to_string()).hint("correct the file"))
}

#[derive(Default)]
pub(crate) struct Report {
    /// The builds that are new or gained something, oldest first.
    pub(crate) imported: Vec<BuildId>,
    /// What is wrong with the documents that were left out.
    pub(crate) refused: Vec<Error>,
}

/// `dir` holds `builds.json`, or a `builds/` that does.
pub(crate) fn import(
    host: &Host,
    stream: &StreamName,
    dir: &Path,
    schema: &Schema,
    progress: &Progress,
) -> Result<Report> {
    let nested = dir.join(BUILDS_DIR);
    let dir = [dir, &nested].into_iter().find(|dir| dir.join(BUILDS_JSON).exists()).unwrap_or(dir);
    let index = json::read(&dir.join(BUILDS_JSON), parse_index)?;
    let mut importer = Importer { host, stream, schema, progress, report: Report::default() };
    let in_index = |error: Error| error.context(show_path(&dir.join(BUILDS_JSON)));
    let mut builds = Vec::new();
    for entry in &index.builds {
        let parsed = IndexEntry::deserialize(entry).map_err(|cause| {
            Error::bad_input(format!("leaving out the build {}: {cause}", entry.get("id").unwrap_or(entry)))
                .hint("correct its entry")
        });
        builds.extend(importer.tolerate(parsed.map_err(in_index))?);
    }
    let ids: Vec<_> = builds.iter().map(|build| build.id.clone()).collect();
    // Before the builds, so that no prune meets one of them without its tag.
    if let Some(entries) = index.tags {
        let mut tags = Vec::new();
        for entry in &entries {
            tags.extend(importer.tolerate(Tag::from_entry(entry).map_err(in_index))?);
        }
        tags::set(&host.store, stream, &tags, &ids.iter().map(|id| &**id).collect())?;
    }
    for (at, build) in builds.iter().enumerate().rev() {
        for arch in &build.arches {
            let place = Place::Between { newer: &ids[..at], older: &ids[at + 1..] };
            let result = importer.build(&dir.join(&*build.id), build, arch, place);
            importer.tolerate(result)?;
        }
    }
    importer.report.imported.dedup();
    Ok(importer.report)
}

struct Importer<'a> {
    host: &'a Host,
    stream: &'a StreamName,
    schema: &'a Schema,
    progress: &'a Progress,
    report: Report,
}

impl Importer<'_> {
    /// One bad document does not hold up the others. Any other failure ends the import.
    fn tolerate<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if matches!(error.kind(), ErrorKind::BadInput | ErrorKind::Conflict) => {
                self.report.refused.push(error);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    fn build(&mut self, build_dir: &Path, entry: &IndexEntry, arch: &Arch, place: Place<'_>) -> Result<()> {
        self.progress.check_stop()?;
        let (id, dir) = (&entry.id, build_dir.join(&**arch));
        let meta = dir.join(META_JSON);
        // A fetched directory lists every build of its source, and holds only a few.
        if !meta.try_exists().at_input("read", &meta)? {
            tracing::warn!(
                "build {id} is listed for {arch} but not supplied: there is no {}",
                show_path(&meta)
            );
            return Ok(());
        }
        let input = Input::read(&meta, None)?;
        let new = NewBuild::check(self.stream, Some(arch.clone()), &input, self.schema)?;
        if new.name.id != *id {
            return Err(Error::bad_input(format!(
                "{}: its buildid is {}, not {id}",
                input.origin, new.name.id
            ))
            .hint("correct it, or rename the build's directory and its entry in builds.json"));
        }
        let (fragments, mut own) = self.scan(&dir)?;
        let inputs = || fragments.iter().map(|(_, input)| input).chain([&input]);
        let images: Vec<_> = inputs().flat_map(|input| input.document.images().keys()).collect();
        own.retain(|(name, _)| !images.iter().any(|image| image.as_bytes() == name.as_bytes()));
        let mut of_build = entries_of(build_dir)?;
        of_build.retain(|(name, path)| {
            !entry.arches.iter().any(|arch| **arch == **name) && !path.join(META_JSON).exists()
        });
        let unlisted = Unlisted { own, of_build };
        let build = if let Some(build) =
            stream::get_or_empty(&self.host.store, self.stream)?.find_arch(id, arch)
        {
            self.extend(&build, &"import".parse()?, &input, true)?;
            if !unlisted.is_empty()
                && unlisted.add_to(&Writer::new(&self.host.cas)?, &build, self.progress)?
            {
                self.report.imported.push(id.clone());
            }
            build
        } else {
            if input.document.built().is_none() {
                tracing::warn!(
                    "{} has no timestamp that can be read, so it counts as built now",
                    input.origin
                );
            }
            let writer = Writer::new(&self.host.cas)?;
            let build = new.store(&writer, unlisted.upload(&writer, self.progress)?, place, self.progress)?;
            self.report.imported.push(id.clone());
            build
        };
        for (artifact, input) in &fragments {
            let result = self.extend(&build, artifact, input, false);
            self.tolerate(result)?;
        }
        Ok(())
    }

    fn extend(
        &mut self,
        build: &BuildRef,
        artifact: &ArtifactName,
        input: &Input,
        is_later_state: bool,
    ) -> Result<()> {
        let extension =
            Extension::plan(self.host, build, artifact, input, Manner { force: false, is_later_state })?;
        if !extension.adds_anything()? {
            extension.warn_of_preview();
            return Ok(());
        }
        extension.store(self.progress).map(|()| self.report.imported.push(build.name.id.clone()))
    }

    /// The fragments in an architecture's directory, and all else but `meta.json`.
    fn scan(&mut self, dir: &Path) -> Result<(Vec<(ArtifactName, Input)>, Entries)> {
        let (mut fragments, mut others) = (Vec::new(), Vec::new());
        for (name, path) in entries_of(dir)? {
            if let Some(artifact) = artifact_of_file(&name) {
                let artifact = artifact.parse().map_err(|error: Error| error.context(show_path(&path)));
                fragments
                    .extend(self.tolerate(artifact.and_then(|name| Ok((name, Input::read(&path, None)?))))?);
            } else if name != META_JSON {
                others.push((name, path));
            }
        }
        Ok((fragments, others))
    }
}
