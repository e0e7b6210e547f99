//! Turns a manifest into the files of the tree.
//!
//! One rule settles a clash: what an assignment needs wins over a put file, and a put file over all else.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use super::loader::{Action, LOADERS, Loader};
use super::machine::{Machine, Target, Who};
use super::manifest::Manifest;
use super::place::Place;
use super::served::{Files, below, is_obstructed};
use super::triplet::Triplet;
use crate::storage::cas::{Content, Writer};
use crate::{Error, Result};

/// Added to the name of a put file that an assignment takes the place of.
pub(super) const DISPLACED_SUFFIX: &str = ".put";
/// How many directories down a triplet's items are.
const TRIPLET_DEPTH: usize = 4;

pub(super) struct Layout<'a> {
    manifest: &'a Manifest,
    writer: &'a Writer,
    triplets: BTreeMap<&'a Place, Rc<Triplet>>,
    /// Everything but `objects`.
    pub(super) files: Files,
    /// The paths at which an assignment has taken the place of a put file.
    pub(super) displaced: Vec<String>,
}

impl<'a> Layout<'a> {
    /// The generated files are put through `writer`.
    pub(super) fn of(manifest: &'a Manifest, writer: &'a Writer) -> Result<Self> {
        let mut layout =
            Self { manifest, writer, triplets: BTreeMap::new(), files: Files::new(), displaced: Vec::new() };
        layout.add_places()?;
        layout.files.extend(manifest.put.clone());
        for (who, machine) in &manifest.machines {
            layout.add_machine(who, machine).map_err(|error| error.context(format_args!("machine {who}")))?;
        }
        if !manifest.machines.is_empty() || layout.triplets.values().any(|triplet| triplet.is_bootable()) {
            for loader in LOADERS {
                layout.add_menu_and_entry_points(loader)?;
            }
        }
        if let Some(path) = layout.files.keys().find(|path| below(&layout.files, path).next().is_some()) {
            return Err(Error::conflict(format!("{path} would be both a file and a directory"))
                .hint("take away what was put there with `facetfs boot remove`"));
        }
        Ok(layout)
    }

    fn store(&self, text: &str) -> Result<Content> {
        self.writer.put_bytes(text.as_bytes())
    }

    fn add_places(&mut self) -> Result<()> {
        let (manifest, reader) = (self.manifest, self.writer.cas().reader(&[]));
        // One product wins dozens of subarches, and its cmdline is read once for them all.
        let mut known = HashMap::<Files, Rc<Triplet>>::new();
        for place in manifest.places() {
            let naming = |error| manifest.naming(place, error);
            let mut items = manifest.items(place).map_err(naming)?;
            if !place.is_bootloader() {
                if !known.contains_key(&items) {
                    known
                        .insert(items.clone(), Triplet::read(&reader, items.clone()).map_err(naming)?.into());
                }
                let triplet = known[&items].clone();
                for loader in LOADERS {
                    if let Some(action @ Action::Linux(..)) =
                        triplet.action(place, loader, None).map_err(naming)?
                    {
                        items.insert(
                            loader.item().into(),
                            self.store(&loader.config(&action, TRIPLET_DEPTH))?,
                        );
                    }
                }
                self.triplets.insert(place, triplet);
            }
            self.files
                .extend(items.into_iter().map(|(name, item)| (format!("{}/{name}", place.dir()), item)));
        }
        Ok(())
    }

    fn add_machine(&mut self, who: &Who, machine: &Machine) -> Result<()> {
        for loader in LOADERS {
            let action = match &machine.boot {
                Target::Triplet(place) => {
                    self.bootable(place)?.action(place, loader, Some((who, machine)))?
                }
                Target::Menu => Some(Action::Menu),
                Target::LocalDisk => None,
            };
            // With no file of its own, the machine would boot what the default names.
            let config = loader.config(&action.unwrap_or(Action::LocalDisk), 1);
            self.insist(loader.machine_path(who), self.store(&config)?)?;
        }
        machine.items.iter().try_for_each(|(name, item)| self.insist(format!("{}/{name}", who.dir()), *item))
    }

    fn bootable(&self, place: &Place) -> Result<&Triplet> {
        match self.triplets.get(place) {
            Some(triplet) if triplet.is_bootable() => Ok(triplet),
            Some(_) => Err(Error::conflict(format!("it is assigned to {place}, which would have no kernel"))
                .hint("give the triplet one item named `kernel`, or assign the machine to another")),
            None => Err(Error::conflict(format!("it is assigned to {place}, which the tree would not have"))
                .hint("assign the machine to another triplet first")),
        }
    }

    fn add_menu_and_entry_points(&mut self, loader: &dyn Loader) -> Result<()> {
        let mut entries = Vec::new();
        for (place, triplet) in &self.triplets {
            entries.extend(triplet.action(place, loader, None)?.map(|action| (loader.plain(place), action)));
        }
        let (menu, machines) = (self.store(&loader.menu(&entries))?, &self.manifest.machines);
        self.offer(loader.menu_path(), menu);
        for (position, path) in loader.entry_paths().iter().enumerate() {
            let fallback = if machines.contains_key(&Who::Default) {
                loader.machine_path(&Who::Default)
            } else if self.manifest.put.contains_key(*path) {
                format!("{path}{DISPLACED_SUFFIX}")
            } else {
                loader.menu_path().to_owned()
            };
            match loader.dispatcher(&fallback) {
                Some(dispatcher) if !machines.is_empty() => {
                    self.insist((*path).into(), self.store(&dispatcher)?)?
                }
                Some(dispatcher) if position == 0 => self.offer(path, self.store(&dispatcher)?),
                Some(_) => {}
                None => self.offer(path, menu),
            }
        }
        Ok(())
    }

    /// Adds a file unless a put one is in its way.
    fn offer(&mut self, path: &str, content: Content) {
        if !self.files.contains_key(path) && !is_obstructed(&self.files, path) {
            self.files.insert(path.into(), content);
        }
    }

    /// Adds a file, and moves aside a put one that is there.
    fn insist(&mut self, path: String, content: Content) -> Result<()> {
        if let Some(put) = self.files.insert(path.clone(), content) {
            if self.files.insert(format!("{path}{DISPLACED_SUFFIX}"), put).is_some() {
                return Err(Error::conflict(format!(
                    "both {path} and {path}{DISPLACED_SUFFIX} are put files"
                ))
                .hint("take one away with `facetfs boot remove`"));
            }
            self.displaced.push(path);
        }
        Ok(())
    }
}
