//! A split's table as a reload hands it over.
//!
//! The journal will not do for that. It lacks what only matters while the kernel holds on: files with no
//! name, counts of writers, and splits that are sealed. So this is the whole table, in the journal's spelling.

use serde::{Deserialize, Serialize};

use super::ids::Ino;
use super::inode::{Data, Inode};
use super::patches::Patch;
use super::table::{Mode, State};
use crate::storage::tree::FileName;
use crate::{Error, Result};

#[derive(Serialize, Deserialize)]
pub(super) struct SavedTable {
    header: String,
    mode: Mode,
    last_number: u64,
    inodes: Vec<SavedInode>,
    entries: Vec<(Ino, Vec<u8>, Ino)>,
}

#[derive(Serialize, Deserialize)]
struct SavedInode {
    ino: Ino,
    encoded: Vec<u8>,
    file: Option<SavedFile>,
}

#[derive(Serialize, Deserialize)]
struct SavedFile {
    size: u64,
    writers: u32,
    patches: Vec<(u64, Vec<u8>)>,
}

impl SavedInode {
    fn of(ino: Ino, inode: &Inode) -> Self {
        let file = if let Data::File(file) = &inode.data { Some(file) } else { None };
        let file = file.map(|file| {
            let patches = file.staged.iter().flat_map(|staged| staged.patches.overlapping(0..u64::MAX));
            let patches = patches.map(|(start, patch)| (start, patch.encode())).collect();
            SavedFile { size: file.size, writers: file.writers, patches }
        });
        Self { ino, encoded: inode.encode(), file }
    }

    fn restore(self) -> Result<Inode> {
        let mut inode = Inode { names: (self.ino == Ino::ROOT).into(), ..Inode::decode(&self.encoded)? };
        let Some(saved) = self.file else { return Ok(inode) };
        let file = inode.file()?;
        (file.size, file.writers) = (saved.size, saved.writers);
        if let Some(staged) = &mut file.staged {
            for (start, patch) in saved.patches {
                staged.patches.insert(start, Patch::decode(&patch)?);
            }
        }
        Ok(inode)
    }
}

impl SavedTable {
    /// The journal must have heard of every change.
    pub(super) fn of(state: &State) -> Result<Self> {
        let header = serde_json::to_string(&state.header).map_err(|cause| Error::other(cause.to_string()))?;
        let (mut inodes, mut entries) = (Vec::new(), Vec::new());
        for (ino, inode) in &state.inodes {
            inodes.push(SavedInode::of(*ino, inode));
            if let Data::Dir(dir) = &inode.data {
                entries.extend(dir.after(0).map(|(_, name, child)| (*ino, name.as_bytes().to_vec(), child)));
            }
        }
        Ok(Self { header, mode: state.mode, last_number: state.last_number, inodes, entries })
    }

    pub(super) fn restore(self) -> Result<State> {
        let header = serde_json::from_str(&self.header).map_err(|cause| Error::corrupt(cause.to_string()))?;
        let mut state = State::new(header);
        (state.mode, state.last_number) = (self.mode, self.last_number);
        for saved in self.inodes {
            let (ino, is_file) = (saved.ino, saved.file.is_some());
            state.inodes.insert(ino, saved.restore()?);
            if is_file {
                state.note_patches(ino)?;
                state.offer_for_upload(ino);
            }
        }
        for (dir, name, child) in self.entries {
            state.attach(dir, &FileName::new(name)?, child)?;
        }
        Ok(state)
    }
}
