//! Reads a coreos-assembler `builds/` directory into a stream. Running it again adds what is new.

use std::fs;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use super::create::NewBuild;
use super::directory::Directory;
use super::document::Input;
use super::extend::Extension;
use super::files::Files;
use super::json;
use super::name::{
    Arch, ArtifactName, BUILDS_DIR, BUILDS_JSON, BuildId, META_JSON, StreamName, artifact_of_file,
};
use super::record::BuildRef;
use super::schema::Schema;
use super::stream::{self, Place};
use crate::base::error::IoContext;
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::storage::transfer::{Source, UploadOptions, upload_file};
use crate::storage::tree::{Body, FileName, Node};
use crate::{Error, ErrorKind, Result};

#[derive(Deserialize)]
struct Index {
    /// Newest first.
    builds: Vec<IndexEntry>,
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
    if index.tags.is_some_and(|tags| !tags.is_empty()) {
        tracing::warn!("the tags in {BUILDS_JSON} are left out");
    }
    let ids: Vec<_> = index.builds.iter().map(|build| build.id.clone()).collect();
    let mut importer = Importer { host, stream, schema, progress, report: Report::default() };
    for (at, build) in index.builds.iter().enumerate().rev() {
        for arch in &build.arches {
            let dir = dir.join(&*build.id).join(&**arch);
            let place = Place::Between { newer: &ids[..at], older: &ids[at + 1..] };
            let result = importer.build(&dir, &build.id, arch, place);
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

    fn build(&mut self, dir: &Path, id: &BuildId, arch: &Arch, place: Place<'_>) -> Result<()> {
        self.progress.check_stop()?;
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
        let (fragments, mut others) = self.scan(dir)?;
        let inputs = || fragments.iter().map(|(_, input)| input).chain([&input]);
        others.retain(|(name, _)| !inputs().any(|input| input.document.images().contains_key(name)));
        let build =
            if let Some(build) = stream::get_or_empty(&self.host.store, self.stream)?.find_arch(id, arch) {
                self.extend(&build, &"import".parse()?, &input, false)?;
                let shown = Directory::read(&self.host.store, &build)?
                    .map(|stored| stored.names(&self.host.cas))
                    .transpose()?
                    .unwrap_or_default();
                for (name, _) in others
                    .iter()
                    .filter(|(name, _)| !shown.iter().any(|shown| shown.as_bytes() == name.as_bytes()))
                {
                    tracing::warn!(
                        "leaving out {}: build {id} exists, and gains only images that a document lists",
                        show_path(&dir.join(name.as_os_str()))
                    );
                }
                build
            } else {
                let writer = Writer::new(&self.host.cas)?;
                let build = new.store(&writer, self.upload(&writer, others)?, place, self.progress)?;
                self.report.imported.push(id.clone());
                build
            };
        for (artifact, input) in &fragments {
            let result = self.extend(&build, artifact, input, true);
            self.tolerate(result)?;
        }
        Ok(())
    }

    fn extend(
        &mut self,
        build: &BuildRef,
        artifact: &ArtifactName,
        input: &Input,
        may_wait: bool,
    ) -> Result<()> {
        let mut extension = Extension::plan(self.host, build, artifact, input, false)?;
        extension.delayed &= may_wait;
        if !extension.adds_anything()? {
            extension.warn_of_preview();
            return Ok(());
        }
        extension.store(self.progress).map(|()| self.report.imported.push(build.name.id.clone()))
    }

    /// The fragments in a build's directory, and all else but `meta.json` and dot files, such as locks.
    fn scan(&mut self, dir: &Path) -> Result<(Fragments, Entries)> {
        let entries = fs::read_dir(dir).and_then(Iterator::collect::<Result<Vec<_>, _>>).at("list", dir)?;
        let mut names: Vec<_> = entries.iter().map(fs::DirEntry::file_name).collect();
        names.sort();
        let (mut fragments, mut others) = (Vec::new(), Vec::new());
        for name in names {
            let path = dir.join(&name);
            let Some(name) = name.to_str() else {
                tracing::warn!("leaving out {}, whose name is not UTF-8", show_path(&path));
                continue;
            };
            if let Some(artifact) = artifact_of_file(name) {
                let artifact = artifact.parse().map_err(|error: Error| error.context(show_path(&path)));
                fragments
                    .extend(self.tolerate(artifact.and_then(|name| Ok((name, Input::read(&path, None)?))))?);
            } else if name != META_JSON && !name.starts_with('.') {
                others.push((FileName::new(name)?, path));
            }
        }
        Ok((fragments, others))
    }

    /// Files such as `commitmeta.json`, which no document lists and other tools expect.
    fn upload(&self, writer: &Writer, entries: Entries) -> Result<Files> {
        let mut files = Files::new();
        for (name, path) in entries {
            let kind = fs::symlink_metadata(&path).at("upload", &path)?.file_type();
            if kind.is_file() {
                let (meta, content) = upload_file(writer, &path, self.progress)?;
                files.insert(name, Node::new(meta, Body::File(content)));
            } else if kind.is_dir() {
                let options = UploadOptions { progress: self.progress.clone(), ..UploadOptions::default() };
                files.insert(name, Source::open(&path)?.upload(writer, &options)?.tree.into());
            } else {
                tracing::warn!("leaving out {}, which is neither a file nor a directory", show_path(&path));
            }
        }
        Ok(files)
    }
}

type Fragments = Vec<(ArtifactName, Input)>;
type Entries = Vec<(FileName, PathBuf)>;
