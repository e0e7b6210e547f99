//! `artifacts/`: a directory for each strong key, and a link to one for each weak key.

use super::folder::{Child, Folder};
use super::sources::View;
use crate::Result;
use crate::facets::artifact::{self, Artifact, ArtifactRef, ElementName, Part, ProjectName, meta};
use crate::storage::store::NamedBy;

pub(super) struct Artifacts;
struct Project(ProjectName);
struct Element(ProjectName, ElementName);
struct Contents(ArtifactRef);
struct Meta(ArtifactRef);
/// The logs of an artifact that has none.
struct NoLogs;

/// Only a look inside an artifact's own directory comes here, so a listing of keys anchors nothing.
fn read(view: &View, name: &ArtifactRef) -> Result<Option<Artifact>> {
    let found = artifact::find_strong(&view.records, name)?;
    found.as_ref().map(|artifact| artifact.anchor_in_passing(&view.host.store)).transpose()?;
    Ok(found)
}

impl Folder for Artifacts {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(project) = name.parse::<ProjectName>() else { return Ok(None) };
        Ok((!project.elements(&view.records)?.is_empty()).then(|| Child::folder(Project(project))))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        ProjectName::all(&view.records)
    }
}

impl Folder for Project {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(element) = name.parse() else { return Ok(None) };
        Ok(self.0.has(&view.records, &element)?.then(|| Child::folder(Element(self.0.clone(), element))))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        self.0.elements(&view.records)
    }
}

impl Folder for Element {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(key) = name.parse() else { return Ok(None) };
        let name = ArtifactRef { project: self.0.clone(), element: self.1.clone(), key };
        Ok(artifact::find(&view.records, &name)?.map(|found| match found.name() {
            strong if *strong == name => Child::folder(Contents(name)),
            strong => Child::Link(strong.key.to_string()),
        }))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        view.mirror.look_ahead(&artifact::element_dir(&self.0, &self.1), NamedBy::File)?;
        self.0.keys(&view.records, &self.1)
    }
}

const SHOWN: [Part; 3] = [Part::Files, Part::Buildtree, Part::Logs];

impl Folder for Contents {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        if name == "meta" {
            return Ok(Some(Child::folder(Meta(self.0.clone()))));
        }
        let Some(part) = SHOWN.into_iter().find(|part| part.name() == name) else { return Ok(None) };
        Ok(read(view, &self.0)?.and_then(|artifact| {
            let stored = artifact.part(part).cloned().map(Child::snapshot);
            stored.or_else(|| (part == Part::Logs).then(|| Child::folder(NoLogs)))
        }))
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(SHOWN.into_iter().map(Part::name).chain(["meta"]).map(String::from).collect())
    }
}

impl Folder for Meta {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Some(artifact) = read(view, &self.0)? else { return Ok(None) };
        if name == meta::PUBLIC {
            let (node, tree) = artifact.public_file(&view.host.cas)?;
            return Ok(Some(Child::Stored(node, tree.hints.clone())));
        }
        Ok(meta::render(&artifact, name)?.map(|text| Child::Text(text.into(), artifact.created())))
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(meta::FILES.map(String::from).into())
    }
}

impl Folder for NoLogs {
    fn child(&self, _: &View, _: &str) -> Result<Option<Child>> {
        Ok(None)
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}
