//! The names of artifacts, and the store keys that follow from them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::base::name::name_type;
use crate::storage::store::Store;
use crate::{Error, Result};

pub(super) const ARTIFACTS_DIR: &str = "artifacts";
pub(super) const STRONG_DIR: &str = "strong";
pub(super) const WEAK_DIR: &str = "weak";
const MAX_NAME_CHARS: usize = 200;

name_type!(pub(crate) ProjectName, "project name", check);
name_type!(pub(crate) ElementName, "element name", check);
name_type!(
    /// A strong or a weak key.
    pub(crate) Key, "artifact key", check
);

/// Wider than the rule for other names, because BuildStream makes an element's name from its whole path,
/// and puts `_` for characters that it does not allow.
fn check(what: &str, text: &str) -> Result<()> {
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let allowed = text.chars().all(|c| is_word(c) || ".+-".contains(c));
    if allowed && text.starts_with(is_word) && text.len() <= MAX_NAME_CHARS {
        return Ok(());
    }
    Err(Error::bad_input(format!(
        "{text:?} is not a valid {what}: use 1 to {MAX_NAME_CHARS} of A-Z a-z 0-9 . _ + -, \
         beginning with a letter, a digit or _"
    )))
}

/// `PROJECT/ELEMENT/KEY`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct ArtifactRef {
    pub(crate) project: ProjectName,
    pub(crate) element: ElementName,
    pub(crate) key: Key,
}

impl ArtifactRef {
    /// Another key of the same element.
    pub(crate) fn with_key(&self, key: &Key) -> Self {
        Self { key: key.clone(), ..self.clone() }
    }

    pub(super) fn record_key(&self) -> String {
        format!("{}/{STRONG_DIR}/{}.yaml", element_dir(&self.project, &self.element), self.key)
    }
}

pub(crate) fn element_dir(project: &ProjectName, element: &ElementName) -> String {
    format!("{ARTIFACTS_DIR}/{project}/{element}")
}

pub(super) fn is_record_key(key: &str) -> bool {
    key.split('/').nth(3) == Some(STRONG_DIR) && key.ends_with(".yaml")
}

impl ProjectName {
    /// The projects that have ever had an artifact.
    pub(crate) fn all(store: &Store) -> Result<Vec<String>> {
        store.objects().children(ARTIFACTS_DIR)
    }

    /// The elements that have ever had an artifact.
    pub(crate) fn elements(&self, store: &Store) -> Result<Vec<String>> {
        store.objects().children(&format!("{ARTIFACTS_DIR}/{self}"))
    }

    /// Whether an element has ever had an artifact.
    pub(crate) fn has(&self, store: &Store, element: &ElementName) -> Result<bool> {
        // One listing answers for all of the project's elements.
        Ok(self.elements(store)?.binary_search_by(|name| name.as_str().cmp(element)).is_ok())
    }

    /// The strong and weak keys that an element has ever had.
    pub(crate) fn keys(&self, store: &Store, element: &ElementName) -> Result<Vec<String>> {
        let names = |kind| store.objects().children(&format!("{}/{kind}", element_dir(self, element)));
        let files = [names(STRONG_DIR)?, names(WEAK_DIR)?].concat();
        Ok(files.iter().filter_map(|file| Some(file.strip_suffix(".yaml")?.to_owned())).collect())
    }
}

impl FromStr for ArtifactRef {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let [project, element, key] = text.split('/').collect::<Vec<_>>()[..] else {
            return Err(Error::bad_input(format!(
                "{text:?} is not the name of an artifact: write it as PROJECT/ELEMENT/KEY"
            )));
        };
        Ok(Self { project: project.parse()?, element: element.parse()?, key: key.parse()? })
    }
}

impl TryFrom<String> for ArtifactRef {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<ArtifactRef> for String {
    fn from(name: ArtifactRef) -> Self {
        name.to_string()
    }
}

impl fmt::Display for ArtifactRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.project, self.element, self.key)
    }
}
