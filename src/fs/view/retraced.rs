//! A folder that a reload handed over by its path.

use std::sync::OnceLock;

use facetfs_mount::NewNode;

use super::folder::{Child, Folder};
use super::sources::View;
use super::top::Top;
use crate::{Error, Result};

/// It is looked up when it is first used, so that a reload needs no store. It is empty while its path is gone.
pub(super) struct Retraced {
    path: String,
    accepts_dirs: bool,
    found: OnceLock<Box<dyn Folder>>,
}

impl Retraced {
    pub(super) fn new(path: String, accepts_dirs: bool) -> Self {
        Self { path, accepts_dirs, found: OnceLock::new() }
    }

    fn find(&self, view: &View) -> Result<Option<&dyn Folder>> {
        if let Some(found) = self.found.get() {
            return Ok(Some(&**found));
        }
        let mut folder: Box<dyn Folder> = Box::new(Top);
        for name in self.path.split_terminator('/') {
            let Some(Child::Folder(next)) = folder.child(view, name)? else { return Ok(None) };
            folder = next;
        }
        Ok(Some(&**self.found.get_or_init(|| folder)))
    }
}

impl Folder for Retraced {
    fn child(&self, view: &View, name: &str) -> Result<Option<Child>> {
        self.find(view)?.map_or(Ok(None), |folder| folder.child(view, name))
    }

    fn names(&self, view: &View) -> Result<Vec<String>> {
        self.find(view)?.map_or(Ok(Vec::new()), |folder| folder.names(view))
    }

    fn accepts_dirs(&self) -> bool {
        self.accepts_dirs
    }

    fn make_dir(&self, view: &View, name: &str, new: &NewNode) -> Result<()> {
        self.find(view)?.ok_or_else(|| Error::not_found("it is gone"))?.make_dir(view, name, new)
    }
}
