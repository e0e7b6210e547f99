//! How a triplet's items are booted.

use super::cmdline::Cmdline;
use super::images::Images;
use super::loader::{Action, IPXE_SCRIPT, Loader, is_config};
use super::machine::{Machine, Who};
use super::place::Place;
use super::served::Files;
use crate::storage::cas::Reader;
use crate::{Error, ErrorKind, Result};

/// Linux cuts a command line off after this, on x86 and arm64.
const MAX_CMDLINE_BYTES: usize = 2047;
/// The most that a loader adds to the command line for each image.
const BYTES_PER_IMAGE: usize = 85;

pub(super) struct Triplet {
    pub(super) items: Files,
    linux: Option<(Images, Cmdline)>,
    /// Why no config is generated for it, although it has a kernel and no config of its own.
    pub(super) fault: Option<Error>,
}

impl Triplet {
    pub(super) fn read(reader: &Reader, items: Files) -> Result<Self> {
        let mut triplet = Self { items, linux: None, fault: None };
        match Images::among(&triplet.items) {
            Err(fault) => triplet.fault = Some(fault).filter(|_| !triplet.has_own_config()),
            Ok(None) => {}
            Ok(Some(images)) => {
                let cmdline =
                    triplet.items.get("cmdline").map(|file| Cmdline::read(reader, file)).transpose();
                match cmdline.map_err(|error| error.context("item cmdline")) {
                    // It is then for that script to make sense of.
                    Err(error)
                        if error.kind() == ErrorKind::BadInput && triplet.items.contains_key(IPXE_SCRIPT) => {
                    }
                    cmdline => triplet.linux = Some((images, cmdline?.unwrap_or_default())),
                }
            }
        }
        Ok(triplet)
    }

    pub(super) fn has_own_config(&self) -> bool {
        self.items.keys().any(|name| is_config(name))
    }

    pub(super) fn is_bootable(&self) -> bool {
        self.linux.is_some() || self.has_own_config()
    }

    pub(super) fn cmdline(&self) -> &str {
        self.linux.as_ref().map_or("", |(_, cmdline)| cmdline)
    }

    /// How `loader` boots it at `place`, if it can: for one machine, or else for any.
    pub(super) fn action(
        &self,
        place: &Place,
        loader: &dyn Loader,
        machine: Option<(&Who, &Machine)>,
    ) -> Result<Option<Action>> {
        if let Some(own) = self.items.get(loader.item()) {
            if machine.is_some_and(|(_, machine)| !machine.cmdline.is_empty()) {
                let item = loader.item();
                return Err(Error::bad_input(format!(
                    "{place} has its own {item}, which takes no command line"
                )));
            }
            return Ok(Some(Action::Own {
                path: format!("{}/{}", place.dir(), loader.item()),
                digest: own.digest,
            }));
        }
        let Some((images, cmdline)) = &self.linux else { return Ok(None) };
        let own_images =
            machine.map_or(Ok(None), |(_, machine)| Images::for_machine(&self.items, &machine.items))?;
        let images = own_images.unwrap_or_else(|| images.clone());
        let whole =
            machine.map_or_else(|| cmdline.clone(), |(_, machine)| cmdline.followed_by(&machine.cmdline));
        let item = |name: &str| {
            let machines = machine.and_then(|(_, machine)| machine.items.get(name));
            machines.or(self.items.get(name)).map(|content| content.digest)
        };
        let whole = whole.with_paths(&machine.map_or(&Who::Default, |(who, _)| who).dir(), item)?;
        let room = MAX_CMDLINE_BYTES.saturating_sub(BYTES_PER_IMAGE * (1 + images.initrds.len()));
        if whole.len() > room {
            return Err(Error::bad_input(format!(
                "the command line has {} bytes, and the kernel would cut it off after {room}",
                whole.len()
            )));
        }
        Ok(Some(Action::Linux(images, whole)))
    }
}
