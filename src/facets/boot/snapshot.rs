//! Makes a snapshot from a manifest, and switches to it.

use super::head::{HEAD_KEY, Head, Kept, SnapshotId};
use super::manifest::Manifest;
use super::place::{BOOTLOADERS, OBJECTS};
use super::served::{Served, object_link};
use crate::Result;
use crate::base::failpoint::failpoint;
use crate::base::id::new_ksuid;
use crate::base::units::{Time, now};
use crate::storage::cas::Writer;
use crate::storage::store::Change;
use crate::storage::tree::{Body, Draft, Meta, Node, Snapshot, TreePath};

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
