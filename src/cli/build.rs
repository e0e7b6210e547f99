use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde::Serialize;
use serde_json::Value;

use super::context::Context;
use super::output::{self, Format, joined};
use super::progress::Bar;
use crate::base::units::{Time, format_time};
use crate::facets::build::document::Input;
use crate::facets::build::record::BuildRef;
use crate::facets::build::schema::Schema;
use crate::facets::build::{
    Arch, ArtifactName, BuildId, StreamName, create, extend, fragment, import, merge, stream,
};
use crate::storage::host::Host;
use crate::storage::store::Store;
use crate::{Error, Result};

#[derive(Args)]
pub(super) struct StreamArg {
    /// The stream
    #[arg(long)]
    stream: StreamName,
}

#[derive(Args)]
pub(super) struct BuildArgs {
    /// The stream
    #[arg(long)]
    stream: StreamName,
    /// A build id, or `latest`
    #[arg(long, value_name = "ID")]
    build: String,
    /// The architecture, where the build has several
    #[arg(long)]
    arch: Option<Arch>,
}

impl BuildArgs {
    fn one(&self, store: &Store, preferred: Option<&Arch>) -> Result<BuildRef> {
        stream::get(store, &self.stream)?.select_one(&self.build, self.arch.as_ref(), preferred)
    }
}

#[derive(Args)]
pub(super) struct InputArgs {
    /// The JSON document
    #[arg(long, value_name = "FILE")]
    meta: PathBuf,
    /// Where its images are [default: the document's directory]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

impl InputArgs {
    fn read(&self) -> Result<Input> {
        Input::read(&self.meta, self.dir.as_deref())
    }
}

#[derive(Args)]
pub(super) struct SchemaArg {
    /// A JSON Schema in place of the built-in one. It stays with the build
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
}

impl SchemaArg {
    fn read(&self) -> Result<Schema> {
        Schema::read(self.schema.as_deref())
    }
}

/// Keep OS builds whose metadata many hosts extend, as coreos-assembler lays them out
#[derive(Subcommand)]
#[command(after_help = "Example:
  facetfs build create --stream stable --meta out/meta.json
  facetfs build extend --stream stable --build latest --artifact qemu --meta out/meta.qemu.json")]
pub(super) enum Command {
    /// Make a build from its meta.json and the images at hand, and print its id
    #[command(after_help = "Example:\n  facetfs build create --stream stable --meta out/meta.json --dir out")]
    Create {
        #[command(flatten)]
        stream: StreamArg,
        #[command(flatten)]
        input: InputArgs,
        /// The architecture [default: coreos-assembler.basearch]
        #[arg(long)]
        arch: Option<Arch>,
        /// Leave fragments waiting until `build merge`
        #[arg(long)]
        delay_meta_merge: bool,
        #[command(flatten)]
        schema: SchemaArg,
    },
    /// Add images or cloud uploads to a build
    #[command(after_help = "Example:
  facetfs build extend --stream stable --build 41.1 --artifact qemu --meta out/meta.qemu.json")]
    Extend {
        #[command(flatten)]
        build: BuildArgs,
        /// What is being added, which names the fragment meta.<NAME>.json
        #[arg(long, value_name = "NAME")]
        artifact: ArtifactName,
        #[command(flatten)]
        input: InputArgs,
        /// Replace stored values that differ, for a rebuild
        #[arg(long)]
        force: bool,
    },
    /// Merge the waiting fragments of one or every architecture, and print their artifacts
    #[command(after_help = "Example:\n  facetfs build merge --stream stable --build 41.1")]
    Merge {
        #[command(flatten)]
        build: BuildArgs,
        /// Replace stored values that differ, for a rebuild
        #[arg(long)]
        force: bool,
    },
    /// Delete an artifact's waiting fragments without merging them
    #[command(after_help = "Example:\n  facetfs build discard --stream stable --build 41.1 --artifact qemu")]
    Discard {
        #[command(flatten)]
        build: BuildArgs,
        /// The artifact
        #[arg(long, value_name = "NAME")]
        artifact: ArtifactName,
    },
    /// Print a build's meta.json, or one value of it
    #[command(
        after_help = "Example:\n  facetfs build meta --stream stable --build latest --get images.qemu.path"
    )]
    Meta {
        #[command(flatten)]
        build: BuildArgs,
        /// A dotted path, such as amis.0.hvm. A string is printed bare, unless --json is given
        #[arg(long, value_name = "KEY")]
        get: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Read a coreos-assembler builds/ directory, and print the ids of the builds that it added to
    #[command(after_help = "Example:\n  facetfs build import --stream stable /srv/fcos/builds")]
    Import {
        #[command(flatten)]
        stream: StreamArg,
        /// The directory with builds.json
        dir: PathBuf,
        #[command(flatten)]
        schema: SchemaArg,
    },
    /// List a stream's builds, newest first
    #[command(after_help = "Example:\n  facetfs build list --stream stable")]
    List {
        #[command(flatten)]
        stream: StreamArg,
        #[command(flatten)]
        format: Format,
    },
    /// Delete old builds with all their architectures and fragments, and print their ids
    #[command(after_help = "Example:\n  facetfs build prune --stream stable --keep 10")]
    Prune {
        #[command(flatten)]
        stream: StreamArg,
        /// Keep the newest N, beside those that are tagged
        #[arg(long, value_name = "N")]
        keep: usize,
        /// Print the ids, and delete nothing
        #[arg(long)]
        dry_run: bool,
    },
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let store = &host.store;
        match self {
            Self::Create { stream: StreamArg { stream }, input, arch, delay_meta_merge, schema } => {
                let (mut input, schema) = (input.read()?, schema.read()?);
                if delay_meta_merge {
                    input.document.delay_merge()?;
                }
                let build =
                    create::create(host, &stream, arch, &input, &schema, &Bar::start("uploading").progress)?;
                output::line(build.name.id)
            }
            Self::Extend { build, artifact, input, force } => {
                let input = input.read()?;
                let build = build.one(store, input.document.arch().ok().flatten().as_ref())?;
                extend::extend(host, &build, &artifact, &input, force, &Bar::start("uploading").progress)
            }
            Self::Merge { build, force } => merge_all(host, &build, force),
            Self::Discard { build, artifact } => {
                fragment::discard(store, &build.one(store, None)?, &artifact)
            }
            Self::Meta { build, get, format } => print_meta(store, &build.one(store, None)?, get, format),
            Self::Import { stream: StreamArg { stream }, dir, schema } => {
                let report =
                    import::import(host, &stream, &dir, &schema.read()?, &Bar::start("uploading").progress)?;
                report.imported.iter().try_for_each(output::line)?;
                fail_with_all(report.refused)
            }
            Self::List { stream: StreamArg { stream }, format } => list(store, &stream, format),
            Self::Prune { stream: StreamArg { stream }, keep, dry_run: true } => {
                stream::get(store, &stream)?.strike(store, keep)?.iter().try_for_each(output::line)
            }
            Self::Prune { stream: StreamArg { stream }, keep, dry_run: false } => {
                stream::prune(store, &stream, keep)?.iter().try_for_each(output::line)
            }
        }
    }
}

/// Reports every error, and ends with the last one's exit code.
fn fail_with_all(mut errors: Vec<Error>) -> Result<()> {
    let last = errors.pop();
    for error in &errors {
        output::report(error);
    }
    last.map_or(Ok(()), Err)
}

fn merge_all(host: &Host, args: &BuildArgs, force: bool) -> Result<()> {
    let mut errors = Vec::new();
    for build in stream::get(&host.store, &args.stream)?.select(&args.build, args.arch.as_ref())? {
        let (report, name) = (merge::merge(host, &build, force)?, &build.name);
        report.merged.iter().try_for_each(output::line)?;
        errors.extend(report.refused.into_iter().map(|(artifact, error)| {
            error.context(format_args!("{name}/meta.{artifact}.json is not merged")).hint(format!(
                "drop it with `facetfs build discard --stream {} --build {} --arch {} --artifact {artifact}`",
                name.stream, name.id, name.arch
            ))
        }));
    }
    fail_with_all(errors)
}

fn print_meta(store: &Store, build: &BuildRef, key: Option<String>, format: Format) -> Result<()> {
    let document = build.document(store)?;
    let Some(key) = key else {
        return output::write(format!("{}\n", document.text().trim_end()).as_bytes());
    };
    match document.get(&key) {
        Some(Value::String(text)) if !format.json => output::line(text),
        Some(value) => output::json(value),
        None => Err(Error::not_found(format!("the meta.json of {} has no {key}", build.name)).hint(
            "leave out --get to see it all; a waiting fragment counts only after `facetfs build merge`",
        )),
    }
}

#[derive(Serialize)]
struct BuildRow<'a> {
    id: &'a BuildId,
    arches: Vec<&'a Arch>,
    built: Time,
    /// The artifacts that wait for a merge.
    fragments: Vec<ArtifactName>,
}

fn list(store: &Store, name: &StreamName, format: Format) -> Result<()> {
    let stream = stream::get(store, name)?;
    let waiting = fragment::waiting_artifacts(store, &stream)?;
    let rows = stream.builds.iter().zip(waiting).map(|(build, fragments)| BuildRow {
        id: &build.id,
        arches: build.arches(),
        built: build.built,
        fragments,
    });
    format.list(["ID", "ARCHES", "BUILT", "FRAGMENTS"], rows, |row| {
        [row.id.to_string(), joined(&row.arches), format_time(row.built), joined(&row.fragments)]
    })
}
