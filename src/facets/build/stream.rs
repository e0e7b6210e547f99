//! A stream's list of builds. Changing it is the commit point of both `create` and `prune`.
//!
//! A build's record is written before it is listed, and deleted after it is struck. Each prune starts a
//! new epoch, and a record can only be listed in the epoch that it was written in. So an unlisted record
//! of an earlier epoch is garbage for good, however long its writer stalls.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::json;
use super::name::{Arch, BUILDS_DIR, BuildId, BuildName, LATEST, StreamName};
use super::record::{BuildRef, Instance};
use super::tags::{self, Tag};
use crate::base::failpoint::failpoint;
use crate::base::units::{Time, format_time, now};
use crate::storage::store::{Change, Slot, Store};
use crate::{Error, Result};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stream {
    name: StreamName,
    pub(super) epoch: u64,
    pub(crate) updated: Time,
    /// Newest first.
    pub(crate) builds: Vec<Listed>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) id: BuildId,
    /// The time that its first `meta.json` gives, or else when that was stored.
    pub(crate) built: Time,
    arches: Vec<ListedArch>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct ListedArch {
    arch: Arch,
    instance: Instance,
}

impl Listed {
    pub(crate) fn arches(&self) -> Vec<&Arch> {
        self.arches.iter().map(|listed| &listed.arch).collect()
    }
}

/// Where a new build id goes in the list.
#[derive(Clone, Copy)]
pub(super) enum Place<'a> {
    Newest,
    /// Between these, and by its time among builds that neither side names.
    Between {
        newer: &'a [BuildId],
        older: &'a [BuildId],
    },
}

fn dir(name: &StreamName) -> String {
    format!("{BUILDS_DIR}/{name}")
}

fn key(name: &StreamName) -> String {
    format!("{}/stream.yaml", dir(name))
}

pub(crate) fn find(store: &Store, name: &StreamName) -> Result<Option<Stream>> {
    store.read(&key(name))
}

pub(crate) fn get(store: &Store, name: &StreamName) -> Result<Stream> {
    find(store, name)?.ok_or_else(|| no_stream(store, name))
}

/// A stream exists from its first build on, and is empty until then.
pub(super) fn get_or_empty(store: &Store, name: &StreamName) -> Result<Stream> {
    store.slot(&key(name)).map(|slot| Stream::in_slot(&slot, name))
}

fn no_stream(store: &Store, name: &StreamName) -> Error {
    Error::not_found(format!("there is no stream {name} in store {}", store.url()))
        .hint("check --stream, or start it with `facetfs build create`")
}

impl Stream {
    fn in_slot(slot: &Slot<Self>, name: &StreamName) -> Self {
        let empty = || Self { name: name.clone(), epoch: 0, updated: now(), builds: Vec::new() };
        slot.get().cloned().unwrap_or_else(empty)
    }

    pub(crate) fn listed(&self, id: &str) -> Option<&Listed> {
        self.builds.iter().find(|build| *build.id == *id)
    }

    pub(crate) fn refs(&self, build: &Listed) -> Vec<BuildRef> {
        let reference = |listed: &ListedArch| BuildRef {
            name: BuildName { stream: self.name.clone(), id: build.id.clone(), arch: listed.arch.clone() },
            instance: listed.instance,
        };
        build.arches.iter().map(reference).collect()
    }

    pub(crate) fn find_arch(&self, id: &str, arch: &str) -> Option<BuildRef> {
        self.refs(self.listed(id)?).into_iter().find(|build| *build.name.arch == *arch)
    }

    /// The architectures of the build that an id or `latest` names: `arch`, or else all.
    pub(crate) fn select(&self, build: &str, arch: Option<&Arch>) -> Result<Vec<BuildRef>> {
        let listed =
            if build == LATEST { self.builds.first() } else { self.listed(&build.parse::<BuildId>()?) };
        let missing = |what: String| {
            Error::not_found(format!("stream {} has no build {what}", self.name))
                .hint(format!("see `facetfs build list --stream {}`", self.name))
        };
        let listed = listed.ok_or_else(|| missing(build.to_owned()))?;
        let Some(arch) = arch else { return Ok(self.refs(listed)) };
        let found = self.find_arch(&listed.id, arch);
        Ok(vec![found.ok_or_else(|| missing(format!("{} for {arch}", listed.id)))?])
    }

    /// Like [`Self::select`], where only one will do. `preferred` decides between several.
    pub(crate) fn select_one(
        &self,
        build: &str,
        arch: Option<&Arch>,
        preferred: Option<&Arch>,
    ) -> Result<BuildRef> {
        match (&self.select(build, arch)?[..], preferred) {
            ([only], _) => Ok(only.clone()),
            (_, Some(_)) => self.select_one(build, preferred, None),
            (several, None) => {
                let arches: Vec<_> = several.iter().map(|build| &*build.name.arch).collect();
                Err(Error::bad_input(format!(
                    "build {build} has several architectures: {}",
                    arches.join(", ")
                ))
                .hint("choose one with --arch"))
            }
        }
    }

    pub(super) fn dir(&self) -> String {
        dir(&self.name)
    }

    pub(crate) fn builds_json(&self, store: &Store) -> Result<String> {
        let builds: Vec<_> =
            self.builds.iter().map(|build| json!({"id": build.id, "arches": build.arches()})).collect();
        let mut index =
            json!({"schema-version": "1.0.0", "builds": builds, "timestamp": format_time(self.updated)});
        let mut tags = tags::list(store, &self.name)?;
        tags.retain(|tag| self.listed(&tag.target).is_some());
        if !tags.is_empty() {
            index["tags"] = tags.iter().map(Tag::entry).collect::<Result<_>>()?;
        }
        json::pretty(&index)
    }

    /// Takes all but the tagged builds and the newest `keep` others off this copy of the list, and gives their ids.
    pub(crate) fn strike(&mut self, store: &Store, keep: usize) -> Result<Vec<BuildId>> {
        let tagged: HashSet<_> = tags::list(store, &self.name)?.into_iter().map(|tag| tag.target).collect();
        let untagged = self.builds.iter().map(|build| &build.id).filter(|id| !tagged.contains(&***id));
        let struck: Vec<_> = untagged.skip(keep).cloned().collect();
        let is_struck: HashSet<_> = struck.iter().collect();
        self.builds.retain(|build| !is_struck.contains(&build.id));
        Ok(struck)
    }

    fn add(&mut self, build: &BuildRef, built: Time, place: Place<'_>) {
        let (id, arch) = (&build.name.id, build.name.arch.clone());
        let at = self.builds.iter().position(|listed| listed.id == *id).unwrap_or_else(|| {
            let at = self.position(built, place);
            self.builds.insert(at, Listed { id: id.clone(), built, arches: Vec::new() });
            at
        });
        self.builds[at].arches.push(ListedArch { arch, instance: build.instance });
        self.updated = now();
    }

    fn position(&self, built: Time, place: Place<'_>) -> usize {
        let Place::Between { newer, older } = place else { return 0 };
        let [newer, older] = [newer, older].map(HashSet::<&BuildId>::from_iter);
        let first = self.builds.iter().rposition(|build| newer.contains(&build.id)).map_or(0, |at| at + 1);
        let stays_above = |build: &&Listed| build.built > built && !older.contains(&build.id);
        first + self.builds[first..].iter().take_while(stays_above).count()
    }
}

/// Lists a build whose record is stored, unless its name is taken or its epoch has passed, and tells
/// whether it did.
pub(super) fn enlist(store: &Store, build: &BuildRef, built: Time, place: Place<'_>) -> Result<bool> {
    let (name, mut listed) = (&build.name, false);
    store.update(&key(&name.stream), |slot| {
        let mut stream = Stream::in_slot(slot, &name.stream);
        let taken = stream.find_arch(&name.id, &name.arch).map(|taken| taken.instance);
        listed = taken.map_or(stream.epoch == build.instance.epoch, |taken| taken == build.instance);
        if taken.is_some() || !listed {
            return Ok(Change::Keep);
        }
        stream.add(build, built, place);
        Ok(Change::Put(stream))
    })?;
    Ok(listed)
}

/// Deletes the builds that [`Stream::strike`] names, and gives their ids. It also clears away what killed
/// commands have left.
pub(crate) fn prune(store: &Store, name: &StreamName, keep: usize) -> Result<Vec<BuildId>> {
    if store.objects().children(&dir(name))?.is_empty() {
        return Err(no_stream(store, name));
    }
    let mut pruned = Vec::new();
    let slot = store.update(&key(name), |slot| {
        let mut stream = Stream::in_slot(slot, name);
        pruned = stream.strike(store, keep)?;
        stream.epoch += 1;
        if !pruned.is_empty() {
            stream.updated = now();
        }
        Ok(Change::Put(stream))
    })?;
    failpoint("build-prune.struck")?;
    sweep(store, &Stream::in_slot(&slot, name))?;
    Ok(pruned)
}

fn sweep(store: &Store, stream: &Stream) -> Result<()> {
    let listed: HashSet<_> =
        stream.builds.iter().flat_map(|build| &build.arches).map(|arch| arch.instance).collect();
    let mut objects = store.objects().list(&dir(&stream.name))?;
    objects.retain(|object| {
        let instance = object.key.split('/').nth(2).and_then(Instance::parse);
        instance.is_some_and(|instance| instance.epoch < stream.epoch && !listed.contains(&instance))
    });
    store.delete_records(objects.into_iter().map(|object| object.key))
}
