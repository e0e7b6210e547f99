//! `boot/`: the current tree, and the snapshots.
//!
//! The directories of the current tree keep their inodes through a switch, and only the leaves that
//! changed are replaced, so no path is ever missing. Serving it reads the one record and nothing else.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::folder::{Child, Folder};
use super::sources::View;
use crate::Result;
use crate::facets::boot::{BOOTLOADERS, CONTROL, HEAD_KEY, Head, OBJECTS, object_link};
use crate::storage::cas::Digest;
use crate::storage::tree::TreePath;

const SNAPSHOTS: &str = "snapshots";
/// How many of the newest snapshots are searched for an object that the current tree lacks.
const SNAPSHOTS_SEARCHED: usize = 16;
/// A pinned mount serves one version of the record while it caches the next.
const VERSIONS_PARSED: usize = 3;

pub(super) struct Boot;
/// A directory at or below `control` or `bootloaders`.
struct Current(String);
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
}

impl Folder for Boot {
    fn child(&self, _: &View, name: &str) -> Result<Option<Child>> {
        Ok(match name {
            CONTROL | BOOTLOADERS => Some(Child::folder(Current(name.to_owned()))),
            OBJECTS => Some(Child::folder(Objects)),
            SNAPSHOTS => Some(Child::folder(Snapshots)),
            _ => None,
        })
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok([CONTROL, OBJECTS, BOOTLOADERS, SNAPSHOTS].map(String::from).into())
    }

    fn names_to_pin(&self, _: &View) -> Result<Vec<String>> {
        Ok([CONTROL, OBJECTS, BOOTLOADERS].map(String::from).into())
    }
}

impl Folder for Current {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let (tree, path) = (Parsed::read(view)?, format!("{}/{name}", self.0));
        Ok(match tree.paths.get(&path) {
            Some(digest) if path.starts_with(CONTROL) => Some(Child::Link(object_link(*digest))),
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
        for kept in tree.head.snapshots.iter().rev().take(SNAPSHOTS_SEARCHED) {
            if let Some(node) = kept.tree.reader(&view.host.cas).resolve(&kept.tree.tree, &path)? {
                return Ok(Some(Child::Stored(node, kept.tree.hints.clone())));
            }
        }
        Ok(None)
    }

    /// Those of the current tree, which is all that a pin should take in.
    fn names(&self, view: &View) -> Result<Vec<String>> {
        Ok(Parsed::read(view)?.head.served.objects.keys().map(ToString::to_string).collect())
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
