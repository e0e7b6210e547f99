//! The structures of EROFS, as `fs/erofs/erofs_fs.h` of Linux 6.1 defines them. No optional feature is used.

use super::span::Span;
use crate::base::text::show;
use crate::storage::tree::{Body, Device, Meta, Node, Tree, Xattrs};
use crate::{Error, Result};

pub(super) const BLOCK_BYTES: u64 = 4096;
/// Block numbers have 32 bits.
pub(super) const MAX_IMAGE_BYTES: u64 = u32::MAX as u64 * BLOCK_BYTES;
pub(super) const SUPERBLOCK_OFFSET: u64 = 1024;
/// Right after the superblock, which has only 16 bits to name the root with.
pub(super) const ROOT_OFFSET: u64 = SUPERBLOCK_OFFSET + 128;
pub(super) const DIRENT_BYTES: u64 = 12;
pub(super) const DIRECTORY_TYPE: u8 = 2;

/// The extended form, which alone has an mtime and 32 bits for owners. Inodes are aligned to this too.
const INODE_BYTES: u64 = 64;
/// An inode's number is its offset in these units.
const NUMBER_BYTES: u64 = 32;
const XATTR_HEADER_BYTES: u64 = 12;
/// An inode has 16 bits for its xattrs' length: one for the header, and one for every 4 bytes after it.
const MAX_XATTR_BYTES: u64 = XATTR_HEADER_BYTES + 4 * (u16::MAX as u64 - 1);
const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

pub(super) fn whole_blocks(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK_BYTES).saturating_mul(BLOCK_BYTES)
}

/// The number that stands for the start of an xattr's name, and the rest of the name.
fn split_xattr_name(name: &[u8]) -> Option<(u8, &[u8])> {
    match name {
        ACCESS_ACL => Some((2, &[])),
        b"system.posix_acl_default" => Some((3, &[])),
        _ => [(1, "user."), (4, "trusted."), (6, "security.")].into_iter().find_map(|(index, prefix)| {
            Some((index, name.strip_prefix(prefix.as_bytes()).filter(|rest| !rest.is_empty())?))
        }),
    }
}

fn encode_xattrs(xattrs: &Xattrs) -> Result<Vec<u8>> {
    let mut out = vec![0; if xattrs.is_empty() { 0 } else { XATTR_HEADER_BYTES as usize }];
    for (name, value) in xattrs {
        let refuse = |why: &str| Error::bad_input(format!("its xattr {} {why}", show(name)));
        let (index, rest) = split_xattr_name(name)
            .ok_or_else(|| refuse("is no POSIX ACL, and is not under user, trusted or security"))?;
        let len = u16::try_from(value.len()).map_err(|_| refuse("passes the limit of 65,535 bytes"))?;
        out.extend([rest.len() as u8, index]);
        out.extend(len.to_le_bytes());
        out.extend(rest);
        out.extend(value);
        out.resize(out.len().next_multiple_of(4), 0);
    }
    if out.len() as u64 > MAX_XATTR_BYTES {
        return Err(Error::bad_input("its xattrs together pass the limit of 256 KiB"));
    }
    Ok(out)
}

/// The kernel's `new_encode_dev`.
fn encode_device(Device { major, minor }: Device) -> Result<u32> {
    if major >= 1 << 12 || minor >= 1 << 20 {
        return Err(Error::bad_input(format!("its device {major}:{minor} passes the limit of 4095:1048575")));
    }
    Ok((minor & 0xff) | major << 8 | (minor & !0xff) << 12)
}

/// The type in a directory entry, and the one in a mode.
pub(super) fn types_of(body: &Body) -> (u8, u16) {
    match body {
        Body::File(_) => (1, 0o100_000),
        Body::Dir(_) => (DIRECTORY_TYPE, 0o040_000),
        Body::CharDevice(_) => (3, 0o020_000),
        Body::BlockDevice(_) => (4, 0o060_000),
        Body::Fifo => (5, 0o010_000),
        Body::Socket => (6, 0o140_000),
        Body::Symlink(_) => (7, 0o120_000),
    }
}

/// A node that EROFS can hold.
pub(super) struct Inode {
    pub(super) node: Node,
    size: u64,
    device: u32,
    xattrs: Vec<u8>,
}

impl Inode {
    /// `listing_size` counts only for a directory.
    pub(super) fn new(node: Node, listing_size: u64) -> Result<Self> {
        let (size, device) = match &node.body {
            Body::File(content) => (content.size, 0),
            Body::Dir(_) => (listing_size, 0),
            Body::Symlink(target) => (target.len() as u64, 0),
            Body::CharDevice(device) | Body::BlockDevice(device) => (0, encode_device(*device)?),
            Body::Fifo | Body::Socket => (0, 0),
        };
        Ok(Self { xattrs: encode_xattrs(&node.meta.xattrs)?, node, size, device })
    }

    /// A link's target, if it fits in one block with the inode.
    fn inline_target(&self) -> Option<&[u8]> {
        let Body::Symlink(target) = &self.node.body else { return None };
        (INODE_BYTES + self.xattrs.len() as u64 + self.size <= BLOCK_BYTES).then_some(target)
    }

    fn record_bytes(&self) -> u64 {
        let after = self.xattrs.len() + self.inline_target().map_or(0, <[u8]>::len);
        (INODE_BYTES + after as u64).next_multiple_of(INODE_BYTES)
    }

    /// What it takes itself, which for a directory leaves out the entries.
    pub(super) fn span(&self) -> Span {
        let (record, blocks) = (self.record_bytes(), whole_blocks(self.size));
        let (inode_bytes, listing_bytes, data_bytes) = match self.node.body {
            // With room to step over the end of a block, wherever it comes to lie.
            _ if self.inline_target().is_some() => (2 * record - INODE_BYTES, 0, 0),
            Body::File(_) => (record, 0, blocks),
            _ => (record, blocks, 0),
        };
        Span { inode_bytes, listing_bytes, data_bytes, inodes: 1, private_inodes: self.is_private().into() }
    }

    fn is_private(&self) -> bool {
        let Meta { mode, xattrs, .. } = &self.node.meta;
        let open = match self.node.body {
            Body::Dir(_) => 0o555,
            Body::File(_) => 0o444,
            _ => 0,
        };
        mode & open != open || xattrs.keys().any(|name| name == ACCESS_ACL || name.starts_with(b"trusted."))
    }

    /// Where it lies, if its room begins `at`. The kernel refuses an inline target that crosses a block's end.
    pub(super) fn offset(&self, at: Span) -> u64 {
        let crosses = at.inode_bytes % BLOCK_BYTES + self.record_bytes() > BLOCK_BYTES;
        if crosses && self.inline_target().is_some() { whole_blocks(at.inode_bytes) } else { at.inode_bytes }
    }

    pub(super) fn number(&self, at: Span) -> u64 {
        self.offset(at) / NUMBER_BYTES
    }

    pub(super) fn encode(&self, at: Span) -> Vec<u8> {
        const EXTENDED: u16 = 1;
        const FLAT_INLINE: u16 = 2 << 1;
        let (Node { meta, body, link }, span) = (&self.node, self.span());
        let first_block_or_device = match (span.listing_bytes, span.data_bytes) {
            (0, 0) => self.device,
            (0, _) => (at.data_bytes / BLOCK_BYTES) as u32,
            _ => (at.listing_bytes / BLOCK_BYTES) as u32,
        };
        let links = match body {
            Body::Dir(dir) => u32::try_from(dir.subdirs.saturating_add(2)).unwrap_or(1),
            _ => link.map_or(1, |link| link.count),
        };
        let xattr_units = self.xattrs.len().checked_sub(XATTR_HEADER_BYTES as usize).map_or(0, |n| n / 4 + 1);
        let mut out = Vec::with_capacity(self.record_bytes() as usize);
        out.extend((EXTENDED | self.inline_target().map_or(0, |_| FLAT_INLINE)).to_le_bytes());
        out.extend((xattr_units as u16).to_le_bytes());
        out.extend((types_of(body).1 | meta.mode).to_le_bytes());
        out.extend([0; 2]);
        out.extend(self.size.to_le_bytes());
        out.extend(first_block_or_device.to_le_bytes());
        out.extend((self.number(at) as u32).to_le_bytes());
        out.extend(meta.uid.to_le_bytes());
        out.extend(meta.gid.to_le_bytes());
        out.extend(meta.mtime.seconds.to_le_bytes());
        out.extend(meta.mtime.nanos.to_le_bytes());
        out.extend(links.to_le_bytes());
        out.resize(INODE_BYTES as usize, 0);
        out.extend(&self.xattrs);
        out.extend(self.inline_target().unwrap_or_default());
        out
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Dirent<'a> {
    pub(super) name: &'a [u8],
    pub(super) number: u64,
    pub(super) file_type: u8,
}

/// One block of a directory, without the zeros at its end.
pub(super) fn encode_listing(sorted: &[Dirent<'_>]) -> Vec<u8> {
    let (mut out, mut name_offset) = (Vec::new(), sorted.len() * DIRENT_BYTES as usize);
    for dirent in sorted {
        out.extend(dirent.number.to_le_bytes());
        out.extend((name_offset as u16).to_le_bytes());
        out.extend([dirent.file_type, 0]);
        name_offset += dirent.name.len();
    }
    sorted.iter().for_each(|dirent| out.extend(dirent.name));
    out
}

/// The superblock up to its UUID. The rest is zeros.
pub(super) fn encode_superblock(tree: &Tree, inodes: u64, image_bytes: u64) -> Vec<u8> {
    const MAGIC: u32 = 0xe0f5_e1e2;
    const NO_CHECKSUM: u32 = 0;
    const TIMES_ARE_MTIMES: u32 = 2;
    let mut out: Vec<u8> = [MAGIC, NO_CHECKSUM, TIMES_ARE_MTIMES].map(u32::to_le_bytes).concat();
    out.extend([BLOCK_BYTES.ilog2() as u8, 0]);
    out.extend(((ROOT_OFFSET / NUMBER_BYTES) as u16).to_le_bytes());
    out.extend(inodes.to_le_bytes());
    out.extend(tree.meta.mtime.seconds.to_le_bytes());
    out.extend(tree.meta.mtime.nanos.to_le_bytes());
    out.extend(((image_bytes / BLOCK_BYTES) as u32).to_le_bytes());
    // Inodes count from block 0, and no xattrs are shared.
    out.extend([0; 8]);
    // Unlike the root page's digest, the shape does not depend on how a store cuts files.
    out.extend(&tree.dir.shape.0[..16]);
    out
}
