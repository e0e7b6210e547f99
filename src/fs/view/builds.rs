//! `builds/`: for each stream, a directory laid out as coreos-assembler's own.

use super::folder::{Child, Folder};
use super::sources::View;
use crate::Result;
use crate::base::patience::{Wait, may_wait};
use crate::facets::build::directory::{Directory, Item, files_beside};
use crate::facets::build::record::BuildRef;
use crate::facets::build::{Arch, BUILDS_DIR, BUILDS_JSON, BuildId, LATEST, StreamName, stream};

pub(super) struct Builds;
struct Stream(StreamName);
struct Build(StreamName, BuildId);
/// It is looked up by name each time, because a pruned build may be made again.
struct BuildArch(StreamName, BuildId, Arch);

impl Folder for Builds {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(name) = name.parse() else { return Ok(None) };
        Ok(stream::find(&view.records, &name)?.map(|_| Child::folder(Stream(name))))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        view.records.objects().children(BUILDS_DIR)
    }
}

impl Folder for Stream {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Some(stream) = stream::find(&view.records, &self.0)? else { return Ok(None) };
        Ok(match name {
            BUILDS_JSON => Some(Child::Text(stream.builds_json(&view.records)?.into(), stream.updated)),
            LATEST => stream.builds.first().map(|build| Child::Link(build.id.to_string())),
            id => stream.listed(id).map(|build| Child::folder(Build(self.0.clone(), build.id.clone()))),
        })
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        let builds = stream::find(&view.records, &self.0)?.into_iter().flat_map(|stream| stream.builds);
        Ok(builds.map(|build| build.id.to_string()).chain([BUILDS_JSON, LATEST].map(String::from)).collect())
    }
}

impl From<Item> for Child {
    fn from(item: Item) -> Self {
        match item {
            Item::Text(text, mtime) => Self::Text(text.into(), mtime),
            Item::Stored(node, hints) => Self::Stored(node, hints),
        }
    }
}

impl Build {
    fn arches(&self, view: &View) -> Result<Vec<BuildRef>> {
        let stream = stream::find(&view.records, &self.0)?;
        Ok(stream.and_then(|stream| Some(stream.refs(stream.listed(&self.1)?))).unwrap_or_default())
    }
}

impl Folder for Build {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let arches = self.arches(view)?;
        if let Some(build) = arches.iter().find(|build| *build.name.arch == *name) {
            return Ok(Some(Child::folder(BuildArch(
                self.0.clone(),
                self.1.clone(),
                build.name.arch.clone(),
            ))));
        }
        Ok(files_beside(&view.records, &view.host.cas, &arches)?.remove(name).map(Child::from))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        let arches = self.arches(view)?;
        let files = files_beside(&view.records, &view.host.cas, &arches)?.into_keys();
        Ok(arches.iter().map(|build| build.name.arch.to_string()).chain(files).collect())
    }
}

impl BuildArch {
    fn directory(&self, view: &View) -> Result<Option<Directory>> {
        let build =
            stream::find(&view.records, &self.0)?.and_then(|stream| stream.find_arch(&self.1, &self.2));
        build.map_or(Ok(None), |build| Directory::read(&view.records, &build))
    }

    fn item(&self, view: &View, name: &str) -> Result<Option<Item>> {
        self.directory(view)?.map_or(Ok(None), |directory| directory.item(&view.host.cas, name))
    }
}

impl Folder for BuildArch {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let mut item = self.item(view, name)?;
        // The mirror may have seen a fragment go before it sees the merge that took its image in.
        if item.is_none() && self.directory(view)?.map_or(Ok(false), |directory| directory.delays_merge())? {
            may_wait(Wait::Store)?;
            view.expire_records();
            item = self.item(view, name)?;
        }
        Ok(item.map(Child::from))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        self.directory(view)?.map_or(Ok(Vec::new()), |directory| directory.names(&view.host.cas))
    }
}
