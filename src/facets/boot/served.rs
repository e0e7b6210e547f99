//! The tree that is being served, spelled out in the record so that a lookup needs nothing else.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::place::{BOOTLOADERS, CONTROL, OBJECTS};
use crate::base::units::{Time, age};
use crate::storage::cas::{Cas, Content, Digest};
use crate::storage::tree::{Body, Meta, Node, Snapshot, Timestamp};
use crate::{Error, Result};

/// Files by their paths.
pub(crate) type Files = BTreeMap<String, Content>;

/// The files at any depth in `dir`, which is empty for the top.
pub(super) fn below<'a>(
    files: &'a Files,
    dir: &str,
) -> impl Iterator<Item = (&'a String, &'a Content)> + use<'a> {
    let prefix = if dir.is_empty() { String::new() } else { format!("{dir}/") };
    files.range(prefix.clone()..).take_while(move |(path, _)| path.starts_with(&prefix))
}

/// Whether `path` is a directory, or leads through a file.
pub(super) fn is_obstructed(files: &Files, path: &str) -> bool {
    below(files, path).next().is_some()
        || path.match_indices('/').any(|(at, _)| files.contains_key(&path[..at]))
}

/// Whether the record spells out what is at `path`.
pub(crate) fn is_in_record(path: &str) -> bool {
    matches!(path.split('/').next(), Some(CONTROL | BOOTLOADERS))
}

/// How long an object stays reachable after it left the tree, even if its snapshot is pruned. A client
/// may have read a link or a script just before.
pub(super) const LINGER: Duration = Duration::from_secs(600);

/// The target of the link at `path` that leads to an object.
pub(crate) fn object_link(path: &str, digest: Digest) -> String {
    format!("{}{OBJECTS}/{digest}", "../".repeat(path.matches('/').count()))
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Object {
    pub(super) content: Content,
    pub(super) mtime: i64,
}

impl From<Object> for Node {
    fn from(Object { content, mtime }: Object) -> Self {
        Self::new(Meta::plain(0o444, Timestamp { seconds: mtime, nanos: 0 }), Body::File(content))
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Outgoing {
    object: Object,
    since: Time,
}

/// Directories that hold the same files, as those of one product's subarches do.
#[derive(Clone, Serialize, Deserialize)]
struct Group {
    dirs: Vec<String>,
    files: BTreeMap<String, Digest>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Served {
    groups: Vec<Group>,
    pub(crate) objects: BTreeMap<Digest, Object>,
    outgoing: BTreeMap<Digest, Outgoing>,
    /// The latest mtime that was ever given out.
    pub(super) clock: i64,
    /// The clock at the last rollback. No file of a snapshot's tree is served as older than this.
    #[serde(default)]
    pub(crate) rolled_back: i64,
}

impl Served {
    /// Every file under `control` and `bootloaders`.
    pub(crate) fn paths(&self) -> BTreeMap<String, Digest> {
        let dirs = self.groups.iter().flat_map(|group| group.dirs.iter().map(|dir| (dir, &group.files)));
        dirs.flat_map(|(dir, files)| {
            files.iter().map(move |(name, digest)| (format!("{dir}/{name}"), *digest))
        })
        .collect()
    }

    /// An object of this tree, or one that has just left it.
    pub(crate) fn object(&self, digest: &Digest) -> Option<Object> {
        self.objects.get(digest).or_else(|| Some(&self.outgoing.get(digest)?.object)).copied()
    }

    pub(super) fn forget_outgoing(&mut self) {
        self.outgoing.retain(|_, outgoing| age(outgoing.since) < LINGER);
    }

    /// What is served once `files` have taken this tree's place. Its clock is later than this one's.
    pub(super) fn switch_to(&self, files: &Files, now: Time) -> Self {
        let before = self.paths();
        let changed = files.iter().filter(|(path, content)| before.get(*path) != Some(&content.digest));
        let mtimes = self.fresh_mtimes(changed.map(|(_, content)| content), now.timestamp());
        let object = |content: &Content| {
            let kept = || self.objects.get(&content.digest).map_or(self.clock, |object| object.mtime);
            let mtime = mtimes.get(&content.digest).copied().unwrap_or_else(kept);
            (content.digest, Object { content: *content, mtime })
        };
        let mut next = Self {
            groups: group(files),
            objects: files.values().map(object).collect(),
            outgoing: self.outgoing.clone(),
            clock: mtimes.values().copied().fold(now.timestamp().max(self.clock + 1), i64::max),
            rolled_back: self.rolled_back,
        };
        next.forget_outgoing();
        next.outgoing
            .extend(self.objects.iter().map(|(digest, &object)| (*digest, Outgoing { object, since: now })));
        next.outgoing.retain(|digest, _| !next.objects.contains_key(digest));
        next
    }

    /// Web servers tell versions apart by size and whole seconds. So no two objects ever share both, and
    /// a path's mtime only rises, whatever the clocks say and also in a rollback.
    fn fresh_mtimes<'a>(
        &self,
        contents: impl Iterator<Item = &'a Content>,
        now: i64,
    ) -> HashMap<Digest, i64> {
        let mut by_size = BTreeMap::<u64, BTreeSet<Digest>>::new();
        for content in contents {
            by_size.entry(content.size).or_default().insert(content.digest);
        }
        let stamp = |digests: BTreeSet<Digest>| {
            let first = (now + 1 - digests.len() as i64).max(self.clock + 1);
            digests.into_iter().zip(first..)
        };
        by_size.into_values().flat_map(stamp).collect()
    }
}

fn group(files: &Files) -> Vec<Group> {
    let mut dirs = BTreeMap::<&str, BTreeMap<String, Digest>>::new();
    for (path, content) in files {
        let (dir, name) = path.rsplit_once('/').unwrap_or_default();
        dirs.entry(dir).or_default().insert(name.to_owned(), content.digest);
    }
    let mut groups = BTreeMap::<_, Vec<String>>::new();
    for (dir, files) in dirs {
        groups.entry(files).or_default().push(dir.to_owned());
    }
    groups.into_iter().map(|(files, dirs)| Group { dirs, files }).collect()
}

/// Those files of a snapshot's tree that the record spells out.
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
    files.retain(|path, _| is_in_record(path));
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::now;

    #[test]
    fn validators_rise_and_never_stand_for_two_contents() {
        let (mut random, mut served) = (fastrand::Rng::with_seed(1), Served::default());
        let (mut by_mtime, mut by_path) = (HashMap::new(), HashMap::new());
        for _ in 0..300 {
            let mut file = |path: &str| {
                let digest = Digest::of(&[random.u8(..5)]);
                (path.to_owned(), Content { size: 1, digest, chunks: None })
            };
            let files = Files::from(["a/x", "a/y", "b/x"].map(&mut file));
            let before = served.paths();
            served = served.switch_to(&files, now() - Duration::from_secs(random.u64(..100)));
            assert!(before.values().all(|digest| served.object(digest).is_some()));
            assert!(served.paths().into_iter().eq(files.iter().map(|(path, c)| (path.clone(), c.digest))));
            for (path, digest) in served.paths() {
                let mtime = served.objects[&digest].mtime;
                assert_eq!(*by_mtime.entry(mtime).or_insert(digest), digest);
                if let Some((old_digest, old_mtime)) = by_path.insert(path, (digest, mtime)) {
                    assert!(mtime > old_mtime || (digest, mtime) == (old_digest, old_mtime));
                }
            }
        }
    }
}
