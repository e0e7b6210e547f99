//! Brings a base bundle's directories into a split, when their entries are first needed.

use std::collections::HashMap;

use super::acl;
use super::attributes::CAPABILITY;
use super::ids::Ino;
use super::inode::{Data, Inode, Owner};
use super::table::State;
use crate::Result;
use crate::storage::cas::{Digest, Reader};
use crate::storage::tree::{Body, Dir, Entry, Node};

pub(super) type Fetched = HashMap<Digest, Vec<Entry>>;

/// Reads a directory, and every one below it that holds a hard link: all names of an inode must come in
/// together, or a write through one would miss the others. So the root brings them all.
pub(super) fn fetch(store: &Reader, top: &Dir) -> Result<Fetched> {
    let (mut fetched, mut pending) = (Fetched::new(), vec![*top]);
    while let Some(dir) = pending.pop() {
        let entries: Vec<_> = store.entries(&dir).collect::<Result<_>>()?;
        pending.extend(
            entries.iter().filter_map(|entry| entry.node.body.as_dir()).filter(|below| below.linked > 0),
        );
        fetched.insert(dir.root, entries);
    }
    Ok(fetched)
}

/// Whether owning an entry would let a guest neither read more than anyone can, nor gain a privilege.
fn can_be_lent(Node { meta, body, .. }: &Node) -> bool {
    let is_guarded = meta.xattrs.contains_key(acl::ACCESS) || meta.xattrs.contains_key(CAPABILITY);
    match body {
        Body::File(_) => !is_guarded && meta.mode & 0o6044 == 0o044,
        Body::Dir(_) => !is_guarded && meta.mode & 0o055 == 0o055,
        Body::Symlink(_) => true,
        _ => false,
    }
}

pub(super) fn load(state: &mut State, top: Ino, fetched: &Fetched) -> Result<()> {
    let (mut pending, mut groups) = (vec![top], HashMap::new());
    while let Some(dir) = pending.pop() {
        let data = state.edit(dir)?.dir()?;
        let Some(entries) = data.unloaded.and_then(|base| fetched.get(&base.root)) else { continue };
        (data.unloaded, data.subdirs) = (None, 0);
        for Entry { name, node } in entries {
            let owner =
                if state.header.guest.is_some() && can_be_lent(node) { Owner::Lent } else { Owner::Base };
            let mut insert = || state.insert(Inode::from_base(node.clone(), owner));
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
