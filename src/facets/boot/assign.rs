//! Says what machines boot: one at a time, or all from a file.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Deserializer, Error as _, MapAccess, Visitor};

use super::cmdline::Cmdline;
use super::machine::{Machine, Machines, Target, Who};
use super::manifest::Manifest;
use super::place::ItemName;
use super::publish::{upload_items, warn_of_grub_escapes};
use super::served::Files;
use super::snapshot::{Outcome, commit};
use crate::base::input::{locate, read_yaml};
use crate::base::progress::Progress;
use crate::base::text::show_path;
use crate::storage::cas::Writer;
use crate::storage::host::Host;
use crate::{Error, Result};

const MAX_MACHINES: usize = 100_000;

/// A [`Machine`] whose items are still this host's files.
pub(crate) struct Assignment {
    pub(crate) boot: Target,
    pub(crate) cmdline: Cmdline,
    pub(crate) items: Vec<(ItemName, PathBuf)>,
}

/// A YAML mapping in which no key comes twice, however it is spelled.
struct Unique<K, V>(BTreeMap<K, V>);

impl<'de, K: Deserialize<'de> + Ord + fmt::Display, V: Deserialize<'de>> Deserialize<'de> for Unique<K, V> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Pairs<K, V>(PhantomData<(K, V)>);

        impl<'de, K: Deserialize<'de> + Ord + fmt::Display, V: Deserialize<'de>> Visitor<'de> for Pairs<K, V> {
            type Value = BTreeMap<K, V>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a mapping")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<Self::Value, A::Error> {
                let mut map = BTreeMap::new();
                while let Some((key, value)) = pairs.next_entry::<K, V>()? {
                    if map.contains_key(&key) {
                        return Err(A::Error::custom(format_args!("{key} is given twice")));
                    }
                    map.insert(key, value);
                }
                Ok(map)
            }
        }

        from.deserialize_map(Pairs(PhantomData)).map(Self)
    }
}

/// In a file it is a mapping, or only what is booted.
impl<'de> Deserialize<'de> for Assignment {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Fields {
            #[serde(alias = "triplet")]
            boot: Target,
            cmdline: Option<Cmdline>,
            items: Option<Unique<ItemName, PathBuf>>,
        }

        struct Either;

        impl<'de> Visitor<'de> for Either {
            type Value = Assignment;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a triplet, `local`, `menu` or a mapping with the key `boot`")
            }

            fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Assignment, E> {
                let boot = text.parse().map_err(E::custom)?;
                Ok(Assignment { boot, cmdline: Cmdline::default(), items: Vec::new() })
            }

            fn visit_map<A: MapAccess<'de>>(self, pairs: A) -> Result<Assignment, A::Error> {
                let Fields { boot, cmdline, items } = Fields::deserialize(MapAccessDeserializer::new(pairs))?;
                let items = items.into_iter().flat_map(|items| items.0).collect();
                Ok(Assignment { boot, cmdline: cmdline.unwrap_or_default(), items })
            }
        }

        from.deserialize_any(Either)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with the key `machines`")]
struct Inventory {
    default: Option<Assignment>,
    machines: Option<Unique<Who, Assignment>>,
}

fn read_inventory(path: &Path) -> Result<BTreeMap<Who, Assignment>> {
    let Inventory { default, machines } = read_yaml(path)?;
    let refuse = |why: &str| Error::bad_input(format!("{}: {why}", show_path(path)));
    // A file that was cut short must not take every assignment away.
    let mut all = machines.map(|machines| machines.0).ok_or_else(|| {
        refuse("it has no `machines`").hint("write `machines: {}` if no machine is to be assigned")
    })?;
    if default.is_some_and(|default| all.insert(Who::Default, default).is_some()) {
        return Err(refuse("default is given twice"));
    }
    for (_, item) in all.values_mut().flat_map(|assignment| &mut assignment.items) {
        *item = locate(path.parent().unwrap_or(path), item);
    }
    Ok(all)
}

fn upload(writer: &Writer, assignments: BTreeMap<Who, Assignment>, progress: &Progress) -> Result<Machines> {
    check_count(assignments.len())?;
    // Many machines share a file.
    let (mut uploaded, mut machines) = (HashMap::<_, Files>::new(), Machines::new());
    for (who, Assignment { boot, cmdline, items }) in assignments {
        let naming = |error: Error| error.context(format_args!("machine {who}"));
        if !cmdline.is_empty() && !matches!(boot, Target::Triplet(_)) {
            return Err(naming(Error::bad_input(format!("`{boot}` takes no command line"))));
        }
        if !uploaded.contains_key(&items) {
            uploaded.insert(items.clone(), upload_items(writer, &items, progress).map_err(naming)?);
        }
        machines.insert(who, Machine { boot, cmdline, items: uploaded[&items].clone() });
    }
    warn_of_grub_escapes(machines.values().map(|machine| &*machine.cmdline));
    Ok(machines)
}

fn check_count(machines: usize) -> Result<()> {
    if machines > MAX_MACHINES {
        return Err(Error::bad_input(format!("that passes the limit of {MAX_MACHINES} machines")));
    }
    Ok(())
}

fn add(manifest: &mut Manifest, machines: &Machines) -> Result<()> {
    for (who, machine) in machines {
        if let Some(place) = machine.triplet().filter(|place| place.is_bootloader() || !manifest.has(place)) {
            return Err(Error::not_found(format!("machine {who}: the boot tree has no triplet {place}"))
                .hint("see `facetfs boot list`"));
        }
    }
    manifest.machines.extend(machines.clone());
    check_count(manifest.machines.len())
}

/// Replaces one machine's assignment.
pub(crate) fn assign(host: &Host, who: Who, assignment: Assignment, progress: &Progress) -> Result<Outcome> {
    let (writer, reason) = (Writer::new(&host.cas)?, format!("assign {who} {}", assignment.boot));
    let machines = upload(&writer, [(who, assignment)].into(), progress)?;
    commit(&writer, &reason, |_, manifest| add(manifest, &machines))
}

pub(crate) fn unassign(host: &Host, who: Who) -> Result<Outcome> {
    commit(&Writer::new(&host.cas)?, &format!("unassign {who}"), |_, manifest| {
        let missing =
            || Error::not_found(format!("{who} is not assigned")).hint("see `facetfs boot list --machines`");
        manifest.machines.remove(&who).map(drop).ok_or_else(missing)
    })
}

/// Makes the file's assignments the only ones.
pub(crate) fn apply(host: &Host, file: &Path, progress: &Progress) -> Result<Outcome> {
    let (assignments, writer) = (read_inventory(file)?, Writer::new(&host.cas)?);
    let machines = upload(&writer, assignments, progress)?;
    let mut dropped = Vec::new();
    let outcome = commit(&writer, "apply", |_, manifest| {
        let before = std::mem::take(&mut manifest.machines);
        dropped = before.into_keys().filter(|who| !machines.contains_key(who)).collect();
        add(manifest, &machines)
    })?;
    if let Some(first) = dropped.first() {
        tracing::warn!(
            "assignments that the file lacks are gone: {} in all, the first for {first}",
            dropped.len()
        );
    }
    Ok(outcome)
}
