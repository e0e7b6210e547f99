//! One change to a file's bytes, to be made both in a split and in a plain directory.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{FallocateFlags, SeekFrom};
use rustix::io::Errno;

use crate::support::Mapping;
use crate::support::{Host, random_bytes};

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    Write {
        offset: u64,
        len: u64,
    },
    /// Within the file's size, and followed by `msync`.
    Mapped {
        offset: u64,
        len: u64,
    },
    Append {
        len: u64,
    },
    Truncate {
        size: u64,
    },
    Punch {
        offset: u64,
        len: u64,
    },
    Allocate {
        offset: u64,
        len: u64,
    },
}

impl Edit {
    pub fn apply(self, path: &Path) -> io::Result<()> {
        let bytes = |offset: u64, len: u64| random_bytes(offset << 24 ^ len, len as usize);
        let open = || File::options().write(true).open(path);
        let fallocate = |flags, offset, len| Ok(rustix::fs::fallocate(open()?, flags, offset, len)?);
        match self {
            Self::Write { offset, len } => open()?.write_all_at(&bytes(offset, len), offset),
            Self::Mapped { offset, len } => {
                let mut mapping = Mapping::of(path)?;
                mapping.write(offset, &bytes(offset, len))?;
                mapping.sync()
            }
            Self::Append { len } => File::options().append(true).open(path)?.write_all(&bytes(0, len)),
            Self::Truncate { size } => open()?.set_len(size),
            Self::Punch { offset, len } => {
                fallocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len)
            }
            Self::Allocate { offset, len } => fallocate(FallocateFlags::empty(), offset, len),
        }
    }

    /// Applies it to the file `name` in the split `s`, and in `src`.
    #[track_caller]
    pub fn apply_to_both(self, host: &Host, name: &str) {
        for dir in ["s", "src"] {
            let result = self.apply(&host.path(dir).join(name));
            assert!(result.is_ok(), "{self:?} in {dir}/{name}: {result:?}");
        }
    }
}

/// A file's bytes as a program sees them that skips what `SEEK_DATA` and `SEEK_HOLE` call holes.
pub fn read_skipping_holes(path: &Path) -> Vec<u8> {
    let file = File::open(path).unwrap();
    let (mut bytes, mut end) = (vec![0; file.metadata().unwrap().len() as usize], 0);
    loop {
        let start = match rustix::fs::seek(&file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return bytes,
            found => found.unwrap(),
        };
        end = rustix::fs::seek(&file, SeekFrom::Hole(start)).unwrap();
        assert!(start < end, "{} has both data and a hole at {start}", path.display());
        file.read_exact_at(&mut bytes[start as usize..end as usize], start).unwrap();
    }
}

#[track_caller]
pub fn assert_same_bytes(expected: &Path, actual: &[u8], when: &str) {
    let expected = fs::read(expected).unwrap();
    assert_eq!(actual.len(), expected.len(), "the size, {when}");
    if actual != expected {
        let first = actual.iter().zip(&expected).position(|(actual, expected)| actual != expected).unwrap();
        panic!("byte {first} is {} and not {}, {when}", actual[first], expected[first]);
    }
}
