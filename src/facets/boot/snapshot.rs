//! Makes a snapshot from a manifest, and switches to it.

use std::collections::HashMap;

use super::head::{HEAD_KEY, Head, Kept, SnapshotId};
use super::layout::{DISPLACED_SUFFIX, Layout};
use super::manifest::Manifest;
use super::place::{BOOTLOADERS, OBJECTS};
use super::served::{Files, Object, Served, is_in_record, object_link};
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::id::new_ksuid;
use crate::base::units::{Time, now};
use crate::storage::cas::Writer;
use crate::storage::store::Change;
use crate::storage::tree::{Body, Draft, Meta, Node, Snapshot, Timestamp, TreePath};

/// What a command did, and the snapshot that is served after it.
pub(crate) enum Outcome {
    Switched(SnapshotId),
    Unchanged(Option<SnapshotId>),
    Held(Option<SnapshotId>),
}

/// Applies `edit` to the record and the current manifest, again if another writer comes between, and
/// serves the result.
pub(super) fn commit(
    writer: &Writer,
    reason: &str,
    mut edit: impl FnMut(&mut Head, &mut Manifest) -> Result<()>,
) -> Result<Outcome> {
    let (mut made, mut displaced) = (None, Vec::new());
    let slot = writer.publish::<Head>(HEAD_KEY, |slot| {
        (made, displaced) = (None, Vec::new());
        let mut head = slot.get().cloned().unwrap_or_default();
        let before = head.manifest(writer.cas())?;
        let mut after = before.clone();
        edit(&mut head, &mut after)?;
        if after == before {
            return Ok(Change::Keep);
        }
        after.renew_layout();
        let manifest = after.store(writer)?;
        let current = head.snapshots.iter_mut().find(|kept| Some(&kept.id) == head.current.as_ref());
        if let Some(current) = current.filter(|_| after.chooses_the_same_as(&before)) {
            // Only what `explain` says has changed.
            current.manifest = manifest;
        } else {
            let (id, time): (SnapshotId, _) = (new_ksuid().parse()?, now());
            let (layout, earlier) = (Layout::of(&after, writer)?, earlier_files(writer, &head)?);
            displaced = layout.displaced;
            displaced.retain(|path| {
                let aside = format!("{path}{DISPLACED_SUFFIX}");
                earlier.get(&aside).is_none_or(|object| object.content != layout.files[&aside])
            });
            let (recorded, mut others): (Files, Files) =
                layout.files.into_iter().partition(|(path, _)| is_in_record(path));
            let items = after.machines.values().flat_map(|machine| machine.items.values());
            others.extend(items.map(|item| (format!("{OBJECTS}/{}", item.digest), *item)));
            head.served = head.served.switch_to(&recorded, time);
            let tree = write_tree(writer, &head.served, others, &earlier, time)?;
            let previous = head.current.replace(id.clone());
            made = Some(id.clone());
            head.snapshots.push(Kept { id, time, reason: reason.to_owned(), previous, tree, manifest });
        }
        failpoint("boot.built")?;
        Ok(Change::Put(head))
    })?;
    for path in displaced {
        tracing::warn!(
            "assignments need {path}, so the file that was put there is now {path}{DISPLACED_SUFFIX}"
        );
    }
    Ok(made.map_or_else(
        || Outcome::Unchanged(slot.into_record().and_then(|head| head.current)),
        Outcome::Switched,
    ))
}

/// The regular files of the current snapshot's tree.
fn earlier_files(writer: &Writer, head: &Head) -> Result<HashMap<String, Object>> {
    let mut files = HashMap::new();
    let Some(Kept { tree, .. }) = head.current() else { return Ok(files) };
    tree.reader(writer.cas()).walk(&tree.tree.dir, &mut |path, node| {
        if let Body::File(content) = node.body {
            let path = String::from_utf8_lossy(&path.to_bytes()).into_owned();
            files.insert(path, Object { content, mtime: node.meta.mtime.seconds });
        }
        Ok(())
    })?;
    Ok(files)
}

/// The same layout as the top of the boot tree, so that the same links and configs work in it.
///
/// What is unchanged keeps its mtime, and directories have none, so a change stores few pages.
fn write_tree(
    writer: &Writer,
    served: &Served,
    others: Files,
    earlier: &HashMap<String, Object>,
    time: Time,
) -> Result<Snapshot> {
    let mut draft = Draft::default();
    let mut insert = |path: String, node: Node| draft.insert(&TreePath::parse(path)?, node);
    for (path, content) in others {
        let unchanged = earlier.get(&path).filter(|object| object.content.digest == content.digest);
        let mtime = unchanged.map_or(served.clock, |object| object.mtime);
        insert(path, Object { content, mtime }.into())?;
    }
    for (digest, &object) in &served.objects {
        insert(format!("{OBJECTS}/{digest}"), object.into())?;
    }
    for (path, digest) in served.paths() {
        let object = served.objects[&digest];
        let node = if path.starts_with(BOOTLOADERS) {
            object.into()
        } else {
            let meta = Meta::plain(0o777, Timestamp { seconds: object.mtime, nanos: 0 });
            Node::new(meta, Body::Symlink(object_link(&path, digest).as_bytes().into()))
        };
        insert(path, node)?;
    }
    let mut tree = draft.store(writer, &Meta::plain(0o755, Timestamp::default()))?;
    tree.meta.mtime = time.into();
    Snapshot::of(writer, tree)
}
