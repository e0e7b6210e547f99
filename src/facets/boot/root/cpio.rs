//! The archive that the kernel unpacks: `Documentation/driver-api/early-userspace/buffer-format.rst`.

use std::collections::HashSet;

use crate::storage::cas::{Content, Reader, Splice};
use crate::{Error, Result};

const DIRECTORY_MODE: u32 = 0o040_755;
const FILE_MODE: u32 = 0o100_644;

/// An uncompressed archive at the end of a file. Its members belong to root, and have no times.
pub(super) struct Cpio<'a> {
    out: Splice<'a>,
    dirs: HashSet<String>,
}

impl<'a> Cpio<'a> {
    pub(super) fn after(out: Splice<'a>) -> Self {
        Self { out, dirs: HashSet::new() }
    }

    pub(super) fn add_text(&mut self, path: &str, text: &str) -> Result<()> {
        self.add(path, text.len() as u64, |out| out.push_bytes(text.as_bytes()))
    }

    pub(super) fn add_file(&mut self, path: &str, source: &Reader, content: &Content) -> Result<()> {
        self.add(path, content.size, |out| out.push_file(source, content))
    }

    /// Adds the directories above `path`, and a file that `fill` gives `size` bytes.
    pub(super) fn add(
        &mut self,
        path: &str,
        size: u64,
        fill: impl FnOnce(&mut Splice<'a>) -> Result<()>,
    ) -> Result<()> {
        for (end, _) in path.match_indices('/') {
            if self.dirs.insert(path[..end].to_owned()) {
                self.header(&path[..end], DIRECTORY_MODE, 0)?;
            }
        }
        // The kernel's own field for the size of an initrd has 32 bits too.
        if self.out.size().saturating_add(size) > u32::MAX.into() {
            return Err(Error::bad_input("with its image, the initrd would pass the limit of 4 GiB")
                .hint("make the root smaller; a sparse file counts with its holes"));
        }
        self.header(path, FILE_MODE, size as u32)?;
        fill(&mut self.out)
    }

    fn header(&mut self, path: &str, mode: u32, size: u32) -> Result<()> {
        self.align()?;
        // Inode, mode, owner, group, links, mtime, size, two devices, the name's size and a checksum.
        let fields = [0, mode, 0, 0, 1, 0, size, 0, 0, 0, 0, path.len() as u32 + 1, 0];
        let fields = fields.map(|field| format!("{field:08x}")).concat();
        self.out.push_bytes(format!("070701{fields}{path}\0").as_bytes())?;
        self.align()
    }

    fn align(&mut self) -> Result<()> {
        self.out.push_zeros(self.out.size().next_multiple_of(4) - self.out.size())
    }

    pub(super) fn finish(mut self) -> Result<Content> {
        self.header("TRAILER!!!", 0, 0)?;
        self.out.finish()
    }
}
