//! Makes a snapshot from a manifest, and switches to it.

use std::sync::Arc;

use super::head::{HEAD_KEY, Head, Kept, SnapshotId};
use super::manifest::{Files, Manifest};
use super::place::{BOOTLOADERS, CONTROL, OBJECTS};
use super::served::{Served, object_link};
use crate::base::failpoint::failpoint;
use crate::base::id::new_ksuid;
use crate::base::units::{Time, now};
use crate::storage::cas::{Cas, Writer};
use crate::storage::store::Change;
use crate::storage::tree::{Body, Draft, Meta, Node, Snapshot, TreePath};
use crate::{Error, Result};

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
    edit: impl Fn(&mut Head, &mut Manifest) -> Result<()>,
) -> Result<Outcome> {
    let mut made = None;
    let slot = writer.publish::<Head>(HEAD_KEY, |slot| {
        made = None;
        let mut head = slot.get().cloned().unwrap_or_default();
        let before = head.manifest(writer.cas())?;
        let mut after = before.clone();
        edit(&mut head, &mut after)?;
        if after == before {
            return Ok(Change::Keep);
        }
        let manifest = after.store(writer)?;
        let current = head.snapshots.iter_mut().find(|kept| Some(&kept.id) == head.current.as_ref());
        if let Some(current) = current.filter(|_| after.chooses_the_same_as(&before)) {
            // Only what `explain` says has changed.
            current.manifest = manifest;
        } else {
            let (id, time): (SnapshotId, _) = (new_ksuid().parse()?, now());
            head.served = head.served.switch_to(&after.files(writer)?, time);
            let tree = write_tree(writer, &head.served, time)?;
            let previous = head.current.replace(id.clone());
            made = Some(id.clone());
            head.snapshots.push(Kept { id, time, reason: reason.to_owned(), previous, tree, manifest });
        }
        failpoint("boot.built")?;
        Ok(Change::Put(head))
    })?;
    Ok(made.map_or_else(
        || Outcome::Unchanged(slot.into_record().and_then(|head| head.current)),
        Outcome::Switched,
    ))
}

/// The same layout as the top of the boot tree, so that the same links and scripts work in it.
fn write_tree(writer: &Writer, served: &Served, time: Time) -> Result<Snapshot> {
    let mut draft = Draft::default();
    let mut insert = |path: String, node: Node| draft.insert(&TreePath::parse(path)?, node);
    for (digest, &object) in &served.objects {
        insert(format!("{OBJECTS}/{digest}"), object.into())?;
    }
    for (path, digest) in served.paths() {
        let link = || {
            Node::new(Meta::plain(0o777, time.into()), Body::Symlink(object_link(digest).as_bytes().into()))
        };
        let node = if path.starts_with(BOOTLOADERS) { served.objects[&digest].into() } else { link() };
        insert(path, node)?;
    }
    Snapshot::of(writer, draft.store(writer, &Meta::plain(0o755, time.into()))?)
}

/// The files that [`write_tree`] was given.
pub(super) fn read_files(cas: &Arc<Cas>, snapshot: &Snapshot) -> Result<Files> {
    let (mut files, mut links) = (Files::new(), Vec::new());
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    snapshot.reader(cas).walk(&snapshot.tree.dir, &mut |path, node| {
        match &node.body {
            Body::File(content) => files.extend([(text(&path.to_bytes()), *content)]),
            Body::Symlink(target) => links.push((text(&path.to_bytes()), text(target))),
            _ => {}
        }
        Ok(())
    })?;
    for (path, target) in links {
        let content = files.get(target.trim_start_matches("../")).copied();
        let content =
            content.ok_or_else(|| Error::corrupt(format!("a boot snapshot lacks the object of {path}")))?;
        files.insert(path, content);
    }
    files.retain(|path, _| path.starts_with(CONTROL) || path.starts_with(BOOTLOADERS));
    Ok(files)
}
