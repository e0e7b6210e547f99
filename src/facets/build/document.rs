//! A `meta.json` or a fragment of one, with what facetfs needs of it under any schema.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use chrono::{DateTime, NaiveDate, NaiveDateTime};
use serde_json::Value;

use super::json;
use super::name::{Arch, BuildId, META_JSON, artifact_of_file};
use crate::base::error::IoContext;
use crate::base::text::show_path;
use crate::base::units::Time;
use crate::storage::tree::FileName;
use crate::{Error, Result};

pub(super) const IMAGES: &str = "images";
/// Documents that agree on these describe the same build.
const IDENTITY: [&str; 3] = ["buildid", "name", "ostree-commit"];
/// Documents that both have one of these, as JSON Pointers, must agree on it too.
const ORIGIN: [&str; 3] = [
    "/ostree-content-checksum",
    "/coreos-assembler.image-config-checksum",
    "/coreos-assembler.container-config-git/commit",
];
pub(super) const UNCOMPRESSED_SHA256: &str = "uncompressed-sha256";
const BASEARCH: &str = "coreos-assembler.basearch";
const DELAYED_MERGE: &str = "coreos-assembler.delayed-meta-merge";

/// What a document says of one file.
#[derive(Clone, Debug)]
pub(super) struct Image {
    /// Its key in `images`.
    pub(super) name: String,
    /// In lower case.
    pub(super) sha256: String,
    pub(super) size: Option<u64>,
    /// Of what a compressed file unpacks to.
    pub(super) uncompressed_sha256: Option<String>,
    pub(super) uncompressed_size: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Document {
    /// As it was written, until something changes.
    text: String,
    /// Always an object.
    value: Value,
    images: BTreeMap<FileName, Image>,
}

fn invalid(pointer: &str, problem: impl Display) -> Error {
    Error::bad_input(format!("at {pointer}: {problem}")).hint("correct the document")
}

fn string_at<'a>(object: &'a Value, parent: &str, key: &str) -> Result<&'a str> {
    let problem = if object.get(key).is_some() { "must be a string" } else { "is required" };
    object[key].as_str().ok_or_else(|| invalid(&json::pointer(parent, key), format!("{key:?} {problem}")))
}

impl Document {
    pub(super) fn parse(text: String) -> Result<Self> {
        Self::checked(json::parse(&text)?, text)
    }

    pub(super) fn from_value(value: Value) -> Result<Self> {
        let text = json::pretty(&value)?;
        Self::checked(value, text)
    }

    fn checked(value: Value, text: String) -> Result<Self> {
        if !value.is_object() {
            return Err(invalid("/", "the document must be an object"));
        }
        for key in IDENTITY {
            string_at(&value, "", key)?;
        }
        Ok(Self { images: images_of(&value)?, text, value })
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn value(&self) -> &Value {
        &self.value
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (&String, &Value)> {
        self.value.as_object().into_iter().flatten()
    }

    pub(crate) fn get(&self, dotted_path: &str) -> Option<&Value> {
        json::lookup(&self.value, dotted_path)
    }

    /// By the names of their files.
    pub(super) fn images(&self) -> &BTreeMap<FileName, Image> {
        &self.images
    }

    /// Whether it lists a file with this name and `image`'s bytes.
    pub(super) fn lists(&self, file: &FileName, image: &Image) -> bool {
        self.images.get(file).is_some_and(|listed| listed.sha256 == image.sha256)
    }

    pub(super) fn id(&self) -> Result<BuildId> {
        string_at(&self.value, "", "buildid")?.parse().map_err(|error| invalid("/buildid", error))
    }

    pub(crate) fn arch(&self) -> Result<Option<Arch>> {
        let parse = |_| {
            let text = string_at(&self.value, "", BASEARCH)?;
            text.parse().map_err(|error| invalid(&json::pointer("", BASEARCH), error))
        };
        self.value.get(BASEARCH).map(parse).transpose()
    }

    pub(super) fn built(&self) -> Option<Time> {
        ["coreos-assembler.build-timestamp", "ostree-timestamp"]
            .iter()
            .find_map(|key| parse_timestamp(self.value[key].as_str()?))
    }

    /// Whether it is a copy of `meta.json`, and so also repeats what its writer did not touch.
    pub(super) fn is_whole(&self) -> bool {
        ["ostree-timestamp", "ostree-version"].iter().all(|key| self.value.get(key).is_some())
    }

    pub(super) fn delays_merge(&self) -> bool {
        self.value[DELAYED_MERGE] == true
    }

    pub(crate) fn delay_merge(&mut self) -> Result<()> {
        if !self.delays_merge() {
            self.value[DELAYED_MERGE] = true.into();
            self.text = json::pretty(&self.value)?;
        }
        Ok(())
    }

    pub(super) fn check_same_build(&self, other: &Self) -> Result<()> {
        let both = |place: &str| {
            Some((place[1..].to_owned(), self.value.pointer(place)?, other.value.pointer(place)?))
        };
        let mut compared = IDENTITY
            .iter()
            .map(|key| format!("/{key}"))
            .chain(ORIGIN.map(String::from))
            .filter_map(|place| both(&place));
        let Some((key, stored, given)) = compared.find(|(_, stored, given)| stored != given) else {
            return Ok(());
        };
        Err(Error::conflict(format!("its {key} is {given}, but the build's is {stored}"))
            .hint("it describes another build: check the stream, the build and the architecture"))
    }
}

/// ISO 8601 as tools really write it. With no offset, it is in UTC.
fn parse_timestamp(text: &str) -> Option<Time> {
    let text = text.trim().to_ascii_uppercase().replace(" UTC", "Z").replacen(' ', "T", 1).replace(' ', "");
    let in_form = |form: &str| match DateTime::parse_from_str(&text, &format!("{form}%#z")) {
        Ok(time) => Some(time.to_utc()),
        Err(_) => Some(NaiveDateTime::parse_from_str(&text, form).ok()?.and_utc()),
    };
    let timed = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M", "%Y%m%dT%H%M%S"].into_iter().find_map(in_form);
    timed.or_else(|| Some(NaiveDate::parse_from_str(&text, "%Y-%m-%d").ok()?.and_hms_opt(0, 0, 0)?.and_utc()))
}

fn images_of(document: &Value) -> Result<BTreeMap<FileName, Image>> {
    let mut images = BTreeMap::<_, Image>::new();
    let Some(listed) = document.get(IMAGES) else { return Ok(images) };
    for (name, entry) in listed.as_object().ok_or_else(|| invalid("/images", "it must be an object"))? {
        let at = json::pointer("/images", name);
        let file = image_file(string_at(entry, &at, "path")?)
            .map_err(|error| invalid(&json::pointer(&at, "path"), error))?;
        let size = entry.get("size").map(|size| {
            byte_count(size)
                .ok_or_else(|| invalid(&json::pointer(&at, "size"), "it must be a count of bytes"))
        });
        let sha256 = string_at(entry, &at, "sha256")?.to_ascii_lowercase();
        let mut image = Image {
            name: name.clone(),
            sha256,
            size: size.transpose()?,
            uncompressed_sha256: entry[UNCOMPRESSED_SHA256].as_str().map(str::to_ascii_lowercase),
            uncompressed_size: byte_count(&entry["uncompressed-size"]),
        };
        if let Some(other) = images.get(&file) {
            if other.sha256 != image.sha256 || other.size.zip(image.size).is_some_and(|(a, b)| a != b) {
                return Err(invalid(&at, format!("image {:?} has other bytes at {file}", other.name)));
            }
            image.size = image.size.or(other.size);
        }
        images.insert(file, image);
    }
    Ok(images)
}

fn image_file(path: &str) -> Result<FileName> {
    if path == META_JSON || artifact_of_file(path).is_some() {
        return Err(Error::bad_input(format!("{path:?} is reserved for a build's metadata")));
    }
    FileName::new(path)
}

/// Tools that hold every number as a float write sizes such as `6.5e8`.
fn byte_count(size: &Value) -> Option<u64> {
    size.as_u64().or_else(|| size.as_f64().filter(|n| *n >= 0.0 && n.fract() == 0.0).map(|n| n as u64))
}

/// A user's document, and the directory in which its images are looked for.
pub(crate) struct Input {
    pub(crate) document: Document,
    /// The document's path, for messages.
    pub(super) origin: String,
    pub(super) dir: PathBuf,
}

impl Input {
    pub(super) fn supplies(&self, file: &FileName) -> bool {
        self.dir.join(file.as_os_str()).exists()
    }

    /// Without `dir`, images are beside the document.
    pub(crate) fn read(path: &Path, dir: Option<&Path>) -> Result<Self> {
        // A mistyped directory must not pass for one that supplies no image.
        dir.map(|dir| std::fs::metadata(dir.join(".")).at_input("read images from", dir)).transpose()?;
        Ok(Self {
            document: json::read(path, Document::parse)?,
            origin: show_path(path),
            dir: dir.or(path.parent()).map(Path::to_owned).unwrap_or_default(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timestamp_is_read_in_each_usual_spelling() {
        let expected = DateTime::parse_from_rfc3339("2024-01-02T03:04:00Z").unwrap().to_utc();
        for text in [
            "2024-01-02T03:04:00Z",
            "2024-01-02t03:04:00.000z",
            "2024-01-02T04:04:00+0100",
            "2024-01-02T04:04:00+01",
            "2024-01-01 22:04:00 -05:00",
            "2024-01-02 03:04:00 UTC",
            "2024-01-02T03:04",
            "20240102T030400Z",
        ] {
            assert_eq!(parse_timestamp(text), Some(expected), "{text}");
        }
        assert_eq!(parse_timestamp("2024-01-02").unwrap().to_rfc3339(), "2024-01-02T00:00:00+00:00");
        assert_eq!(parse_timestamp("yesterday"), None);
    }
}
