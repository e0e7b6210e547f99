//! The bytes of an image.

use std::io::{self, Read, Write};
use std::ops::Range;

use bytes::Bytes;

use super::erofs::{
    BLOCK_BYTES, DIRECTORY_TYPE, Dirent, SUPERBLOCK_OFFSET, encode_listing, encode_superblock, types_of,
};
use super::place::{Image, Member, Parent, Placed};
use super::plan::{Block, DOTS};
use super::span::Area;
use crate::base::progress::Progress;
use crate::storage::cas::Content;
use crate::storage::tree::Body;
use crate::{Error, Result};

/// A stretch of an image.
#[derive(Clone, Copy)]
pub(crate) enum Piece<'a> {
    Metadata(&'a [u8]),
    File(&'a Content),
    Zeros(u64),
}

impl Piece<'_> {
    fn len(self) -> u64 {
        match self {
            Self::Metadata(bytes) => bytes.len() as u64,
            Self::File(content) => content.size,
            Self::Zeros(len) => len,
        }
    }
}

/// Takes a piece and its offset.
type TakePiece<'a> = &'a mut dyn FnMut(u64, Piece<'_>) -> Result<()>;

impl Image {
    /// Up to `len` bytes at `offset`: fewer only at the end.
    pub(crate) fn read_at(&self, offset: u64, len: u32) -> Result<Bytes> {
        let range = offset.min(self.size())..offset.saturating_add(len.into()).min(self.size());
        let mut out = vec![0; (range.end - range.start) as usize];
        self.pieces_near(&range, &mut |start, piece| {
            let (from, to) = (start.max(range.start), (start + piece.len()).min(range.end));
            if from >= to {
                return Ok(());
            }
            let part = &mut out[(from - range.start) as usize..(to - range.start) as usize];
            match piece {
                Piece::Metadata(bytes) => {
                    part.copy_from_slice(&bytes[(from - start) as usize..][..part.len()])
                }
                Piece::File(content) => {
                    part.copy_from_slice(&self.reader.read_at(content, from - start, part.len() as u32)?);
                }
                Piece::Zeros(_) => {}
            }
            Ok(())
        })?;
        Ok(out.into())
    }

    /// Gives `take` the whole image in order. It reads no file.
    pub(crate) fn pieces(&self, take: &mut dyn FnMut(Piece<'_>) -> Result<()>) -> Result<()> {
        let mut position = 0;
        self.pieces_near(&(0..self.size()), &mut |start, piece| {
            take(Piece::Zeros(start - position))?;
            position = start + piece.len();
            take(piece)
        })?;
        take(Piece::Zeros(self.size() - position))
    }

    pub(crate) fn export(&self, out: &mut dyn Write, progress: &Progress) -> Result<()> {
        progress.expect_bytes(self.size());
        let mut out = Counted { out, progress };
        self.pieces(&mut |piece| match piece {
            Piece::Metadata(bytes) => out.write_all(bytes).map_err(Error::from_io),
            Piece::File(content) => self.reader.copy_to(content, &mut out).map(|()| progress.add_file()),
            Piece::Zeros(len) => {
                io::copy(&mut io::repeat(0).take(len), &mut out).map(drop).map_err(Error::from_io)
            }
        })
    }

    /// The pieces that cover `range`, in order. What lies between them is zeros.
    fn pieces_near(&self, range: &Range<u64>, take: TakePiece<'_>) -> Result<()> {
        if range.start < BLOCK_BYTES {
            let superblock = encode_superblock(&self.tree, self.end.inodes, self.size());
            take(SUPERBLOCK_OFFSET, Piece::Metadata(&superblock))?;
        }
        self.search(Area::Inodes, range, &mut |Placed { inode, at, .. }| {
            take(inode.offset(*at), Piece::Metadata(&inode.encode(*at)))
        })?;
        self.search(Area::Listings, range, &mut |placed| self.listing_near(placed, range, take))?;
        self.search(Area::Data, range, &mut |Placed { inode, at, .. }| {
            inode.node.body.as_file().map_or(Ok(()), |content| take(at.data_bytes, Piece::File(content)))
        })
    }

    fn listing_near(&self, placed: &Placed, range: &Range<u64>, take: TakePiece<'_>) -> Result<()> {
        let start = placed.at.listing_bytes;
        if let Body::Symlink(target) = &placed.inode.node.body {
            return take(start, Piece::Metadata(target));
        }
        let Some(dir) = placed.as_parent() else { return Ok(()) };
        let plan = self.layouts.plan(&self.reader, &dir.dir)?;
        let end = (range.end - start).div_ceil(BLOCK_BYTES).min(plan.blocks.len() as u64);
        for index in range.start.saturating_sub(start) / BLOCK_BYTES..end {
            let block = self.listing_block(&dir, placed.parent, &plan.blocks[index as usize])?;
            take(start + index * BLOCK_BYTES, Piece::Metadata(&block))?;
        }
        Ok(())
    }

    fn listing_block(&self, dir: &Parent, above: u64, block: &Block) -> Result<Vec<u8>> {
        let dots =
            |at: usize| Dirent { name: DOTS[at], number: [dir.number, above][at], file_type: DIRECTORY_TYPE };
        let members = self.members(dir, block)?;
        let mut dirents: Vec<_> = block.dots.clone().map(dots).collect();
        for (name, member) in &members {
            let dirent = |placed: &Placed| Dirent {
                name: name.as_bytes(),
                number: placed.number(),
                file_type: types_of(&placed.inode.node.body).0,
            };
            dirents.push(match member {
                Member::Own(placed) => dirent(placed),
                Member::HardLink(link) => dirent(&self.linked(*link)?),
            });
        }
        dirents.sort();
        Ok(encode_listing(&dirents))
    }
}

/// Counts what passes, and stops when asked to, also within one large file.
struct Counted<'a> {
    out: &'a mut dyn Write,
    progress: &'a Progress,
}

impl Write for Counted<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.progress.check_stop().map_err(io::Error::other)?;
        self.out.write(bytes).inspect(|len| self.progress.add_bytes(*len as u64))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
