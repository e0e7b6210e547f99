//! The arguments that choose which files of a directory count.

use std::path::{Path, PathBuf};

use clap::Args;

use super::progress::Bar;
use crate::base::input::is_stdio;
use crate::storage::transfer::{Excludes, Selection, UploadOptions};
use crate::{Error, Result};

#[derive(Args)]
pub(super) struct PatternArgs {
    /// Leave out what this pattern matches, in gitignore syntax
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Leave out what the patterns in this file match; - is standard input
    #[arg(long, value_name = "FILE")]
    exclude_from: Vec<PathBuf>,
}

impl PatternArgs {
    /// Reads the files that the arguments name, so call it once.
    pub(super) fn read(&self, obeys_ignore_files: bool) -> Result<Excludes> {
        Excludes::new(&self.exclude_from, &self.exclude, obeys_ignore_files)
    }
}

/// For a directory that may have ignore files.
#[derive(Args)]
pub(super) struct ExcludeArgs {
    #[command(flatten)]
    patterns: PatternArgs,
    /// Do not obey .facetfsignore files
    #[arg(long)]
    no_ignore: bool,
}

impl ExcludeArgs {
    pub(super) fn read(&self) -> Result<Excludes> {
        self.patterns.read(!self.no_ignore)
    }
}

/// How a directory is uploaded.
#[derive(Args)]
pub(super) struct UploadArgs {
    /// Upload only the paths in this file, which are under DIR and end with a newline or a NUL; - is
    /// standard input
    #[arg(long, value_name = "LIST")]
    files: Option<PathBuf>,
    /// Take only a NUL for the end of a path in LIST, without looking at how it is saved
    #[arg(short = '0', long, alias = "from0", requires = "files")]
    null: bool,
    #[command(flatten)]
    excludes: ExcludeArgs,
    /// Read every file, even one whose size and times are as at the last upload
    #[arg(long)]
    rehash: bool,
}

impl UploadArgs {
    /// The options for an upload of `dir`, and the bar that shows it.
    pub(super) fn start(&self, dir: &Path) -> Result<(UploadOptions, Bar)> {
        self.refuse_shared_stdin(self.files.as_deref())?;
        let selection = self.files.as_ref().map(|list| Selection::read(list, dir, self.null)).transpose()?;
        let excludes = self.excludes.read()?;
        let bar = if selection.is_some() { Bar::start("uploading") } else { Bar::for_upload(dir) };
        let options = UploadOptions {
            selection: selection.unwrap_or_default(),
            excludes,
            rehash: self.rehash,
            progress: bar.progress.clone(),
            ..Default::default()
        };
        Ok((options, bar))
    }

    /// The same for an archive.
    pub(super) fn start_archive(&self, archive: &Path) -> Result<(UploadOptions, Bar)> {
        self.refuse_shared_stdin(Some(archive))?;
        let (excludes, bar) = (self.excludes.read()?, Bar::start("uploading"));
        Ok((UploadOptions { excludes, progress: bar.progress.clone(), ..Default::default() }, bar))
    }

    fn refuse_shared_stdin(&self, other: Option<&Path>) -> Result<()> {
        if other.is_some_and(is_stdio)
            && self.excludes.patterns.exclude_from.iter().any(|file| is_stdio(file))
        {
            return Err(Error::bad_input("two options read standard input").hint("give one of them a file"));
        }
        Ok(())
    }
}
