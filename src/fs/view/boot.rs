//! `boot/`: the current tree, and the snapshots.
//!
//! The directories of the current tree keep their inodes through a switch, and only the leaves that
//! changed are replaced, so no path is ever missing. Serving the triplets reads only the one record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::folder::{Child, Folder};
use super::sources::View;
use crate::Result;
use crate::facets::boot::{
    BOOTLOADERS, CONTROL, HEAD_KEY, Head, OBJECTS, SNAPSHOTS, is_in_record, object_link,
};
use crate::storage::cas::{Digest, Reader};
use crate::storage::tree::{Body, Dir, Node, TreePath};

/// A pinned mount serves one version of the record while it caches the next.
const VERSIONS_PARSED: usize = 3;

pub(super) struct Boot;
/// A directory at or below `control` or `bootloaders`.
struct Current(String);
/// Any other directory of the current snapshot's tree: put files, and those of machines.
struct Files(String);
struct Objects;
struct Snapshots;

#[derive(Default)]
struct Parsed {
    head: Head,
    paths: BTreeMap<String, Digest>,
}

impl Parsed {
    /// The record is large and every lookup needs it, so it is parsed again only when its bytes change.
    fn read(view: &View) -> Result<Arc<Self>> {
        static RECENT: Mutex<Vec<(Vec<u8>, Arc<Parsed>)>> = Mutex::new(Vec::new());
        let stored =
            || Ok::<_, crate::Error>(view.records.objects().get(HEAD_KEY)?.map(|object| object.bytes));
        let Some(bytes) = stored()? else { return Ok(Arc::default()) };
        if let Some((_, parsed)) = RECENT.lock().iter().find(|(known, _)| *known == bytes) {
            return Ok(parsed.clone());
        }
        let head = Head::read(&view.records)?;
        let parsed = Arc::new(Self { paths: head.served.paths(), head });
        // A record's bytes never recur, so if they are the same again, they are what was parsed.
        if stored()?.as_ref() == Some(&bytes) {
            let mut recent = RECENT.lock();
            recent.insert(0, (bytes, parsed.clone()));
            recent.truncate(VERSIONS_PARSED);
        }
        Ok(parsed)
    }

    /// The paths of the files below `dir`, from there.
    fn below(&self, dir: &str) -> impl Iterator<Item = &str> {
        let prefix = format!("{dir}/");
        self.paths.range(prefix.clone()..).map_while(move |(path, _)| path.strip_prefix(&prefix))
    }

    fn object(&self, digest: &Digest) -> Option<Child> {
        let hints = self.head.current().map(|kept| kept.tree.hints.clone()).unwrap_or_default();
        Some(Child::Stored(self.head.served.object(digest)?.into(), hints))
    }

    /// What the current snapshot's tree has at `path`.
    fn stored(&self, view: &View, path: &str) -> Result<Option<(Reader, Node)>> {
        let Some(kept) = self.head.current() else { return Ok(None) };
        let reader = kept.tree.reader(&view.host.cas);
        Ok(reader.resolve(&kept.tree.tree, &TreePath::parse(path)?)?.map(|node| (reader, node)))
    }
}

/// The directory at `path` in the current snapshot's tree, if there is one.
fn stored_dirs(view: &View, path: &str) -> Result<Vec<(Reader, Dir)>> {
    let found = Parsed::read(view)?.stored(view, path)?;
    Ok(found.and_then(|(reader, node)| Some((reader, *node.body.as_dir()?))).into_iter().collect())
}

fn stored_names(view: &View, path: &str) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for (reader, dir) in stored_dirs(view, path)? {
        for entry in reader.entries(&dir) {
            names.push(String::from_utf8_lossy(entry?.name.as_bytes()).into_owned());
        }
    }
    Ok(names)
}

fn stored_child(view: &View, path: String) -> Result<Option<Child>> {
    let tree = Parsed::read(view)?;
    let (Some(kept), Some((_, mut node))) = (tree.head.current(), tree.stored(view, &path)?) else {
        return Ok(None);
    };
    if matches!(node.body, Body::Dir(_)) {
        return Ok(Some(Child::folder(Files(path))));
    }
    node.meta.mtime.seconds = node.meta.mtime.seconds.max(tree.head.served.rolled_back);
    Ok(Some(Child::Stored(node, kept.tree.hints.clone())))
}

impl Folder for Boot {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        Ok(match name {
            OBJECTS => Some(Child::folder(Objects)),
            SNAPSHOTS => Some(Child::folder(Snapshots)),
            _ if is_in_record(name) => Some(Child::folder(Current(name.to_owned()))),
            _ => stored_child(view, name.to_owned())?,
        })
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        Ok([self.names_to_pin(view)?, vec![SNAPSHOTS.into()]].concat())
    }

    fn names_to_pin(&self, view: &View) -> Result<Vec<String>> {
        Ok([stored_names(view, "")?, [CONTROL, OBJECTS, BOOTLOADERS].map(String::from).into()].concat())
    }

    fn stored_dirs(&self, view: &View) -> Result<Vec<(Reader, Dir)>> {
        stored_dirs(view, "")
    }
}

impl Folder for Files {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        stored_child(view, format!("{}/{name}", self.0))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        stored_names(view, &self.0)
    }

    fn stored_dirs(&self, view: &View) -> Result<Vec<(Reader, Dir)>> {
        stored_dirs(view, &self.0)
    }
}

impl Folder for Current {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let (tree, path) = (Parsed::read(view)?, format!("{}/{name}", self.0));
        Ok(match tree.paths.get(&path) {
            Some(digest) if path.starts_with(CONTROL) => Some(Child::Link(object_link(&path, *digest))),
            Some(digest) => tree.object(digest),
            None => tree.below(&path).next().map(|_| Child::folder(Self(path.clone()))),
        })
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        let tree = Parsed::read(view)?;
        let names: BTreeSet<_> = tree.below(&self.0).filter_map(|path| path.split('/').next()).collect();
        Ok(names.into_iter().map(String::from).collect())
    }
}

impl Folder for Objects {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Some(digest) = name.parse::<Digest>().ok().filter(|digest| digest.to_string() == name) else {
            return Ok(None);
        };
        let tree = Parsed::read(view)?;
        if let Some(object) = tree.object(&digest) {
            return Ok(Some(object));
        }
        let path = TreePath::parse(format!("{OBJECTS}/{digest}"))?;
        for kept in tree.head.in_reach() {
            if let Some(node) = kept.tree.reader(&view.host.cas).resolve(&kept.tree.tree, &path)? {
                return Ok(Some(Child::Stored(node, kept.tree.hints.clone())));
            }
        }
        Ok(None)
    }

    /// Those of the current tree, which is all that a pin should take in.
    fn names(&self, view: &View) -> Result<Vec<String>> {
        stored_names(view, OBJECTS)
    }

    fn stored_dirs(&self, view: &View) -> Result<Vec<(Reader, Dir)>> {
        stored_dirs(view, OBJECTS)
    }
}

impl Folder for Snapshots {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        Ok(Parsed::read(view)?.head.find(name).map(|kept| Child::snapshot(kept.tree.clone())))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        Ok(Parsed::read(view)?.head.snapshots.iter().map(|kept| kept.id.to_string()).collect())
    }
}
