//! Changes as trees: a directory for each kind, with an entry for each key. `gc` needs no more than that.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::key::{Key, Kind, Sha256};
use super::table::{Change, Moment, Usage};
use crate::storage::cas::{Reader, Writer};
use crate::storage::tree::{Body, Dir, DirBuilder, Entry, FileName, Meta, Node, Timestamp};
use crate::{Error, Result};

const PROMISED_XATTR: &[u8] = b"p";
const USED_TARGET: &[u8] = b"used";
const REMOVED_TARGET: &[u8] = b"removed";
const MICROS_PER_SECOND: u64 = 1_000_000;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Trees(pub(super) BTreeMap<Kind, Dir>);

impl Trees {
    /// `changes` have each key once, and no evictions.
    pub(super) fn write(writer: &Writer, mut changes: Vec<(Key, Change)>) -> Result<Self> {
        changes.sort_by_key(|(key, _)| *key);
        let mut dirs = BTreeMap::new();
        for of_kind in changes.chunk_by(|a, b| a.0.kind == b.0.kind) {
            let mut dir = DirBuilder::new(writer);
            for (key, change) in of_kind {
                dir.push(&Entry { name: FileName::new(key.id.to_string())?, node: node_of(*change) })?;
            }
            dirs.insert(of_kind[0].0.kind, dir.finish()?);
        }
        Ok(Self(dirs))
    }

    pub(super) fn len(&self) -> u64 {
        self.0.values().map(|dir| dir.files).sum()
    }

    /// The bytes that its puts name.
    pub(super) fn bytes(&self) -> u64 {
        self.0.values().map(|dir| dir.bytes).sum()
    }

    pub(super) fn find(&self, reader: &Reader, key: Key) -> Result<Option<Change>> {
        let Some(dir) = self.0.get(&key.kind) else { return Ok(None) };
        reader.lookup(dir, key.id.to_string().as_bytes())?.as_ref().map(change_of).transpose()
    }

    pub(super) fn visit(
        &self,
        reader: &Reader,
        kind: Kind,
        mut visit: impl FnMut(Key, Change),
    ) -> Result<()> {
        for entry in self.0.get(&kind).into_iter().flat_map(|dir| reader.entries(dir)) {
            let Entry { name, node } = entry?;
            let mut id = [0; 32];
            hex::decode_to_slice(name.as_bytes(), &mut id).map_err(|_| unknown_entry())?;
            visit(Key { kind, id: Sha256(id) }, change_of(&node)?);
        }
        Ok(())
    }
}

fn node_of(change: Change) -> Node {
    let (body, usage) = match change {
        Change::Put(content, usage) => (Body::File(content), usage),
        Change::Use(usage) => (Body::Symlink(USED_TARGET.into()), usage),
        Change::Evict(_) | Change::Remove => (Body::Symlink(REMOVED_TARGET.into()), Usage::default()),
    };
    let (seconds, micros) = (usage.used.0 / MICROS_PER_SECOND, usage.used.0 % MICROS_PER_SECOND);
    let mut meta = Meta::plain(0, Timestamp { seconds: seconds as i64, nanos: micros as u32 * 1000 });
    if usage.promised != Moment::default() {
        meta.xattrs.insert(PROMISED_XATTR.into(), usage.promised.0.to_le_bytes().into());
    }
    Node::new(meta, body)
}

fn change_of(node: &Node) -> Result<Change> {
    let promised = match node.meta.xattrs.get(PROMISED_XATTR) {
        Some(bytes) => Moment(u64::from_le_bytes(bytes[..].try_into().map_err(|_| unknown_entry())?)),
        None => Moment::default(),
    };
    let usage = Usage { used: Moment((node.meta.mtime.as_nanos() / 1000) as u64), promised };
    match &node.body {
        Body::File(content) => Ok(Change::Put(*content, usage)),
        Body::Symlink(target) if **target == *USED_TARGET => Ok(Change::Use(usage)),
        Body::Symlink(target) if **target == *REMOVED_TARGET => Ok(Change::Remove),
        _ => Err(unknown_entry()),
    }
}

fn unknown_entry() -> Error {
    Error::corrupt("a run of the remote cache has an entry of no known form")
}
