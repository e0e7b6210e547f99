//! The names of projects, targets, packages and jobs.

use crate::base::name::{check_name, name_type};
use crate::{Error, Result};

name_type!(pub(crate) Project, "project");

name_type!(pub(crate) Target, "target");

name_type!(pub(crate) PackageName, "package name", check_slashed);

name_type!(pub(crate) JobName, "job name", check_slashed);

/// Habitat's names have slashes, as in `core/gcc`.
fn check_slashed(what: &str, text: &str) -> Result<()> {
    if !text.is_empty() && !text.split('/').any(str::is_empty) && check_name(what, &flatten(text)).is_ok() {
        return Ok(());
    }
    Err(Error::bad_input(format!(
        "{text:?} is not a valid {what}: use 1 to 128 of A-Z a-z 0-9 . _ + - /, beginning with a letter or digit"
    )))
}

/// A package's or a job's name as one path component.
pub(super) fn flatten(name: &str) -> String {
    name.replace('/', "-")
}

impl JobName {
    /// Habitat's `N-7` stands for a release that the manifest itself builds.
    pub(super) fn has_placeholder_release(&self) -> bool {
        self.split('/').nth(3).is_some_and(|release| release.starts_with("N-"))
    }
}

impl Target {
    pub(crate) fn of_this_host() -> Self {
        Self(format!("{}-{}", std::env::consts::ARCH, std::env::consts::OS))
    }
}
