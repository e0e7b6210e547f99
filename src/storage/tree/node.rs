//! What a tree holds.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::base::text::show;
use crate::storage::cas::{Content, Digest};
use crate::{Error, Result};

pub(crate) const MAX_NAME_BYTES: usize = 255;
pub(crate) const MAX_TARGET_BYTES: usize = 4095;
/// The names and values of one entry's extended attributes together.
pub(crate) const MAX_XATTR_BYTES: usize = 1 << 20;

/// One component of a path: any bytes that Linux allows there.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileName(Box<[u8]>);

impl FileName {
    pub(crate) fn new(bytes: impl AsRef<[u8]>) -> Result<Self> {
        let bytes = bytes.as_ref();
        let refuse =
            |why, errno| Err(Error::bad_input(format!("\"{}\" {why}", show(bytes))).with_errno(Some(errno)));
        if bytes.len() > MAX_NAME_BYTES {
            return refuse("is longer than the limit of 255 bytes for a file name", libc::ENAMETOOLONG);
        }
        if matches!(bytes, b"" | b"." | b"..") || bytes.iter().any(|byte| matches!(byte, b'/' | 0)) {
            return refuse("is not safe as a file name", libc::EINVAL);
        }
        Ok(Self(bytes.into()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn as_os_str(&self) -> &OsStr {
        OsStr::from_bytes(&self.0)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&show(&self.0))
    }
}

impl fmt::Debug for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Timestamp {
    pub(crate) seconds: i64,
    pub(crate) nanos: u32,
}

impl Timestamp {
    pub(crate) fn now() -> Self {
        SystemTime::now().into()
    }

    pub(crate) fn as_nanos(self) -> i128 {
        i128::from(self.seconds) * 1_000_000_000 + i128::from(self.nanos)
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { Self::UNIX_EPOCH - seconds } else { Self::UNIX_EPOCH + seconds };
        whole + Duration::from_nanos(time.nanos.min(999_999_999).into())
    }
}

impl From<crate::base::units::Time> for Timestamp {
    fn from(time: crate::base::units::Time) -> Self {
        SystemTime::from(time).into()
    }
}

/// Extended attributes by name. ACLs and capabilities are among them.
pub(crate) type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Meta {
    /// Permission, set-id and sticky bits.
    pub(crate) mode: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) mtime: Timestamp,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", with = "hex_map")]
    pub(crate) xattrs: Xattrs,
}

impl Meta {
    /// For an entry that facetfs makes up, which belongs to root.
    pub(crate) fn plain(mode: u16, mtime: Timestamp) -> Self {
        Self { mode, mtime, ..Self::default() }
    }
}

pub(crate) fn xattr_bytes(xattrs: &Xattrs) -> usize {
    xattrs.iter().map(|(name, value)| name.len() + value.len()).sum()
}

mod hex_map {
    use super::{BTreeMap, Deserialize, Result, Xattrs};

    pub(super) fn serialize<S: serde::Serializer>(map: &Xattrs, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(map.iter().map(|(name, value)| (hex::encode(name), hex::encode(value))))
    }

    pub(super) fn deserialize<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Xattrs, D::Error> {
        let decode = |text: String| hex::decode(text).map_err(serde::de::Error::custom);
        BTreeMap::deserialize(from)?
            .into_iter()
            .map(|(name, value)| Ok((decode(name)?, decode(value)?)))
            .collect()
    }
}

/// A directory by reference, with totals that spare a walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Dir {
    /// The root page of its entries.
    pub(crate) root: Digest,
    /// A digest of names, types, modes, xattrs and contents, which ignores times, owners and hard links.
    pub(crate) shape: Digest,
    /// The directories directly in it, for its link count.
    pub(crate) subdirs: u64,
    /// Entries at any depth that are not directories.
    pub(crate) files: u64,
    pub(crate) bytes: u64,
    /// Entries at any depth that are hard links.
    pub(crate) linked: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Device {
    pub(crate) major: u32,
    pub(crate) minor: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    File(Content),
    Dir(Dir),
    Symlink(Box<[u8]>),
    Fifo,
    Socket,
    CharDevice(Device),
    BlockDevice(Device),
}

impl Body {
    pub(crate) fn as_dir(&self) -> Option<&Dir> {
        if let Self::Dir(dir) = self { Some(dir) } else { None }
    }

    pub(crate) fn as_file(&self) -> Option<&Content> {
        if let Self::File(content) = self { Some(content) } else { None }
    }

    pub(crate) fn type_name(&self) -> &'static str {
        match self {
            Self::File(_) => "file",
            Self::Dir(_) => "directory",
            Self::Symlink(_) => "symlink",
            Self::Fifo => "fifo",
            Self::Socket => "socket",
            Self::CharDevice(_) => "char_device",
            Self::BlockDevice(_) => "block_device",
        }
    }

    /// Equal type and bytes, however a file's were cut into chunks.
    pub(crate) fn same_content(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(ours), Self::File(theirs)) => ours.digest == theirs.digest,
            _ => self == other,
        }
    }
}

/// Marks the entries of a tree that are names of one inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) group: [u8; 16],
    pub(crate) count: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub(crate) meta: Meta,
    pub(crate) body: Body,
    pub(crate) link: Option<Link>,
}

impl Node {
    pub(crate) fn new(meta: Meta, body: Body) -> Self {
        Self { meta, body, link: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) name: FileName,
    pub(crate) node: Node,
}

/// A directory with its own metadata, which no parent holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tree {
    pub(crate) dir: Dir,
    pub(crate) meta: Meta,
}

impl From<Tree> for Node {
    fn from(tree: Tree) -> Self {
        Self::new(tree.meta, Body::Dir(tree.dir))
    }
}
