//! An action result as files: its outputs at their paths, and what it printed.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bazel_remote_apis::build::bazel::remote::execution::v2::{
    ActionResult, Digest, Directory, OutputDirectory,
};
use bytes::Bytes;
use serde::Serialize;

use super::actions::{read_result, unless_incomplete};
use super::key::BlobId;
use super::named::{Lookup, RawTree, decode, optional, read_directory};
use super::value::Value;
use crate::base::units::Time;
use crate::storage::tree::{FileName, MAX_DEPTH, too_deep};
use crate::{Error, Result};

/// About what an output takes in memory.
const OUTPUT_BYTES: usize = 200;
/// And a listing, however short.
const LISTING_BYTES: usize = 900;
const MAX_BYTES: usize = 256 << 20;

pub(crate) type Listing = BTreeMap<String, Output>;

#[derive(Clone)]
pub(crate) enum Output {
    File {
        blob: BlobId,
        is_executable: bool,
    },
    /// Text that came in the result itself.
    Text(Bytes),
    Link(String),
    Dir(Arc<Listing>),
}

#[derive(Serialize)]
pub(crate) struct Summary {
    exit_code: i32,
    worker: Option<String>,
    pub(crate) finished: Option<Time>,
    outputs: Vec<String>,
    /// False once a blob that it names has been evicted.
    complete: bool,
}

pub(crate) enum Action {
    /// Another tool's own bytes.
    Opaque,
    Incomplete(Summary),
    /// `files` has `outputs`, `stdout` and `stderr`. `bytes` is about what it all takes in memory.
    Whole {
        summary: Summary,
        files: Output,
        bytes: usize,
    },
}

impl Action {
    pub(super) fn read(cache: &dyn Lookup, value: &Value) -> Result<Self> {
        let Some((result, references)) = read_result(cache, value)? else { return Ok(Self::Opaque) };
        if unless_incomplete(references.closure(cache))?.is_none() {
            return Ok(Self::Incomplete(summary_of(&result, false)));
        }
        let mut walk =
            Walk { cache, sent: HashMap::new(), done: HashMap::new(), roots: HashMap::new(), bytes: 0 };
        let printed = |digest: &Option<Digest>, raw: &[u8]| {
            let file = optional(digest)?.map(|blob| Output::File { blob, is_executable: false });
            Result::<_>::Ok(file.unwrap_or_else(|| Output::Text(raw.to_vec().into())))
        };
        let files = Listing::from([
            ("outputs".into(), Output::Dir(Arc::new(walk.outputs(&result)?))),
            ("stdout".into(), printed(&result.stdout_digest, &result.stdout_raw)?),
            ("stderr".into(), printed(&result.stderr_digest, &result.stderr_raw)?),
        ]);
        let bytes = walk.bytes + 2 * value.size() as usize;
        Ok(Self::Whole { summary: summary_of(&result, true), files: Output::Dir(Arc::new(files)), bytes })
    }

    pub(crate) fn summary(&self) -> Option<&Summary> {
        match self {
            Self::Opaque => None,
            Self::Incomplete(summary) | Self::Whole { summary, .. } => Some(summary),
        }
    }

    pub(crate) fn listing(&self, path: &[String]) -> Option<&Listing> {
        let Self::Whole { files, .. } = self else { return None };
        path.iter().try_fold(files.as_dir()?, |listing, name| listing.get(name)?.as_dir())
    }
}

impl Output {
    fn as_dir(&self) -> Option<&Listing> {
        if let Self::Dir(listing) = self { Some(listing) } else { None }
    }
}

fn links_of(result: &ActionResult) -> impl Iterator<Item = (&String, &String)> {
    #[expect(deprecated, reason = "clients of version 2.0 of the API send only these")]
    let older = result.output_file_symlinks.iter().chain(&result.output_directory_symlinks);
    result.output_symlinks.iter().chain(older).map(|link| (&link.path, &link.target))
}

fn summary_of(result: &ActionResult, complete: bool) -> Summary {
    let metadata = result.execution_metadata.as_ref();
    let files = result.output_files.iter().map(|file| &file.path);
    let dirs = result.output_directories.iter().map(|dir| &dir.path);
    let mut outputs: Vec<_> =
        files.chain(dirs).chain(links_of(result).map(|(path, _)| path)).cloned().collect();
    outputs.sort();
    outputs.dedup();
    Summary {
        exit_code: result.exit_code,
        worker: metadata.map(|metadata| metadata.worker.clone()).filter(|worker| !worker.is_empty()),
        finished: metadata
            .and_then(|metadata| metadata.worker_completed_timestamp)
            .and_then(|time| Time::from_timestamp(time.seconds, 0)),
        outputs,
        complete,
    }
}

/// A name that no directory can have, such as `..`, is shown with its bytes in hex after a `%`.
fn shown_name(name: &str) -> String {
    if FileName::new(name).is_ok() {
        return name.to_owned();
    }
    format!("%{}", hex::encode(&name.as_bytes()[..name.len().min(120)]))
}

struct Walk<'a> {
    cache: &'a dyn Lookup,
    /// The directories that came in a `Tree`.
    sent: HashMap<BlobId, Bytes>,
    /// A directory that is named many times is held once. Each has the depth of what is below it.
    done: HashMap<BlobId, (Arc<Listing>, usize)>,
    /// The root of each `Tree` that has been read.
    roots: HashMap<BlobId, BlobId>,
    /// About what has been built.
    bytes: usize,
}

impl Walk<'_> {
    fn count_listing(&mut self, outputs: usize) -> Result<()> {
        self.bytes += LISTING_BYTES + outputs * OUTPUT_BYTES;
        if self.bytes > MAX_BYTES {
            return Err(Error::bad_input(
                "an action has too many outputs to show: the limit is about a million",
            ));
        }
        Ok(())
    }

    fn outputs(&mut self, result: &ActionResult) -> Result<Listing> {
        let mut top = Listing::new();
        for dir in &result.output_directories {
            let root = self.root_of(dir)?;
            let (listing, _) = self.listing(root, 0)?;
            self.place(&mut top, &dir.path, Output::Dir(listing))?;
        }
        for file in &result.output_files {
            let blob = BlobId::required(file.digest.as_ref())?;
            self.place(&mut top, &file.path, Output::File { blob, is_executable: file.is_executable })?;
        }
        for (path, target) in links_of(result) {
            self.place(&mut top, path, Output::Link(target.clone()))?;
        }
        Ok(top)
    }

    fn place(&mut self, top: &mut Listing, path: &str, output: Output) -> Result<()> {
        let names = path.split('/').filter(|name| !matches!(*name, "" | "."));
        let mut names: Vec<_> = names.take(MAX_DEPTH + 1).map(shown_name).collect();
        if names.len() > MAX_DEPTH {
            return Err(too_deep());
        }
        let clash = || Error::bad_input(format!("the outputs of an action disagree about {path:?}"));
        let Some(last) = names.pop() else {
            // The working directory itself.
            let all = output.as_dir().ok_or_else(clash)?;
            return self.count_listing(all.len()).map(|()| top.extend(all.clone()));
        };
        let mut listing = top;
        for name in names {
            let Output::Dir(below) = listing.entry(name).or_insert_with(|| Output::Dir(Arc::default()))
            else {
                return Err(clash());
            };
            // It is new, or is about to be copied.
            if below.is_empty() || Arc::strong_count(below) > 1 {
                self.count_listing(below.len())?;
            }
            listing = Arc::make_mut(below);
        }
        self.bytes += OUTPUT_BYTES;
        listing.insert(last, output);
        Ok(())
    }

    fn root_of(&mut self, dir: &OutputDirectory) -> Result<BlobId> {
        let Some(tree) = optional(&dir.tree_digest)? else {
            return BlobId::required(dir.root_directory_digest.as_ref());
        };
        if !self.roots.contains_key(&tree) {
            let bytes = self.cache.read_message(&self.cache.blob(tree)?)?;
            let RawTree { root, children } = decode(bytes, "Tree", tree)?;
            self.roots.insert(tree, BlobId::of(&root));
            self.count_listing(tree.size as usize / OUTPUT_BYTES)?;
            self.sent.extend(children.into_iter().chain([root]).map(|bytes| (BlobId::of(&bytes), bytes)));
        }
        Ok(self.roots[&tree])
    }

    fn listing(&mut self, id: BlobId, depth: usize) -> Result<(Arc<Listing>, usize)> {
        let done = self.done.get(&id);
        if depth + done.map_or(0, |(_, height)| *height) > MAX_DEPTH {
            return Err(too_deep());
        }
        if let Some(done) = done {
            return Ok(done.clone());
        }
        let directory: Directory = match self.sent.remove(&id) {
            Some(bytes) => decode(bytes, "Directory", id)?,
            None => read_directory(self.cache, id)?,
        };
        self.count_listing(directory.files.len() + directory.symlinks.len() + directory.directories.len())?;
        let (mut listing, mut height) = (Listing::new(), 0);
        for file in directory.files {
            let blob = BlobId::required(file.digest.as_ref())?;
            listing.insert(shown_name(&file.name), Output::File { blob, is_executable: file.is_executable });
        }
        for link in directory.symlinks {
            listing.insert(shown_name(&link.name), Output::Link(link.target));
        }
        for dir in directory.directories {
            let (below, its_height) = self.listing(BlobId::required(dir.digest.as_ref())?, depth + 1)?;
            height = height.max(its_height + 1);
            listing.insert(shown_name(&dir.name), Output::Dir(below));
        }
        Ok(self.done.entry(id).or_insert((Arc::new(listing), height)).clone())
    }
}
