//! The names in the boot tree, checked once so that none can lead out of it.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::name::name_type;
use crate::storage::tree::FileName;
use crate::{Error, Result};

pub(crate) const CONTROL: &str = "control";
pub(crate) const OBJECTS: &str = "objects";
pub(crate) const SNAPSHOTS: &str = "snapshots";
pub(crate) const BOOTLOADERS: &str = "bootloaders";

name_type!(
    /// What one product can win: `ARCH/SUBARCH/DISTRO`, or `bootloaders/TYPE/ARCH`.
    pub(crate) Place, "triplet", check_place
);
name_type!(pub(crate) ItemName, "item name", check_part);

/// Places, by the description of what gave them.
pub(super) type Given = BTreeMap<String, BTreeSet<Place>>;

/// Wider than our own names, because these are chosen by whoever runs a mirror.
fn check_part(what: &str, text: &str) -> Result<()> {
    if FileName::new(text).is_ok() && !text.contains(|c: char| c.is_control() || c == '\\') {
        return Ok(());
    }
    Err(Error::bad_input(format!(
        "{text:?} is not a valid {what}: use 1 to 255 bytes with no slash, backslash or control \
         character, other than . and .."
    )))
}

fn check_place(what: &str, text: &str) -> Result<()> {
    if text.split('/').count() != 3 {
        return Err(Error::bad_input(format!("{text:?} is not a {what}: write it like amd64/generic/noble")));
    }
    text.split('/').try_for_each(|part| check_part("part of a triplet", part))
}

impl Place {
    pub(super) fn triplet(arch: &str, subarch: &str, distro: &str) -> Result<Self> {
        if arch == BOOTLOADERS {
            return Err(Error::bad_input(format!("{BOOTLOADERS} is not an architecture")));
        }
        format!("{arch}/{subarch}/{distro}").try_into()
    }

    pub(super) fn bootloader(kind: &str, arch: &str) -> Result<Self> {
        format!("{BOOTLOADERS}/{kind}/{arch}").try_into()
    }

    pub(super) fn is_bootloader(&self) -> bool {
        self.split('/').next() == Some(BOOTLOADERS)
    }

    /// Its directory, from the top of the boot tree.
    pub(super) fn dir(&self) -> String {
        if self.is_bootloader() { self.to_string() } else { format!("{CONTROL}/{self}") }
    }
}
