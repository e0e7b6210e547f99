//! One thread's random edits, each made in the split and then in the plain directory.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use fastrand::Rng;

use crate::splits::drop_pages;
use crate::splits::edit::{Edit, assert_same_bytes, read_skipping_holes};

const PAGE: u64 = 4096;
const LARGEST_FILE: u64 = 4 << 20;

pub struct Worker {
    pub random: Rng,
    pub plain: PathBuf,
    pub split: PathBuf,
    /// The files that only this worker changes.
    pub names: Vec<String>,
}

/// An edit that the split did not acknowledge, so any part of it may have been made.
#[derive(Debug)]
pub struct Refused {
    name: String,
    pub edit: Edit,
    pub error: io::Error,
}

impl Worker {
    /// At, or next to, the edge of a page or of the file, or anywhere.
    fn position(&mut self, size: u64) -> u64 {
        let anywhere = self.random.u64(..=size + size / 8 + PAGE);
        let edge = [0, size, anywhere, anywhere, anywhere / PAGE * PAGE][self.random.usize(..5)];
        (edge + self.random.u64(..3)).saturating_sub(1).min(LARGEST_FILE)
    }

    fn choose_edit(&mut self, size: u64) -> Edit {
        let (offset, len) =
            (self.position(size), [1, 100, PAGE, 5000, 70_000, 400_000][self.random.usize(..6)]);
        match self.random.usize(..12) {
            0..=2 if offset < size => Edit::Mapped { offset, len: len.min(size - offset) },
            3 if size < LARGEST_FILE => Edit::Append { len },
            // Mostly near the end, or soon no stored byte would be left.
            4 => Edit::Truncate { size: size.saturating_sub(len) },
            5 => Edit::Truncate { size: offset.max(size / 2) },
            6 | 7 => Edit::Punch { offset, len },
            8 => Edit::Allocate { offset, len },
            _ => Edit::Write { offset, len },
        }
    }

    pub fn edit(&mut self) -> Result<(), Refused> {
        let name = self.random.choice(&self.names).unwrap().clone();
        let edit = self.choose_edit(fs::metadata(self.plain.join(&name)).unwrap().len());
        match edit.apply(&self.split.join(&name)) {
            Ok(()) => {
                edit.apply(&self.plain.join(&name)).unwrap();
                Ok(())
            }
            Err(error) => Err(Refused { name, edit, error }),
        }
    }

    /// Completes a refused edit. It touches nothing else, so any harm beyond the edit's range stays to be found.
    pub fn complete(&self, Refused { name, edit, .. }: Refused) {
        let (plain, split) = (self.plain.join(&name), self.split.join(&name));
        let size = fs::metadata(&plain).unwrap().len();
        edit.apply(&plain).unwrap();
        let range = match edit {
            Edit::Append { len } => size..size + len,
            // Writeback is refused in whole pages, which then cannot be read to be mapped.
            Edit::Mapped { offset, len } => {
                offset / PAGE * PAGE..(offset + len).next_multiple_of(PAGE).min(size)
            }
            _ => return edit.apply(&split).unwrap(),
        };
        let bytes = &fs::read(&plain).unwrap()[range.start as usize..range.end as usize];
        File::options().write(true).open(&split).unwrap().write_all_at(bytes, range.start).unwrap();
    }

    /// Compares one of its files, as the daemon and not the kernel's cache has it.
    pub fn check_one(&mut self, when: &str) {
        let name = self.random.choice(&self.names).unwrap();
        self.check(name, when);
    }

    pub fn check(&self, name: &str, when: &str) {
        drop_pages(&self.split.join(name));
        let found = read_skipping_holes(&self.split.join(name));
        assert_same_bytes(&self.plain.join(name), &found, &format!("in {name}, {when}"));
    }
}
