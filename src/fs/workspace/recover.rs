//! Rebuilds a mount point's splits from its journal and staging files.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::path::Path;

use super::edit::trim;
use super::ids::Ino;
use super::inode::{Data, Inode};
use super::journal::{Journal, Key};
use super::patches::{Patch, Patches};
use super::staging::Staging;
use super::table::State;
use crate::base::error::IoContext;
use crate::base::files::read_range;
use crate::storage::tree::Timestamp;
use crate::{Error, Result};

/// Deletes the staging files that no split names.
pub(super) fn recover(journal: &Journal, staging: &Staging) -> Result<Vec<State>> {
    let mut splits = HashMap::new();
    journal.replay(|attempt, key, value| {
        if let Key::Header = key {
            let header = serde_json::from_slice(value).map_err(|cause| Error::corrupt(cause.to_string()))?;
            splits.insert(attempt, State::new(header));
            return Ok(());
        }
        replay(splits.get_mut(&attempt).ok_or_else(|| Error::corrupt("a split has no header"))?, key, value)
    })?;
    staging.keep_only(&splits.keys().copied().collect::<Vec<_>>());
    splits.into_values().map(|state| match_staging(state, staging)).collect()
}

fn replay(state: &mut State, key: Key, value: &[u8]) -> Result<()> {
    match key {
        Key::Header => {}
        Key::Inode(ino) => {
            state.inodes.insert(ino, Inode { names: (ino == Ino::ROOT).into(), ..Inode::decode(value)? });
            state.last_number = ino.0;
        }
        Key::Entry(dir, name) => {
            let ino = value.try_into().map_err(|_| Error::corrupt("an entry is invalid"))?;
            state.attach(dir, &name, Ino(u64::from_be_bytes(ino)))?;
        }
        Key::Patch(ino, start) => match state.staged(ino) {
            Some(staged) => staged.patches.insert(start, Patch::decode(value)?),
            // Its file was open and had no name.
            None => {
                state.note_patch(ino, start);
                state.last_number = state.last_number.max(ino.0);
            }
        },
    }
    Ok(())
}

fn match_staging(mut state: State, staging: &Staging) -> Result<State> {
    let split = state.header.attempt.id;
    let named: HashSet<_> = state.inodes.values().filter_map(Inode::staging_id).collect();
    state.last_number = named.iter().map(|id| id.0).fold(state.last_number, u64::max);
    staging.sweep(split, |id| named.contains(&id));
    staging.create_dir(split)?;
    let mut files: Vec<_> = state.named_files().map(|(ino, _)| ino).collect();
    files.sort_unstable();
    for ino in files {
        let inode = state.get(ino)?;
        if let Some(id) = inode.staging_id() {
            match_file(inode, &staging.path((split, id)))?;
            state.note_patches(ino)?;
        }
        state.offer_for_upload(ino);
    }
    Ok(state)
}

/// Takes the size and the times from the staging file.
fn match_file(inode: &mut Inode, path: &Path) -> Result<()> {
    let Data::File(file) = &mut inode.data else { return Ok(()) };
    let Some(staged) = &mut file.staged else { return Ok(()) };
    // A power loss may have taken one that was never synced. What was written to it is gone, as on ext4.
    let staging =
        File::options().read(true).write(true).create(true).truncate(false).open(path).at("open", path)?;
    let metadata = staging.metadata().at("read", path)?;
    drop_unwritten(&mut staged.patches, &staging).at("read", path)?;
    if staged.has_tail {
        file.size = file.kept.max(metadata.len());
    } else {
        trim(&staging, file.kept).at("write", path)?;
    }
    file.lost.remove(file.size..u64::MAX);
    if std::mem::take(&mut file.times_pending) {
        inode.mark_written(Timestamp::from(metadata.modified().at("read", path)?).max(inode.meta.mtime));
    }
    Ok(())
}

/// Drops the patches whose bytes did not reach the disk.
fn drop_unwritten(patches: &mut Patches, staging: &File) -> std::io::Result<()> {
    for (start, patch) in patches.unsynced().collect::<Vec<_>>() {
        if Some(crc32fast::hash(&read_range(staging, start..patch.end)?)) != patch.checksum {
            patches.remove(start);
        }
    }
    Ok(())
}
