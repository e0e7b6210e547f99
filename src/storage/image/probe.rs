//! An image that ends within its only file, to learn what a kernel makes of a read that is cut short.

use super::erofs::{
    BLOCK_BYTES, DIRECTORY_TYPE, Dirent, Inode, ROOT_OFFSET, SUPERBLOCK_OFFSET, encode_listing,
    encode_superblock, types_of,
};
use super::span::Span;
use crate::Result;
use crate::storage::cas::{Content, Digest};
use crate::storage::tree::{Body, Dir, Meta, Node, Timestamp, Tree};

pub(crate) const CUT_FILE: &str = "cut";
/// Where the block of [`CUT_FILE`] begins that the image has only half of. No page is larger.
pub(crate) const CUT_OFFSET: u64 = 64 << 10;

/// A block of inodes, the root's listing, and what there is of [`CUT_FILE`].
pub(crate) fn cut_image() -> Result<Vec<u8>> {
    let (unused, meta) = (Digest([0; 32]), Meta::plain(0o500, Timestamp::default()));
    let size = CUT_OFFSET + BLOCK_BYTES;
    let dir = Dir { root: unused, shape: unused, subdirs: 0, files: 1, bytes: size, linked: 0 };
    let body = Body::File(Content { size, digest: unused, chunks: None });
    let file = Inode::new(Node { meta: meta.clone(), body, link: None }, 0)?;
    let tree = Tree { dir, meta };
    let root = Inode::new(tree.clone().into(), BLOCK_BYTES)?;
    let root_at = Span {
        inode_bytes: ROOT_OFFSET,
        listing_bytes: BLOCK_BYTES,
        data_bytes: 2 * BLOCK_BYTES,
        ..Span::default()
    };
    let file_at = root_at + root.span();
    let dots = |name| Dirent { name, number: root.number(root_at), file_type: DIRECTORY_TYPE };
    let (number, file_type) = (file.number(file_at), types_of(&file.node.body).0);
    let listing = [dots(b"."), dots(b".."), Dirent { name: CUT_FILE.as_bytes(), number, file_type }];

    let mut image = Vec::new();
    for (offset, part) in [
        (SUPERBLOCK_OFFSET, encode_superblock(&tree, 2, file_at.data_bytes + size)),
        (root.offset(root_at), root.encode(root_at)),
        (file.offset(file_at), file.encode(file_at)),
        (root_at.listing_bytes, encode_listing(&listing)),
        (file_at.data_bytes, vec![1; (size - BLOCK_BYTES / 2) as usize]),
    ] {
        image.resize(offset as usize, 0);
        image.extend(part);
    }
    Ok(image)
}
