//! The inodes of a writable split, and how the journal spells them.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Bound;
use std::sync::Arc;

use crate::base::id::derive_bytes;
use crate::base::wire::{Decoder, Encode};
use crate::cas::Content;
use crate::tree::{Body, Dir, FileName, Meta, Node, Timestamp};
use crate::{Error, Result};

/// Unique within one split.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ino(pub(super) u64);

impl Ino {
    pub(crate) const ROOT: Self = Self(1);

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

/// The name of a staging file, which is never reused while the journal could mention it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StagingId(pub(super) u64);

pub(super) struct Inode {
    pub(super) meta: Meta,
    pub(super) atime: Timestamp,
    pub(super) ctime: Timestamp,
    /// The last write or rename, which decides conflicts. Zero for what is unchanged from the base.
    pub(super) written: Timestamp,
    /// Whether the owner is still the one that the base recorded.
    pub(super) owner_from_base: bool,
    /// How many entries name it.
    pub(super) names: u32,
    /// How many references the mount holds. An inode with neither is gone.
    pub(super) holds: u32,
    pub(super) data: Data,
}

pub(super) enum Data {
    File(FileData),
    Dir(Box<DirData>),
    /// A symbolic link or a special file.
    Other(Box<Body>),
}

pub(super) struct FileData {
    pub(super) size: u64,
    pub(super) backing: Backing,
    pub(super) writers: u32,
    /// Rises whenever the bytes may change, which voids an upload that is under way.
    pub(super) version: u32,
    /// The staging file, kept open while there are writers.
    pub(super) open: Option<Arc<File>>,
    /// It has been written since the journal heard of it, so recovery takes the staging file's mtime.
    pub(super) times_pending: bool,
    /// Its staging file was synced, and so must outlast the journal's last durable mention of it.
    pub(super) synced: bool,
    /// It was fetched back to be changed, and may well be changed again.
    pub(super) reopened: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Backing {
    /// In the store, and safe there: under a confirmed pin, or part of the base.
    Stored(Content),
    /// Copied by reference and not pinned yet. The file may be only the first part of it.
    Borrowed(Content),
    Staged(StagingId),
}

pub(super) struct DirData {
    pub(super) parent: Ino,
    /// The base's directory, until its entries are first needed.
    pub(super) unloaded: Option<Dir>,
    pub(super) subdirs: u64,
    /// Ordered by a hash of the name, which is the entry's lasting offset in a listing.
    children: BTreeMap<(u64, FileName), Ino>,
}

pub(crate) fn position_of(name: &[u8]) -> u64 {
    (u64::from_le_bytes(derive_bytes(&[name])) >> 2) + 1
}

impl DirData {
    pub(super) fn new(unloaded: Option<Dir>) -> Box<Self> {
        Box::new(Self {
            parent: Ino::ROOT,
            unloaded,
            subdirs: unloaded.map_or(0, |dir| dir.subdirs),
            children: BTreeMap::new(),
        })
    }

    fn key(name: &FileName) -> (u64, FileName) {
        (position_of(name.as_bytes()), name.clone())
    }

    pub(super) fn get(&self, name: &FileName) -> Option<Ino> {
        self.children.get(&Self::key(name)).copied()
    }

    /// Sets or removes an entry.
    pub(super) fn set(&mut self, name: &FileName, ino: Option<Ino>) {
        match ino {
            Some(ino) => self.children.insert(Self::key(name), ino),
            None => self.children.remove(&Self::key(name)),
        };
    }

    pub(super) fn is_empty(&self) -> bool {
        self.children.is_empty() && self.unloaded.is_none_or(|dir| dir.files + dir.subdirs == 0)
    }

    pub(super) fn after(&self, position: u64) -> impl Iterator<Item = (u64, &FileName, Ino)> {
        let least = FileName::new([1]).expect("a control character is a valid name");
        let later =
            self.children.range((Bound::Included((position.saturating_add(1), least)), Bound::Unbounded));
        later.map(|((position, name), ino)| (*position, name, *ino))
    }
}

impl FileData {
    pub(super) fn new(size: u64, backing: Backing) -> Self {
        Self {
            size,
            backing,
            writers: 0,
            version: 0,
            open: None,
            times_pending: false,
            synced: false,
            reopened: false,
        }
    }

    /// What the whole file is in the store, if it is there.
    pub(super) fn content(&self) -> Option<Content> {
        match self.backing {
            Backing::Stored(content) | Backing::Borrowed(content) => {
                Some(content).filter(|content| content.size == self.size)
            }
            Backing::Staged(_) => None,
        }
    }
}

const STORED: u8 = 1;
const BORROWED: u8 = 2;
const STAGED: u8 = 3;
const LOADED_DIR: u8 = 4;
const UNLOADED_DIR: u8 = 5;
const OTHER: u8 = 6;

impl Inode {
    pub(super) fn new(meta: Meta, data: Data) -> Self {
        let now = meta.mtime;
        Self { meta, atime: now, ctime: now, written: now, owner_from_base: false, names: 0, holds: 0, data }
    }

    pub(super) fn from_base(node: Node) -> Self {
        let data = match node.body {
            Body::File(content) => Data::File(FileData::new(content.size, Backing::Stored(content))),
            Body::Dir(dir) => Data::Dir(DirData::new(Some(dir))),
            other => Data::Other(Box::new(other)),
        };
        Self { written: Timestamp::default(), owner_from_base: true, ..Self::new(node.meta, data) }
    }

    pub(super) fn is_dir(&self) -> bool {
        matches!(self.data, Data::Dir(_))
    }

    pub(super) fn file(&mut self) -> Result<&mut FileData> {
        if let Data::File(file) = &mut self.data { Ok(file) } else { Err(Error::os(libc::EINVAL)) }
    }

    pub(super) fn dir(&mut self) -> Result<&mut DirData> {
        if let Data::Dir(dir) = &mut self.data { Ok(dir) } else { Err(Error::os(libc::ENOTDIR)) }
    }

    /// Counts of names, and a directory's entries, follow from the journal's entry keys.
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        self.meta.encode(&mut out);
        [self.atime, self.ctime, self.written].into_iter().for_each(|time| time.encode(&mut out));
        out.push(self.owner_from_base.into());
        match &self.data {
            Data::File(file) => match file.backing {
                Backing::Stored(content) | Backing::Borrowed(content) => {
                    out.push(if matches!(file.backing, Backing::Stored(_)) { STORED } else { BORROWED });
                    out.put_uint(file.size);
                    content.encode(&mut out);
                }
                Backing::Staged(id) => {
                    out.extend([STAGED, file.times_pending.into()]);
                    out.put_uint(id.0);
                }
            },
            Data::Dir(dir) => {
                out.push(if dir.unloaded.is_some() { UNLOADED_DIR } else { LOADED_DIR });
                dir.unloaded.inspect(|base| base.encode(&mut out));
            }
            Data::Other(body) => {
                out.push(OTHER);
                Node::new(Meta::default(), (**body).clone()).encode(&mut out);
            }
        }
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self> {
        let input = &mut Decoder::new(bytes);
        let meta = Meta::decode(input)?;
        let (atime, ctime, written) =
            (Timestamp::decode(input)?, Timestamp::decode(input)?, Timestamp::decode(input)?);
        let owner_from_base = input.byte()? != 0;
        let data = match input.byte()? {
            STORED => Data::File(FileData::new(input.uint()?, Backing::Stored(Content::decode(input)?))),
            BORROWED => Data::File(FileData::new(input.uint()?, Backing::Borrowed(Content::decode(input)?))),
            STAGED => {
                let times_pending = input.byte()? != 0;
                Data::File(FileData {
                    times_pending,
                    synced: true,
                    ..FileData::new(0, Backing::Staged(StagingId(input.uint()?)))
                })
            }
            LOADED_DIR => Data::Dir(DirData::new(None)),
            UNLOADED_DIR => Data::Dir(DirData::new(Some(Dir::decode(input)?))),
            OTHER => Data::Other(Box::new(Node::decode(input)?.body)),
            _ => return Err(Error::corrupt("an inode has an unknown type")),
        };
        Ok(Self { atime, ctime, written, owner_from_base, ..Self::new(meta, data) })
    }
}
