mod print;
mod put;

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};

use crate::base::progress::Progress;
use crate::base::units::{format_size, parse_duration, parse_size};
use crate::cli::context::Context;
use crate::cli::files::list_files;
use crate::cli::output::{self, Format};
use crate::cli::progress::Bar;
use crate::facets::artifact::buildstream::{self, Report};
use crate::facets::artifact::retention::{self, Expiry, Trim};
use crate::facets::artifact::{self, Artifact, ArtifactRef, Copier, ElementName, Part, ProjectName};
use crate::storage::host::Host;
use crate::storage::transfer::{Overwrite, download};
use crate::storage::tree::{Snapshot, TreePath};
use crate::{Error, ErrorKind, Result};

/// Store, read, move and expire build artifacts
#[derive(Subcommand)]
#[command(
    after_help = "Example:\n  facetfs artifact put --project core --element make --strong-key 4f2a --files out"
)]
pub(super) enum Command {
    /// Store what a build made, and print the artifact's name
    #[command(
        after_help = "Example:\n  facetfs artifact put --project core --element make --strong-key 4f2a --files out --log build.log"
    )]
    Put(Box<put::Put>),
    /// List artifacts, oldest first within each element
    #[command(after_help = "Example:\n  facetfs artifact list --project core")]
    List {
        /// Only this project's
        #[arg(long)]
        project: Option<ProjectName>,
        /// Only those of elements with this name
        #[arg(long)]
        element: Option<ElementName>,
        #[command(flatten)]
        format: Format,
    },
    /// Show an artifact's record
    #[command(after_help = "Example:\n  facetfs artifact show core/make/4f2a")]
    Show {
        #[command(flatten)]
        artifact: RefArg,
        #[command(flatten)]
        format: Format,
    },
    /// Print an artifact's logs
    #[command(after_help = "Example:\n  facetfs artifact log core/make/4f2a --name build.log")]
    Log {
        #[command(flatten)]
        artifact: RefArg,
        /// Only the log with this name
        #[arg(long)]
        name: Option<PathBuf>,
    },
    /// List an artifact's files, with sizes and digests
    #[command(after_help = "Example:\n  facetfs artifact list-contents core/make/4f2a")]
    ListContents {
        #[command(flatten)]
        tree: TreeArgs,
        /// List directories too
        #[arg(long)]
        dirs: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Write an artifact's files into a directory
    #[command(after_help = "Example:\n  facetfs artifact checkout core/make/4f2a --directory out")]
    Checkout {
        #[command(flatten)]
        tree: TreeArgs,
        /// Where to write them
        #[arg(long, value_name = "DIR")]
        directory: PathBuf,
        /// Write into a directory that is not empty, replacing files of the same name
        #[arg(long)]
        force: bool,
    },
    /// Delete artifacts, and print their names; `gc` then frees their space
    #[command(after_help = "Example:\n  facetfs artifact delete core/make/4f2a")]
    Delete {
        /// PROJECT/ELEMENT/KEY, with a strong or a weak key, or a unique prefix of one
        #[arg(value_name = "REF", required = true)]
        names: Vec<ArtifactRef>,
    },
    /// Copy artifacts to another store, sending only what it lacks
    #[command(after_help = "Example:\n  facetfs artifact push core/make/4f2a --remote s3://builds/facetfs")]
    Push(Transfer),
    /// Copy artifacts from another store, fetching only what this one lacks
    #[command(after_help = "Example:\n  facetfs artifact pull core/make/4f2a --remote s3://builds/facetfs")]
    Pull(Transfer),
    /// Drop build trees or logs, and print the names of the artifacts that had them
    #[command(after_help = "Example:\n  facetfs artifact trim --buildtree --older-than 7d")]
    #[command(group = ArgGroup::new("scope").required(true).multiple(true))]
    Trim {
        /// PROJECT/ELEMENT/KEY [default: every artifact]
        #[arg(value_name = "REF", group = "scope")]
        names: Vec<ArtifactRef>,
        /// Drop build trees, which is also the default
        #[arg(long, group = "scope")]
        buildtree: bool,
        /// Drop logs
        #[arg(long, group = "scope")]
        logs: bool,
        /// Only from artifacts that have not been used for this long
        #[arg(long, value_name = "AGE", value_parser = parse_duration, group = "scope")]
        older_than: Option<Duration>,
        /// Print the names, and drop nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Delete the least recently used artifacts, and print their names
    #[command(after_help = "Example:\n  facetfs artifact expire --older-than 30d --max-size 500G")]
    #[command(group = ArgGroup::new("rule").required(true).multiple(true))]
    Expire {
        /// Delete those that have not been used for this long
        #[arg(long, value_name = "AGE", value_parser = parse_duration, group = "rule")]
        older_than: Option<Duration>,
        /// Delete until the sizes in `artifact list` add up to no more than this
        #[arg(long, value_name = "SIZE", value_parser = parse_size, group = "rule")]
        max_size: Option<u64>,
        /// Print the names, and delete nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Take in every artifact of a BuildStream cache, and print their names
    #[command(after_help = "Example:\n  facetfs artifact import --buildstream-cache ~/.cache/buildstream")]
    Import(CacheArg),
    /// Write artifacts into a BuildStream cache, and print their names
    #[command(after_help = "Example:\n  facetfs artifact export --buildstream-cache ~/.cache/buildstream")]
    Export {
        /// PROJECT/ELEMENT/KEY [default: every artifact]
        #[arg(value_name = "REF")]
        names: Vec<ArtifactRef>,
        #[command(flatten)]
        cache: CacheArg,
    },
}

#[derive(Args)]
pub(super) struct RefArg {
    /// PROJECT/ELEMENT/KEY, with a strong or a weak key, or a unique prefix of one
    #[arg(value_name = "REF", id = "ref")]
    name: ArtifactRef,
}

#[derive(Args)]
pub(super) struct TreeArgs {
    #[command(flatten)]
    artifact: RefArg,
    /// The build tree, in place of the files
    #[arg(long)]
    buildtree: bool,
}

#[derive(Args)]
pub(super) struct CacheArg {
    /// BuildStream's `cachedir`, which holds `artifacts` and `cas`
    #[arg(long, value_name = "DIR")]
    buildstream_cache: PathBuf,
}

#[derive(Args)]
pub(super) struct Transfer {
    /// PROJECT/ELEMENT/KEY, with a strong or a weak key, or a unique prefix of one
    #[arg(value_name = "REF", required = true)]
    names: Vec<ArtifactRef>,
    /// The other store
    #[arg(long, value_name = "URL")]
    remote: String,
    /// Copy build trees too
    #[arg(long)]
    with_buildtree: bool,
}

/// The whole name, where `name` ends with a prefix of a key.
fn meant(host: &Host, name: &ArtifactRef) -> Result<ArtifactRef> {
    let whole = artifact::complete(&host.store, name)?;
    Ok(whole.inspect(|whole| output::note(format_args!("{name} is {whole}"))).unwrap_or_else(|| name.clone()))
}

impl RefArg {
    fn read(&self, host: &Host) -> Result<Artifact> {
        artifact::read(&host.store, &meant(host, &self.name)?)
    }
}

impl TreeArgs {
    fn read(&self, host: &Host) -> Result<Snapshot> {
        let part = if self.buildtree { Part::Buildtree } else { Part::Files };
        self.artifact.read(host)?.require(part).cloned()
    }
}

impl Command {
    pub(super) fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let store = &host.store;
        let named_or_all = |names: &[ArtifactRef]| match names {
            [] => artifact::list(store, None),
            names => names.iter().map(|name| artifact::get(store, &meant(host, name)?)).collect(),
        };
        match self {
            Self::Put(put) => put.run(host),
            Self::List { project, element, format } => {
                let mut artifacts = artifact::list(store, project.as_ref())?;
                artifacts
                    .retain(|artifact| element.as_ref().is_none_or(|only| artifact.name().element == *only));
                print::list(format, &artifacts)
            }
            Self::Show { artifact, format } => print::record(format, host, &artifact.read(host)?),
            Self::Log { artifact, name } => print::logs(host, &artifact.read(host)?, name),
            Self::ListContents { tree, dirs, format } => {
                let snapshot = tree.read(host)?;
                list_files(
                    format,
                    &snapshot.reader(&host.cas),
                    (&TreePath::default(), &snapshot.tree.into()),
                    dirs,
                )
            }
            Self::Checkout { tree, directory, force } => {
                let (snapshot, bar) = (tree.read(host)?, Bar::start("downloading"));
                let overwrite = if force { Overwrite::Replace } else { Overwrite::Refuse };
                download(&snapshot.reader(&host.cas), &snapshot.tree, &directory, overwrite, &bar.progress)
            }
            Self::Delete { names } => for_each("deleted", |report| {
                retention::Removal::run(store, |removal| {
                    names.iter().try_for_each(|name| report(removal.delete(name)))
                })
            }),
            Self::Push(transfer) => transfer.run(host, &context.open_store(transfer.remote.parse()?)?),
            Self::Pull(transfer) => transfer.run(&context.open_store(transfer.remote.parse()?)?, host),
            Self::Trim { names, buildtree, logs, older_than, dry_run } => {
                let parts = [(buildtree || !logs).then_some(Part::Buildtree), logs.then_some(Part::Logs)];
                let trim = Trim { parts: parts.into_iter().flatten().collect(), older_than, dry_run };
                named_or_all(&names)?.iter().try_for_each(|artifact| {
                    if trim.apply(store, artifact)? { output::line(artifact.name()) } else { Ok(()) }
                })
            }
            Self::Expire { older_than, max_size, dry_run } => {
                Expiry { older_than, max_size, dry_run }.apply(store, |name| output::line(name))
            }
            Self::Import(cache) => with_bar("importing", "imported", |progress, report| {
                buildstream::import(host, &cache.buildstream_cache, progress, report)
            }),
            Self::Export { names, cache } => with_bar("exporting", "exported", |progress, report| {
                buildstream::export(host, named_or_all(&names)?, &cache.buildstream_cache, progress, report)
            }),
        }
    }
}

impl Transfer {
    fn run(&self, from: &Host, to: &Host) -> Result<()> {
        let copier = Copier::new(from, to, self.with_buildtree);
        let copy = |name| copier.copy(&meant(from, name)?).map(|placed| placed.artifact.name().clone());
        for_each("copied", |report| self.names.iter().try_for_each(|name| report(copy(name))))?;
        output::note(format_args!("copied {} to {}", format_size(copier.copied_bytes()), to.store.url()));
        Ok(())
    }
}

/// Prints the name of each artifact that `work` is done with. One that fails does not stop the rest,
/// and the first failure gives the exit code.
fn for_each(done: &str, work: impl FnOnce(Report<'_>) -> Result<()>) -> Result<()> {
    let (mut failures, mut count) = (Vec::new(), 0);
    let worked = work(&mut |result| {
        count += 1;
        match result {
            Ok(name) => output::line(name),
            Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Denied) => Err(error),
            Err(error) => {
                failures.push(error);
                Ok(())
            }
        }
    });
    if count == 1
        && let Some(only) = failures.pop()
    {
        return Err(only);
    }
    failures.iter().for_each(|failure| _ = output::report(failure));
    worked?;
    failures.first().map_or(Ok(()), |first| {
        Err(Error::new(first.kind(), format!("{} of {count} artifacts were not {done}", failures.len())))
    })
}

fn with_bar(
    doing: &'static str,
    done: &str,
    work: impl FnOnce(&Progress, Report<'_>) -> Result<()>,
) -> Result<()> {
    for_each(done, |report| {
        let bar = Bar::start(doing);
        work(&bar.progress, &mut |result| bar.pause_for(|| report(result)))
    })
}
