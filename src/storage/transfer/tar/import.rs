//! Stores the tree that an archive would unpack to. Contents stream through, and names stay in memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::Path;

use super::member::{Kind, Member, Members};
use crate::base::compression::decompress;
use crate::base::error::IoContext;
use crate::base::input::is_stdio;
use crate::base::progress::Progress;
use crate::base::text::{show, show_path};
use crate::storage::cas::Writer;
use crate::storage::transfer::upload::UploadOptions;
use crate::storage::tree::{
    Body, Entry, FileName, Link, Meta, Node, Timestamp, Tree, TreePath, build_dir, settle_links,
};
use crate::{Error, Result};

/// An archive to upload. Opening it first reports a wrong path before anything is written.
pub(crate) struct TarSource {
    file: File,
    name: String,
}

impl TarSource {
    /// `-` is standard input.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        if !is_stdio(path) {
            return Ok(Self { file: File::open(path).at_input("upload", path)?, name: show_path(path) });
        }
        if io::stdin().is_terminal() {
            return Err(
                Error::bad_input("standard input is a terminal").hint("pipe an archive in, or name a file")
            );
        }
        let file = io::stdin().as_fd().try_clone_to_owned().map_err(Error::from_io)?.into();
        Ok(Self { file, name: "standard input".into() })
    }

    /// Puts the whole tree through `writer`, or fails by the name of a member.
    pub(crate) fn upload(&self, writer: &Writer, options: &UploadOptions) -> Result<Tree> {
        options.progress.expect_bytes(self.file.metadata().map_or(0, |metadata| metadata.len()));
        self.unpack(writer, options)
            .map_err(|error| error.context(format_args!("cannot upload {}", self.name)))
    }

    fn unpack(&self, writer: &Writer, options: &UploadOptions) -> Result<Tree> {
        let mut counted = Counted(&self.file, &options.progress);
        let mut input = Checked(decompress(&mut counted).map_err(unreadable)?);
        let (mut members, mut top) = (Members::new(&mut input), Folder::implied());
        for number in 0_u128.. {
            let Some(member) = members.next()? else { break };
            let name = show(&member.path);
            let added = add(&mut top, member, number, &mut members, writer, options);
            added.map_err(|error| error.context(format_args!("member {name}")))?;
            options.progress.check_stop()?;
        }
        top.entries.retain(|name, _| options.admits_at_root(name));
        let tree = top.store(writer)?;
        Ok(Tree { dir: settle_links(writer, &[], tree.dir)?, ..tree })
    }
}

fn add(
    top: &mut Folder,
    Member { path, meta, kind }: Member,
    number: u128,
    members: &mut Members<'_>,
    writer: &Writer,
    UploadOptions { excludes, progress, .. }: &UploadOptions,
) -> Result<()> {
    let (path, is_dir) = (member_path(&path)?, matches!(kind, Kind::Dir));
    if excludes.cover(&path, is_dir) {
        return if let Kind::File(layout) = kind { members.skip(layout.data_bytes()) } else { Ok(()) };
    }
    let node = match kind {
        Kind::Dir => return top.set_dir(&path, meta),
        Kind::Special(body) => Node::new(meta, body),
        Kind::File(layout) => {
            let content = writer
                .put_stream(&mut layout.expand(members.input, &|| progress.check_stop()), layout.size)?;
            Node::new(meta, Body::File(content))
        }
        Kind::HardLink(target) => {
            let first = top.leaf(&member_path(&target)?).ok_or_else(|| {
                let target = show(&target);
                Error::bad_input(format!(
                    "it is a hard link to {target}, which is excluded or is no earlier file"
                ))
            })?;
            first.link.get_or_insert(Link { group: number.to_le_bytes(), count: 2 });
            first.clone()
        }
    };
    progress.add_file();
    top.set_leaf(&path, node)
}

/// The last name is taken apart, because only directories count towards the limit of depth.
fn member_path(path: &[u8]) -> Result<TreePath> {
    match path.iter().rposition(|byte| *byte == b'/').filter(|slash| *slash > 0) {
        Some(slash) => match FileName::new(&path[slash + 1..]) {
            Ok(name) => Ok(TreePath::parse(&path[..slash])?.join(&name)),
            Err(_) => TreePath::parse(path),
        },
        None => TreePath::parse(path),
    }
}

/// A directory as the members so far have left it. A later member replaces an earlier one.
struct Folder {
    meta: Meta,
    entries: BTreeMap<FileName, Unpacked>,
}

enum Unpacked {
    Leaf(Node),
    Dir(Folder),
}

impl Folder {
    /// One that no member describes. It has no time, so that an archive always gives the same tree.
    fn implied() -> Self {
        Self { meta: Meta::plain(0o755, Timestamp::default()), entries: BTreeMap::new() }
    }

    fn dir(&mut self, names: &[FileName]) -> Result<&mut Self> {
        names.iter().try_fold(self, |dir, name| {
            match dir.entries.entry(name.clone()).or_insert_with(|| Unpacked::Dir(Self::implied())) {
                Unpacked::Dir(below) => Ok(below),
                Unpacked::Leaf(node) => Err(Error::bad_input(format!(
                    "its path leads through {name}, which is a {} and no directory",
                    node.body.type_name()
                ))),
            }
        })
    }

    fn leaf(&mut self, path: &TreePath) -> Option<&mut Node> {
        let (name, parents) = path.names().split_last()?;
        match self.dir(parents).ok()?.entries.get_mut(name)? {
            Unpacked::Leaf(node) => Some(node),
            Unpacked::Dir(_) => None,
        }
    }

    fn set_dir(&mut self, path: &TreePath, meta: Meta) -> Result<()> {
        if let Some((name, parents)) = path.names().split_last()
            && self.leaf(path).is_some()
        {
            self.dir(parents)?.entries.remove(name);
        }
        self.dir(path.names()).map(|dir| dir.meta = meta)
    }

    fn set_leaf(&mut self, path: &TreePath, node: Node) -> Result<()> {
        let (name, parents) = path.names().split_last().ok_or_else(|| Error::bad_input("it has no name"))?;
        match self.dir(parents)?.entries.insert(name.clone(), Unpacked::Leaf(node)) {
            Some(Unpacked::Dir(dir)) if !dir.entries.is_empty() => {
                Err(Error::bad_input("it would replace a directory that is not empty"))
            }
            _ => Ok(()),
        }
    }

    fn store(self, writer: &Writer) -> Result<Tree> {
        let mut entries = Vec::with_capacity(self.entries.len());
        for (name, unpacked) in self.entries {
            let node = match unpacked {
                Unpacked::Leaf(node) => node,
                Unpacked::Dir(below) => below.store(writer)?.into(),
            };
            entries.push(Entry { name, node });
        }
        Ok(Tree { dir: build_dir(writer, entries)?, meta: self.meta })
    }
}

struct Counted<'a>(&'a File, &'a Progress);

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check_stop().map_err(io::Error::other)?;
        self.0.read(buffer).inspect(|len| self.1.add_bytes(*len as u64))
    }
}

/// Has a decompressor's complaints count as bad input.
struct Checked<R>(R);

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|cause| match cause.kind() {
            io::ErrorKind::Interrupted => cause,
            _ => io::Error::other(unreadable(cause)),
        })
    }
}

fn unreadable(cause: io::Error) -> Error {
    match cause.downcast::<Error>() {
        Ok(ours) => ours,
        Err(cause) if cause.raw_os_error().is_some_and(|errno| errno != libc::EISDIR) => {
            Error::from_io(cause)
        }
        Err(cause) => Error::bad_input(format!("the archive cannot be read: {cause}")),
    }
}
