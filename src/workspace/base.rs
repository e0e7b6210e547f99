//! Brings a base bundle's directories into a split, when their entries are first needed.

use std::collections::HashMap;

use parking_lot::MutexGuard;

use super::Workspace;
use super::inode::{Data, Ino, Inode};
use super::state::State;
use crate::Result;
use crate::tree::{Dir, Entry};

impl Workspace {
    /// Locks the split with these directories loaded. The store is read with the lock released.
    pub(super) fn lock_loaded(&self, dirs: &[Ino]) -> Result<MutexGuard<'_, State>> {
        loop {
            let mut state = self.state.lock();
            let mut unloaded = None;
            for ino in dirs {
                unloaded = unloaded.or(state.get(*ino)?.dir()?.unloaded.map(|base| (*ino, base)));
            }
            let Some((ino, base)) = unloaded else { return Ok(state) };
            drop(state);
            let mut fetched = HashMap::new();
            self.fetch(&base, &mut fetched)?;
            let mut state = self.state.lock();
            if state.get(ino)?.dir()?.unloaded.is_some() {
                load(&mut state, ino, &fetched, &mut HashMap::new())?;
                state.write_to(&self.shared.journal)?;
            }
        }
    }

    /// Reads a directory, and every one below it that holds a hard link: all names of an inode must
    /// come in together, or a write through one would miss the others. So the root brings them all.
    fn fetch(&self, top: &Dir, fetched: &mut Fetched) -> Result<()> {
        let mut pending = vec![*top];
        while let Some(dir) = pending.pop() {
            crate::base::patience::may_wait()?;
            let entries: Vec<_> = self.reader.entries(&dir).collect::<Result<_>>()?;
            pending.extend(
                entries.iter().filter_map(|entry| entry.node.body.as_dir()).filter(|below| below.linked > 0),
            );
            fetched.insert(dir.root, entries);
        }
        Ok(())
    }
}

type Fetched = HashMap<crate::cas::Digest, Vec<Entry>>;

fn load(state: &mut State, top: Ino, fetched: &Fetched, groups: &mut HashMap<[u8; 16], Ino>) -> Result<()> {
    let mut pending = vec![top];
    while let Some(dir) = pending.pop() {
        let data = state.edit(dir)?.dir()?;
        let Some(entries) = data.unloaded.and_then(|base| fetched.get(&base.root)) else { continue };
        (data.unloaded, data.subdirs) = (None, 0);
        for Entry { name, node } in entries {
            let mut insert = || state.insert(Inode::from_base(node.clone()));
            let ino = match node.link {
                Some(link) => *groups.entry(link.group).or_insert_with(insert),
                None => insert(),
            };
            state.set_entry(dir, name, Some(ino))?;
            if matches!(&state.get(ino)?.data, Data::Dir(below) if below.unloaded.is_some_and(|base| base.linked > 0))
            {
                pending.push(ino);
            }
        }
    }
    Ok(())
}
