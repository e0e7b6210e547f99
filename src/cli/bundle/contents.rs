//! The commands that get files out of a bundle: `download`, `cat` and `export`.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};

use super::args::{BundleArgs, inner_path};
use crate::base::error::IoContext;
use crate::base::input::is_stdio;
use crate::base::text::show_path;
use crate::cli::choosing::PatternArgs;
use crate::cli::output;
use crate::cli::progress::Bar;
use crate::storage::host::Host;
use crate::storage::transfer::{Overwrite, Scope, Selection, export_tar};
use crate::storage::tree::Body;
use crate::{Error, Result};

const BUFFER_BYTES: usize = 256 << 10;

#[derive(Args)]
pub(in crate::cli) struct Download {
    #[command(flatten)]
    bundle: BundleArgs,
    /// Only these files and directories, which keep their paths [default: all]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Where to write it
    #[arg(long, value_name = "DIR")]
    destination: PathBuf,
    /// Write into a directory that is not empty, replacing files of the same name
    #[arg(long)]
    force: bool,
    /// Like --force, and also delete what the bundle does not have, unless it is excluded
    #[arg(long)]
    delete: bool,
    #[command(flatten)]
    patterns: PatternArgs,
}

impl Download {
    pub(super) fn run(self, host: &Host) -> Result<()> {
        let bundle = self.bundle.open(host)?;
        let mut selection = if self.paths.is_empty() { Selection::All } else { Selection::nothing() };
        for path in &self.paths {
            let path = inner_path(path)?;
            bundle.get(&path)?;
            selection.add(&path);
        }
        let overwrite = match self {
            Self { delete: true, .. } => Overwrite::Mirror,
            Self { force: true, .. } => Overwrite::Replace,
            _ => Overwrite::Refuse,
        };
        let (scope, bar) =
            (Scope { selection, excludes: self.patterns.read(false)? }, Bar::start("downloading"));
        scope.download(&bundle.reader, &bundle.tree, &self.destination, overwrite, &bar.progress)
    }
}

#[derive(Args)]
pub(in crate::cli) struct Cat {
    #[command(flatten)]
    bundle: BundleArgs,
    /// The files; links are followed while they stay in the bundle
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Cat {
    pub(super) fn run(self, host: &Host) -> Result<()> {
        let bundle = self.bundle.open(host)?;
        let find = |path: &PathBuf| {
            let path = inner_path(path)?;
            match bundle.reader.follow(&bundle.tree, &path)?.ok_or_else(|| bundle.missing(&path))?.body {
                Body::File(content) => Ok(content),
                other => Err(Error::bad_input(format!("{path} is a {}, and no file", other.type_name()))),
            }
        };
        let contents: Vec<_> = self.paths.iter().map(find).collect::<Result<_>>()?;
        output::stream(|out| contents.iter().try_for_each(|content| bundle.reader.copy_to(content, out)))
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum ExportFormat {
    /// A POSIX (pax) archive
    Tar,
}

#[derive(Args)]
pub(in crate::cli) struct Export {
    #[command(flatten)]
    bundle: BundleArgs,
    /// What to make
    #[arg(long, value_enum, default_value = "tar")]
    format: ExportFormat,
    /// Where to write it; - is standard output
    #[arg(short, long, value_name = "FILE", default_value = "-")]
    output: PathBuf,
}

impl Export {
    pub(super) fn run(self, host: &Host) -> Result<()> {
        if is_stdio(&self.output) && io::stdout().is_terminal() {
            return Err(
                Error::bad_input("standard output is a terminal").hint("pipe it, or pass --output FILE")
            );
        }
        let (bundle, bar) = (self.bundle.open(host)?, Bar::start("exporting"));
        let export = |out: &mut dyn Write| {
            let mut out = BufWriter::with_capacity(BUFFER_BYTES, out);
            match self.format {
                ExportFormat::Tar => export_tar(&bundle.reader, &bundle.tree, &mut out, &bar.progress)?,
            }
            out.flush().map_err(Error::from_io)
        };
        if is_stdio(&self.output) { output::stream(export) } else { write_whole(&self.output, export) }
    }
}

/// A regular file appears whole or not at all. A FIFO or a device is written as it is.
fn write_whole(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let named = |error: Error| error.context(show_path(path));
    let present = path.metadata().ok();
    if present.as_ref().is_some_and(|present| !present.is_file()) {
        return fill(&mut File::options().write(true).open(path).at_input("write", path)?).map_err(named);
    }
    let real = path.canonicalize().or_else(|_| std::path::absolute(path)).at("resolve", path)?;
    let dir = real.parent().unwrap_or(&real);
    dir.metadata().at_input("write into", dir)?;
    let permissions = present.map_or(Permissions::from_mode(0o666), |present| present.permissions());
    let beside = tempfile::Builder::new().prefix(".facetfs-").permissions(permissions).tempfile_in(dir);
    let mut beside = beside.at("write", path)?;
    fill(beside.as_file_mut()).map_err(named)?;
    beside.persist(&real).at("write", path).map(drop)
}
