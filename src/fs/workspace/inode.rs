//! The inodes of a writable split, and how the journal spells them.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::file::FileData;
use super::ids::{Ino, StagingId};
use crate::base::id::derive_bytes;
use crate::base::wire::Decoder;
use crate::storage::tree::{Body, Dir, FileName, Meta, Node, Timestamp};
use crate::{Error, Result};

/// Whose an inode is shown to be. A commit records `meta`'s owner in every case.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Owner {
    /// The one in `meta`.
    Own = 0,
    /// It is still the base's, and is shown as the owner of anything stored is.
    Base = 1,
    /// It is still the base's, and is shown as the guest who started the split, who can then change it.
    Lent = 2,
}

pub(super) struct Inode {
    pub(super) meta: Meta,
    pub(super) atime: Timestamp,
    pub(super) ctime: Timestamp,
    /// The last write or rename, which decides conflicts. Zero for what is unchanged from the base.
    pub(super) written: Timestamp,
    pub(super) owner: Owner,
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

pub(super) struct DirData {
    /// The base's directory, until its entries are first needed.
    pub(super) unloaded: Option<Dir>,
    pub(super) subdirs: u64,
    /// Ordered by a hash of the name, which is the entry's lasting offset in a listing.
    children: BTreeMap<(u64, FileName), Ino>,
}

/// A name's lasting offset in a listing.
pub(crate) fn position_of(name: &[u8]) -> u64 {
    (u64::from_le_bytes(derive_bytes(&[name])) >> 2) + 1
}

impl DirData {
    pub(super) fn new(unloaded: Option<Dir>) -> Box<Self> {
        Box::new(Self { unloaded, subdirs: unloaded.map_or(0, |dir| dir.subdirs), children: BTreeMap::new() })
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

/// The journal's types of inode, beside those of files.
const LOADED_DIR: u8 = 4;
const UNLOADED_DIR: u8 = 5;
const OTHER: u8 = 6;

impl Inode {
    pub(super) fn new(meta: Meta, data: Data) -> Self {
        let now = meta.mtime;
        Self { meta, atime: now, ctime: now, written: now, owner: Owner::Own, names: 0, holds: 0, data }
    }

    pub(super) fn from_base(node: Node, owner: Owner) -> Self {
        let data = match node.body {
            Body::File(content) => Data::File(FileData::new(content)),
            Body::Dir(dir) => Data::Dir(DirData::new(Some(dir))),
            other => Data::Other(Box::new(other)),
        };
        Self { written: Timestamp::default(), owner, ..Self::new(node.meta, data) }
    }

    /// Whether it has been neither written nor renamed since it came from the base.
    pub(super) fn is_as_in_base(&self) -> bool {
        self.written == Timestamp::default()
    }

    pub(super) fn mark_written(&mut self, now: Timestamp) {
        (self.meta.mtime, self.ctime, self.written) = (now, now, now);
    }

    pub(super) fn as_named_file(&self) -> Option<&FileData> {
        if let (Data::File(file), 1..) = (&self.data, self.names) { Some(file) } else { None }
    }

    pub(super) fn staging_id(&self) -> Option<StagingId> {
        if let Data::File(file) = &self.data { file.staging_id() } else { None }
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
        out.push(self.owner as u8);
        match &self.data {
            Data::File(file) => file.encode(&mut out),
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
        let owner = [Owner::Own, Owner::Base, Owner::Lent].get(usize::from(input.byte()?)).copied();
        let owner = owner.ok_or_else(|| Error::corrupt("an inode has an unknown kind of owner"))?;
        let data = match input.byte()? {
            LOADED_DIR => Data::Dir(DirData::new(None)),
            UNLOADED_DIR => Data::Dir(DirData::new(Some(Dir::decode(input)?))),
            OTHER => Data::Other(Box::new(Node::decode(input)?.body)),
            kind => Data::File(FileData::decode(kind, input)?),
        };
        Ok(Self { atime, ctime, written, owner, ..Self::new(meta, data) })
    }
}
