//! The one encoding of a directory entry. `docs/format.md` spells it out.

use super::node::{
    Body, Device, Dir, Entry, FileName, Link, MAX_NAME_BYTES, MAX_TARGET_BYTES, MAX_XATTR_BYTES, Meta, Node,
    Timestamp, Xattrs, xattr_bytes,
};
use crate::base::wire::{Decoder, Encode, require};
use crate::storage::cas::{Content, Digest, Item};
use crate::{Error, Result};

const HAS_LINK: u8 = 0x80;

impl Body {
    fn type_code(&self) -> u8 {
        match self {
            Self::File(_) => 1,
            Self::Dir(_) => 2,
            Self::Symlink(_) => 3,
            Self::Fifo => 4,
            Self::Socket => 5,
            Self::CharDevice(_) => 6,
            Self::BlockDevice(_) => 7,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::File(content) => content.encode(out),
            Self::Dir(dir) => dir.encode(out),
            Self::Symlink(target) => out.put_bytes(target),
            Self::Fifo | Self::Socket => {}
            Self::CharDevice(device) | Self::BlockDevice(device) => {
                out.put_uint(device.major.into());
                out.put_uint(device.minor.into());
            }
        }
    }

    fn decode(type_code: u8, input: &mut Decoder<'_>) -> Result<Self> {
        Ok(match type_code {
            1 => Self::File(Content::decode(input)?),
            2 => Self::Dir(Dir::decode(input)?),
            3 => {
                let target = input.bytes()?;
                require(
                    (1..=MAX_TARGET_BYTES).contains(&target.len()) && !target.contains(&0),
                    "a link's target is invalid",
                )?;
                Self::Symlink(target.into())
            }
            4 => Self::Fifo,
            5 => Self::Socket,
            6 => Self::CharDevice(Device { major: input.uint()?, minor: input.uint()? }),
            7 => Self::BlockDevice(Device { major: input.uint()?, minor: input.uint()? }),
            _ => return Err(Error::corrupt("an entry has an unknown type")),
        })
    }
}

impl Dir {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.root.0);
        out.extend(self.shape.0);
        [self.subdirs, self.files, self.bytes, self.linked].into_iter().for_each(|total| out.put_uint(total));
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let (root, shape) = (Digest(input.array()?), Digest(input.array()?));
        Ok(Self {
            root,
            shape,
            subdirs: input.uint()?,
            files: input.uint()?,
            bytes: input.uint()?,
            linked: input.uint()?,
        })
    }
}

impl Timestamp {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.put_int(self.seconds);
        out.put_uint(self.nanos.into());
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let time = Self { seconds: input.int()?, nanos: input.uint()? };
        require(time.nanos < 1_000_000_000, "a time has too many nanoseconds").map(|()| time)
    }
}

impl Meta {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        [self.mode.into(), self.uid, self.gid].into_iter().for_each(|field| out.put_uint(field.into()));
        self.mtime.encode(out);
        encode_xattrs(&self.xattrs, out);
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let (mode, uid, gid, mtime) =
            (input.uint()?, input.uint()?, input.uint()?, Timestamp::decode(input)?);
        require(mode <= 0o7777, "a mode has unknown bits")?;
        let mut xattrs = Xattrs::new();
        for _ in 0..input.uint::<u32>()? {
            let (name, value) = (input.bytes()?, input.bytes()?);
            require(
                (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(&0),
                "an xattr's name is invalid",
            )?;
            require(
                xattrs.last_key_value().is_none_or(|(last, _)| **last < *name),
                "xattrs are out of order",
            )?;
            xattrs.insert(name.into(), value.into());
        }
        require(xattr_bytes(&xattrs) <= MAX_XATTR_BYTES, "an entry's xattrs pass the limit of 1 MiB")?;
        Ok(Self { mode, uid, gid, mtime, xattrs })
    }
}

fn encode_xattrs(xattrs: &Xattrs, out: &mut Vec<u8>) {
    out.put_uint(xattrs.len() as u64);
    for (name, value) in xattrs {
        out.put_bytes(name);
        out.put_bytes(value);
    }
}

impl Node {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.body.type_code() | self.link.map_or(0, |_| HAS_LINK));
        self.meta.encode(out);
        self.body.encode(out);
        if let Some(link) = self.link {
            out.extend(link.group);
            out.put_uint(link.count.into());
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let head = input.byte()?;
        let mut node = Self::new(Meta::decode(input)?, Body::decode(head & !HAS_LINK, input)?);
        if head & HAS_LINK != 0 {
            let link = node.link.insert(Link { group: input.array()?, count: input.uint()? });
            require(link.count > 1 && node.body.as_dir().is_none(), "a hard link is invalid")?;
        }
        Ok(node)
    }
}

impl Entry {
    /// What the entry adds to its directory's shape digest.
    pub(super) fn encode_shape(&self, out: &mut Vec<u8>) {
        let Node { meta, body, .. } = &self.node;
        out.put_bytes(self.name.as_bytes());
        out.push(body.type_code());
        out.put_uint(meta.mode.into());
        encode_xattrs(&meta.xattrs, out);
        match body {
            Body::File(content) => out.extend(content.digest.0),
            Body::Dir(dir) => out.extend(dir.shape.0),
            other => other.encode(out),
        }
    }
}

impl Item for Entry {
    const TAG: u8 = b'D';
    const KEYED: bool = true;

    fn key(&self) -> &[u8] {
        self.name.as_bytes()
    }

    fn weight(&self) -> u64 {
        1
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_bytes(self.name.as_bytes());
        self.node.encode(out);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let name = FileName::new(input.bytes()?).map_err(|error| Error::corrupt(error.to_string()))?;
        Ok(Self { name, node: Node::decode(input)? })
    }
}
