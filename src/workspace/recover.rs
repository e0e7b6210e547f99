//! Rebuilds a mount point's splits from its journal and staging files.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};

use super::Workspace;
use super::inode::*;
use super::journal::{Journal, Key};
use super::state::State;
use crate::base::error::IoContext;
use crate::base::files::entries_of;
use crate::base::id::Token;
use crate::tree::Timestamp;
use crate::{Error, Result};

pub(super) fn replay(journal: &Journal) -> Result<HashMap<Token, State>> {
    let mut splits = HashMap::new();
    journal.replay(|attempt, key, value| {
        let headless = || Error::corrupt("a split has no header");
        match key {
            Key::Header => {
                let header =
                    serde_json::from_slice(value).map_err(|cause| Error::corrupt(cause.to_string()))?;
                splits.insert(attempt, State::new(header));
            }
            Key::Inode(ino) => {
                let state = splits.get_mut(&attempt).ok_or_else(headless)?;
                state.inodes.insert(ino, Inode { names: (ino == Ino::ROOT).into(), ..Inode::decode(value)? });
                state.last_number = ino.0;
            }
            Key::Entry(dir, name) => {
                let ino = value
                    .try_into()
                    .map(u64::from_be_bytes)
                    .map_err(|_| Error::corrupt("an entry is invalid"))?;
                splits.get_mut(&attempt).ok_or_else(headless)?.attach(dir, &name, Ino(ino))?;
            }
        }
        Ok(())
    })?;
    Ok(splits)
}

impl Workspace {
    /// Takes sizes from the staging files, queues what is not uploaded, and deletes what nothing names.
    pub(super) fn match_staging(&self) -> Result<()> {
        let (mut state, mut named) = (self.state.lock(), HashSet::new());
        for inode in state.inodes.values_mut() {
            let Data::File(file) = &mut inode.data else { continue };
            let Backing::Staged(id) = file.backing else { continue };
            named.insert(id.0);
            // A power loss may have taken a file that was never synced. It comes back empty, as on ext4.
            let path = self.staging_path(id);
            let metadata = File::options()
                .create(true)
                .append(true)
                .open(&path)
                .and_then(|file| file.metadata())
                .at("open", &path)?;
            file.size = metadata.len();
            if std::mem::take(&mut file.times_pending) {
                let written = Timestamp::from(metadata.modified().at("read", &path)?).max(inode.meta.mtime);
                (inode.meta.mtime, inode.ctime, inode.written) = (written, written, written);
            }
        }
        state.last_number = named.iter().copied().fold(state.last_number, u64::max);
        let mut inos: Vec<_> = state.inodes.keys().copied().collect();
        inos.sort_unstable();
        inos.into_iter().for_each(|ino| state.enqueue(ino));
        for entry in entries_of(&self.staging_dir) {
            if !entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok())
                .is_some_and(|id| named.contains(&id))
            {
                fs::remove_file(entry.path()).at("delete", entry.path())?;
            }
        }
        Ok(())
    }
}
