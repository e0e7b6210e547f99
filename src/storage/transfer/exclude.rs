//! Which paths of a directory are left out, by patterns in gitignore syntax.
//!
//! As in git, the last pattern that matches decides, a deeper ignore file outranks those above it, the
//! command line outranks them all, and nothing comes back from a directory that is left out.

use std::fs::File;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::base::input::{decode_text, read_limited, read_text_or_stdin};
use crate::base::text::{show, show_path};
use crate::storage::tree::{FileName, TreePath};
use crate::{Error, Result};

const IGNORE_FILE: &str = ".facetfsignore";
/// Compiling takes memory and time for each pattern.
const MAX_PATTERNS: usize = 10_000;
const MAX_PATTERN_BYTES: usize = 4096;

/// What a user wants left out. The default leaves out nothing, and gives ignore files no say.
#[derive(Clone, Default)]
pub(crate) struct Excludes {
    given: Option<Arc<Gitignore>>,
    obeys_ignore_files: bool,
}

impl Excludes {
    /// The patterns in `files` and then `patterns`, which are relative to the top of the tree.
    pub(crate) fn new(files: &[PathBuf], patterns: &[String], obeys_ignore_files: bool) -> Result<Self> {
        let mut given = Patterns::new();
        for file in files {
            given.add_lines(&read_text_or_stdin(file)?).map_err(|error| error.context(show_path(file)))?;
        }
        for pattern in patterns {
            // Only a file has comments.
            given.add(&if pattern.starts_with('#') { format!("\\{pattern}") } else { pattern.clone() })?;
        }
        Ok(Self { given: (given.count > 0).then(|| given.compile()).transpose()?, obeys_ignore_files })
    }

    /// Whether the given patterns leave out `path` or a directory above it.
    pub(crate) fn cover(&self, path: &TreePath, is_dir: bool) -> bool {
        let mut rules = self.rules();
        self.given.is_some()
            && (1..).zip(path.names()).any(|(depth, name)| {
                let left_out = rules.leave_out(name, is_dir || depth < path.names().len());
                rules = rules.below(name);
                left_out
            })
    }

    /// The rules above the top of a tree, which [`Rules::enter`] has yet to enter.
    pub(super) fn rules(&self) -> Rules {
        Rules { excludes: self.clone(), dir: PathBuf::new(), files: Vec::new() }
    }
}

/// The patterns that hold in one directory.
#[derive(Clone)]
pub(super) struct Rules {
    excludes: Excludes,
    /// From the top of the tree.
    dir: PathBuf,
    /// Each ignore file with its directory, from the top down.
    files: Vec<(PathBuf, Arc<Gitignore>)>,
}

impl Rules {
    /// The rules for a subdirectory, without its own ignore file.
    pub(super) fn below(&self, name: &FileName) -> Self {
        Self { dir: self.dir.join(name.as_os_str()), ..self.clone() }
    }

    /// Adds the ignore file of `dir`, which is the directory that these rules are for.
    pub(super) fn enter(mut self, dir: BorrowedFd<'_>) -> Result<Self> {
        if self.excludes.obeys_ignore_files
            && let Some(patterns) = read_ignore_file(dir).map_err(|error| error.context(IGNORE_FILE))?
        {
            self.files.push((self.dir.clone(), patterns));
        }
        Ok(self)
    }

    pub(super) fn leave_out(&self, name: &FileName, is_dir: bool) -> bool {
        if self.excludes.given.is_none() && self.files.is_empty() {
            return false;
        }
        let path = self.dir.join(name.as_os_str());
        let given = self.excludes.given.iter().map(|patterns| (Path::new(""), patterns));
        let files = self.files.iter().rev().map(|(dir, patterns)| (dir.as_path(), patterns));
        given
            .chain(files)
            .map(|(dir, patterns)| patterns.matched(path.strip_prefix(dir).unwrap_or(&path), is_dir))
            .find(|verdict| !verdict.is_none())
            .is_some_and(|verdict| verdict.is_ignore())
    }
}

/// A link is followed, and one that leads nowhere is an error: to go on would store what was to stay out.
fn read_ignore_file(dir: BorrowedFd<'_>) -> Result<Option<Arc<Gitignore>>> {
    if matches!(rustix::fs::statat(dir, IGNORE_FILE, AtFlags::SYMLINK_NOFOLLOW), Err(Errno::NOENT)) {
        return Ok(None);
    }
    let stat = rustix::fs::statat(dir, IGNORE_FILE, AtFlags::empty()).map_err(Error::from_io)?;
    if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile {
        return Err(Error::bad_input("it is not a regular file"));
    }
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = rustix::fs::openat(dir, IGNORE_FILE, flags, Mode::empty()).map_err(Error::from_io)?;
    let mut patterns = Patterns::new();
    patterns.add_lines(&decode_text(&read_limited(File::from(file), Path::new("it"))?)?)?;
    patterns.compile().map(Some)
}

struct Patterns {
    builder: GitignoreBuilder,
    count: usize,
}

impl Patterns {
    fn new() -> Self {
        Self { builder: GitignoreBuilder::new("."), count: 0 }
    }

    fn add_lines(&mut self, text: &str) -> Result<()> {
        for (number, line) in (1..).zip(text.lines()) {
            if !line.trim().is_empty() && !line.starts_with('#') {
                self.add(line.trim_end_matches('\t'))
                    .map_err(|error| error.context(format_args!("line {number}")))?;
            }
        }
        Ok(())
    }

    fn add(&mut self, pattern: &str) -> Result<()> {
        self.count += 1;
        if self.count > MAX_PATTERNS || pattern.len() > MAX_PATTERN_BYTES {
            return Err(Error::bad_input(format!(
                "the limit is {MAX_PATTERNS} patterns, of {MAX_PATTERN_BYTES} bytes each"
            )));
        }
        let added = self.builder.add_line(None, &as_git_reads_it(pattern));
        added.map(drop).map_err(|cause| {
            let why = if let ignore::Error::Glob { err, .. } = cause { err } else { cause.to_string() };
            Error::bad_input(format!("\"{}\" is no pattern: {why}", show(pattern)))
        })
    }

    fn compile(&self) -> Result<Arc<Gitignore>> {
        let compiled = self.builder.build();
        compiled.map(Arc::new).map_err(|cause| Error::bad_input(format!("cannot use the patterns: {cause}")))
    }
}

/// The matcher takes `{a,b}` for alternatives, where git takes braces as they are. And `./a` would match
/// nothing, although whoever types it means `/a`.
fn as_git_reads_it(pattern: &str) -> String {
    let (negation, pattern) = pattern.split_at(usize::from(pattern.starts_with('!')));
    let pattern = pattern.strip_prefix('.').filter(|rest| rest.starts_with('/')).unwrap_or(pattern);
    let (mut literal, mut escaped, mut in_class) = (negation.to_owned(), false, false);
    for (at, c) in pattern.char_indices() {
        match c {
            _ if escaped => {}
            '[' => in_class = pattern[at..].contains(']'),
            ']' => in_class = false,
            '{' | '}' if !in_class => literal.push('\\'),
            _ => {}
        }
        escaped = c == '\\' && !escaped;
        literal.push(c);
    }
    literal
}
