//! `repos/`: bundles, labels, and the diamonds whose splits can be written.

use facetfs_mount::{Access, NewNode};

use super::folder::{Child, Folder};
use super::sources::View;
use super::split::new_inode;
use crate::facets::diamond::split::SplitRef;
use crate::facets::diamond::{self, DiamondRef};
use crate::facets::repo::{self, RepoName, bundle, label, latest};
use crate::storage::store::NamedBy;
use crate::{Error, ErrorKind, Result};

pub(super) struct Repos;
struct Repo(RepoName);
struct Bundles(RepoName);
struct Labels(RepoName);
struct Diamonds(RepoName);
struct Diamond(DiamondRef);
struct Splits(DiamondRef);
/// A split that is not sealed and is not on this mount.
struct Elsewhere;

fn as_existing(error: Error) -> Error {
    if error.kind() == ErrorKind::Conflict { error.with_errno(Some(libc::EEXIST)) } else { error }
}

/// Whether this mount holds unsealed files in there, which stay reachable whatever the store says.
fn holds_files(view: &View, within: impl Fn(&DiamondRef) -> bool) -> bool {
    view.unsealed_splits().iter().any(|split| within(&split.diamond))
}

impl Folder for Repos {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(name) = name.parse::<RepoName>() else { return Ok(None) };
        let exists =
            holds_files(view, |diamond| diamond.repo == name) || repo::find(&view.records, &name)?.is_some();
        Ok(exists.then(|| Child::folder(Repo(name))))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        view.names_in("repos")
    }

    fn accepts_dirs(&self) -> bool {
        true
    }

    fn make_dir(&self, view: &View, name: &str, _: &NewNode) -> Result<()> {
        repo::create(&view.host.store, &name.parse()?, None).map_err(as_existing)
    }
}

impl Folder for Repo {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let repo = self.0.clone();
        Ok(match name {
            "bundles" => Some(Child::folder(Bundles(repo))),
            "labels" => Some(Child::folder(Labels(repo))),
            "diamonds" => Some(Child::folder(Diamonds(repo))),
            latest::LATEST => latest::find(&view.records, &repo)?
                .map(|bundle| Child::Link(format!("bundles/{}", bundle.id))),
            _ => None,
        })
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(["bundles", "labels", "diamonds", latest::LATEST].map(String::from).into())
    }
}

impl Folder for Bundles {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(id) = name.parse() else { return Ok(None) };
        Ok(bundle::find(&view.records, &self.0, &id)?.map(|bundle| Child::snapshot(bundle.snapshot)))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        view.names_in(&format!("bundles/{}", self.0))
    }
}

impl Folder for Labels {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(name) = name.parse() else { return Ok(None) };
        Ok(label::find(&view.records, &self.0, &name)?.map(|id| Child::Link(format!("../bundles/{id}"))))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        view.mirror.look_ahead(&label::dir(&self.0), NamedBy::File)?;
        Ok(label::list(&view.records, &self.0)?.iter().map(|label| label.name.to_string()).collect())
    }
}

impl Folder for Diamonds {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(id) = name.parse() else { return Ok(None) };
        let name = DiamondRef { repo: self.0.clone(), id };
        let exists = holds_files(view, |diamond| *diamond == name) || name.find(&view.records)?.is_some();
        if !exists {
            view.mirror.forget_under(&name.splits_dir());
        }
        Ok(exists.then(|| Child::folder(Diamond(name))))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        view.names_in(&format!("diamonds/{}", self.0))
    }

    fn accepts_dirs(&self) -> bool {
        true
    }

    fn make_dir(&self, view: &View, name: &str, _: &NewNode) -> Result<()> {
        diamond::initialize(&view.host.store, &self.0, Some(name.parse()?), None)
            .map(drop)
            .map_err(as_existing)
    }
}

impl Folder for Diamond {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let text = |diamond: diamond::Diamond| {
            Child::yaml(&diamond.summary(), diamond.finished.unwrap_or(diamond.created))
        };
        match name {
            "splits" => Ok(Some(Child::folder(Splits(self.0.clone())))),
            "diamond.yaml" => self.0.find(&view.records)?.map(text).transpose(),
            _ => Ok(None),
        }
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(["splits", "diamond.yaml"].map(String::from).into())
    }
}

impl Folder for Splits {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        let Ok(id) = name.parse() else { return Ok(None) };
        let name = SplitRef { diamond: self.0.clone(), id };
        let local = match view.workspaces.as_ref().and_then(|workspaces| workspaces.find(&name)) {
            Some(workspace) if !workspace.is_retired() => return Ok(Some(Child::Split(workspace))),
            sealed => sealed,
        };
        Ok(name.find(&view.records)?.map(|split| match (local, split.contents) {
            (Some(workspace), _) if workspace.attempt.id == split.attempt => Child::Split(workspace),
            (_, Some(contents)) => Child::snapshot(contents.snapshot),
            (_, None) => Child::folder(Elsewhere),
        }))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        let here = view.unsealed_splits().into_iter().filter(|split| split.diamond == self.0);
        Ok(here
            .map(|split| split.id.to_string())
            .chain(view.records.objects().children(&self.0.splits_dir())?)
            .collect())
    }

    fn accepts_dirs(&self) -> bool {
        true
    }

    fn make_dir(&self, view: &View, name: &str, new: &NewNode) -> Result<()> {
        let workspaces = view.workspaces.as_ref().ok_or_else(|| Error::os(libc::EROFS))?;
        workspaces.start(&self.0, name.parse()?, new_inode(new, Access::Read))
    }
}

impl Folder for Elsewhere {
    fn child(&self, _: &View, _: &str) -> Result<Option<Child>> {
        Ok(None)
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}
