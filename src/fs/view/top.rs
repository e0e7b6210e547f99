//! The top of the tree: a directory for each facet.

use super::folder::{Child, Folder};
use super::sources::View;
use super::{actions, artifacts, boot, builds, jobs, repos};
use crate::Result;

type MakeChild = fn() -> Child;

const TOP_LEVEL: &[(&str, MakeChild)] = &[
    ("jobs", || Child::folder(jobs::Jobs)),
    ("actions", || Child::folder(actions::Actions)),
    ("artifacts", || Child::folder(artifacts::Artifacts)),
    ("builds", || Child::folder(builds::Builds)),
    ("boot", || Child::folder(boot::Boot)),
    ("repos", || Child::folder(repos::Repos)),
];

pub(super) struct Top;

impl Folder for Top {
    fn child(&self, _: &View, name: &str) -> Result<Option<Child>> {
        Ok(TOP_LEVEL.iter().find(|(known, _)| *known == name).map(|(_, make)| make()))
    }

    fn names(&self, _: &View) -> Result<Vec<String>> {
        Ok(TOP_LEVEL.iter().map(|(name, _)| (*name).to_owned()).collect())
    }
}

pub(crate) fn is_at_top(name: &str) -> bool {
    TOP_LEVEL.iter().any(|(known, _)| *known == name)
}
